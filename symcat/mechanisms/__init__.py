"""Models for the chance of each missingness pattern given the cell, one family a file."""
