"""Compiled CPU code, behind typed functions that take arrays. The only place for LLVM and raw addresses.

`values`, `flow` and `compiler` are the vocabulary that kernels are written in, and `parallel` runs them on threads.
"""

from lsketch.kernels.compiler import compile_seconds
from lsketch.kernels.processor import AVAILABLE
from lsketch.kernels.tile import LANES

__all__ = ["AVAILABLE", "LANES", "compile_seconds"]
