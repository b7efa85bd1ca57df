"""A batch's errors and gradients for every side, with a thread for each matrix and side."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from lsketch.data.examples import Example
from lsketch.evaluation.metrics import excess_error
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.loss import error_and_slope, proxy_loss
from lsketch.sketch.matrix import Matrix
from lsketch.threads import each

Result = TypeVar("Result")
Sides = Mapping[str, CountSketch]

_THREADED_ENTRIES = 1 << 17  # the work on a smaller matrix is mostly the interpreter's, which threads cannot share


def mean_error(sketches: Sides, batch: Sequence[Example], rank: int) -> Tensor:
    """The loss's root, summed over the sides. Threads find its gradient, and autograd only passes that on."""
    results = _by_side(lambda S, A, example: error_and_slope(S, A, rank, example.energy), sketches, batch)
    terms = []
    for name, S in sketches.items():
        error, slope = (torch.stack(parts).sum(dim=0) for parts in zip(*results[name], strict=True))
        terms.append(error + ((S.values - S.values.detach()) * slope).sum())
    return torch.stack(terms).sum() / len(batch)


def excess_errors(sketches: Sides, batch: Sequence[Example], rank: int) -> dict[str, list[float]]:
    def error(S: CountSketch, A: Matrix, example: Example) -> float:
        return excess_error(float(proxy_loss(S, A, rank, example.energy)), example.optimum(rank))

    return _by_side(error, sketches, batch)


def _by_side(
    work: Callable[[CountSketch, Matrix, Example], Result], sketches: Sides, batch: Sequence[Example]
) -> dict[str, list[Result]]:
    device = sketches["left"].values.device

    def one(task: tuple[str, Example]) -> Result:
        example = task[1].to(device)
        return work(sketches[task[0]], example.for_loss(task[0]), example)

    threaded = device.type == "cpu" and any(math.prod(one.matrix.shape) >= _THREADED_ENTRIES for one in batch[:1])
    # S's tasks are the longer ones, so they go first.
    results = each(one, [(name, example) for name in sketches for example in batch], threaded)
    return {name: results[at * len(batch) : (at + 1) * len(batch)] for at, name in enumerate(sketches)}
