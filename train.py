"""`python train.py ...` is `lsketch train ...`; --help lists the options."""

import sys

from lsketch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
