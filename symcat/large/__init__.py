"""Tables with too many cells to give each a symbol: the ignorable likelihood in matrix form."""
