"""People's own data: file -> sheet of cells -> one row a unit or group -> tally."""
