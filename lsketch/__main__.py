"""`python -m lsketch` is the `lsketch` command."""

from lsketch.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
