"""A new Python process without the seconds of importing torch and Lightning: a fork of one that has done only that."""

import atexit
import contextlib
import gc
import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from matplotlib.figure import Figure

from tests.blank import save_blank

forks = pytest.mark.skipif(sys.platform != "linux", reason="a fork is safe only on Linux")

_LAUNCHER = "pytorch_lightning.strategies.launchers.subprocess_script.subprocess"
_LIBRARIES = [
    "torch",
    "torch._dynamo",
    "pytorch_lightning.cli",
    "sklearn.cluster",
    "matplotlib.figure",
    "av",
    "h5py",
    "xarray",
    "pytest",
]


def run_forked(command, cwd, env=None, timeout=None):
    """`subprocess.run` for `python SCRIPT ...` and `python -m MODULE ...`, with text captured and pictures blank."""
    context = _context()
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("out", "err")]
        process = context.Process(target=_become, args=(command[1:], cwd, dict(env or os.environ), files))
        process.start()
        process.join(timeout)
        if process.exitcode is None:
            process.kill()
            raise subprocess.TimeoutExpired(command, timeout)
        return subprocess.CompletedProcess(command, process.exitcode, *(file.read_text() for file in files))


def _context():
    if sys.platform != "linux":  # on macOS, a fork is unsafe once torch or PyAV is loaded
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_LIBRARIES)
    return context


def _become(args, cwd, environment, files):
    gc.freeze()  # a collection would make the fork copy every page
    Figure.savefig = save_blank
    for number, file in enumerate(files, 1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    if "--trainer.devices" in args and sys.platform == "linux":
        mock.patch(_LAUNCHER, SimpleNamespace(Popen=_SecondRank().run)).start()
    _run(args)


class _SecondRank:
    """Stands in for the process that Lightning starts. It is forked before anything has run, and then waits."""

    def __init__(self):
        context = multiprocessing.get_context("fork")
        theirs, self._orders = context.Pipe(duplex=False)
        self._process = context.Process(target=self._wait, args=(theirs,))
        self._process.start()
        self.pid = self._process.pid
        atexit.register(self._orders.close)  # or multiprocessing would wait for a rank that is never started

    def _wait(self, orders):
        self._orders.close()
        with contextlib.suppress(EOFError):
            command, environment = orders.recv()
            os.environ.update(environment)
            _run(command[1:])

    def run(self, command, env, cwd):
        self._orders.send((command, env))
        return self

    def poll(self):
        self.returncode = self._process.exitcode
        return self.returncode

    def send_signal(self, number):
        with contextlib.suppress(ProcessLookupError):
            os.kill(self.pid, number)


def _run(args):
    sys.argv = args[args[0] == "-m" :]
    try:
        if args[0] == "-m":
            runpy.run_module(args[1], run_name="__main__", alter_sys=True)
        else:
            runpy.run_path(args[0], run_name="__main__")
    finally:
        atexit._run_exitfuncs()  # multiprocessing would skip them, and a hang in one is a fault too
