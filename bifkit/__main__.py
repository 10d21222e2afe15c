"""python -m bifkit: the command line."""

from bifkit.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
