"""Immutable results, and their text, HTML and LaTeX forms."""
