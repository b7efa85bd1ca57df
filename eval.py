"""`python eval.py ...` is `lsketch eval ...`; --help lists the options."""

import sys

from lsketch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["eval", *sys.argv[1:]]))
