"""Keeping lsketch's calls out of torch's compiler and tracer, which cannot follow the kernels or the solvers' loops."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from lsketch.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Refuse to be traced, and apply `torch.compiler.disable`, whose slow imports only a compiling program pays."""
    disabled: list[Callable[Arguments, Result]] = []

    def untraced(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if torch.jit.is_tracing() or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE):
            raise InputError(
                f"torch.jit.trace and torch.export cannot record {function.__qualname__}, whose steps depend on the "
                "values. Call it outside of what is recorded, or use torch.compile. For S @ A, use a SketchLayer."
            )
        return function(*arguments, **options)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if "torch._dynamo" not in sys.modules:
            return untraced(*arguments, **options)
        if not disabled:
            disabled.append(torch.compiler.disable(untraced))
        return disabled[0](*arguments, **options)

    return call
