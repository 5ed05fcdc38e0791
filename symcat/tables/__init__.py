"""Variables, strata, observed classes and their counts."""
