"""Run the command line as ``python -m fourierdither``."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
