"""`python -m symcat` is the `symcat` command."""

from symcat.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
