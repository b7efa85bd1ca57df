"""Loading the extension module, and choosing its kernels for this processor."""

import os
import warnings
from typing import TYPE_CHECKING

import torch

from lsketch.errors import LsketchWarning

if TYPE_CHECKING:
    from _lsketch_native import Kernels

VARIABLE = "LSKETCH_KERNELS"
_INTERFACE = 4  # as in module.cpp


def load_kernels() -> "Kernels | None":
    """Those that the environment names, or else the quickest. None stands for torch's operators."""
    wanted = os.environ.get(VARIABLE)
    if wanted == "torch":
        return None
    try:
        import _lsketch_native

        if _lsketch_native.interface != _INTERFACE:
            raise ImportError("those installed belong to another version")
    except ImportError as error:
        _warn(
            f"lsketch runs without its C++ kernels ({error}). Everything works on torch's operators, but on a CPU the "
            "solvers and training take several times as long. Install GCC or Clang and Python's headers, and then "
            "lsketch again, with pip's --force-reinstall --no-deps --no-cache-dir; -v shows why a build fails. "
            f"{VARIABLE}=torch silences this warning."
        )
        return None
    offered = _lsketch_native.kernels
    quickest = next(iter(offered))
    if wanted and wanted not in offered:
        _warn(f"{VARIABLE} is {wanted!r}, but here it can only be {', '.join(offered)} or torch. Using {quickest}.")
    _lsketch_native.share_threads_of(torch._C.__file__)
    return offered.get(wanted or quickest, offered[quickest])


def _warn(message: str) -> None:
    warnings.warn(message, LsketchWarning, stacklevel=3)
