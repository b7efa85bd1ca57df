"""Loading the extension module, and choosing its kernels for this processor."""

import os
import warnings
from typing import TYPE_CHECKING

import torch

from lsketch.errors import InputError, LsketchWarning

if TYPE_CHECKING:
    from _lsketch_native import Kernels

VARIABLE = "LSKETCH_KERNELS"


def load_kernels() -> "Kernels | None":
    """Those that the environment names, or else the quickest. None stands for torch's operators."""
    wanted = os.environ.get(VARIABLE)
    if wanted == "torch":
        return None
    try:
        import _lsketch_native
    except ImportError as error:
        warnings.warn(
            f"lsketch was installed without its C++ kernels ({error}). Everything works on torch's operators, but on "
            "a CPU the solvers and training take several times as long. Install GCC or Clang and Python's headers, "
            f"and then lsketch again; pip's -v shows why a build fails. {VARIABLE}=torch silences this warning.",
            LsketchWarning,
            stacklevel=2,
        )
        return None
    offered = _lsketch_native.kernels
    if wanted and wanted not in offered:
        raise InputError(f"{VARIABLE} is {wanted!r}. On this processor it can be {', '.join(offered)} or torch.")
    _lsketch_native.share_threads_of(torch._C.__file__)
    return offered[wanted or next(iter(offered))]
