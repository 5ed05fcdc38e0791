"""Likelihoods, closed forms and identifiability in SymPy, and their translation to numpy."""
