"""The path from a table and two families to a confirmed maximum and its uncertainty."""
