"""`python -m tests.cli.signalled SIGNAL FUNCTION CALL [COMMAND] ARGS...` signals itself in that call of FUNCTION."""

import itertools
import os
import pkgutil
import signal
import sys
from unittest import mock

from lsketch.cli.main import main

if __name__ == "__main__":
    name, target, call, *args = sys.argv[1:]
    original, calls = pkgutil.resolve_name(target), itertools.count(1)

    def signalling(*args, **options):
        if next(calls) == int(call):
            os.kill(os.getpid(), getattr(signal, name))
        return original(*args, **options)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored
    with mock.patch(target, signalling):
        sys.exit(main(["train", *args] if args[0].startswith("-") else args))
