"""Keeping lsketch's calls apart from torch's global state: its compiler, its tracer and its generators."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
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


@contextlib.contextmanager
def seeded_torch(seed: int, device: torch.device) -> Iterator[None]:
    """For code that draws from torch's global generators, which are left as they were."""
    cards = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(cards, device_type="cuda"):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[card.index] for card in cards)):
            generator.manual_seed(seed)
        yield
