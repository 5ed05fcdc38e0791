"""Models for the cells of the full table, one family a file."""
