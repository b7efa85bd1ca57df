"""The errors and gradients of a training step, and the errors of a validation. A device takes whole batches."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from lsketch.data.base import MatrixData
from lsketch.data.examples import Example
from lsketch.errors import InputError
from lsketch.evaluation.metrics import ErrorRange, Tally, excess_error, loss_on
from lsketch.linalg.factors import Factors
from lsketch.linalg.residual import RESOLVED_SHARE, squared_error
from lsketch.operators.batched import joined, portions
from lsketch.operators.matrix import Dense
from lsketch.placement.workers import Workers
from lsketch.precision import in_precision
from lsketch.sketch.batched import precise_losses, projected, proxy_losses, ritz
from lsketch.sketch.loss import Objective, error_and_slope, is_proxy_loss, proxy_loss
from lsketch.sketch.sparse import Pattern
from lsketch.solvers.multi_pass import multi_pass_svd
from lsketch.threads import each
from lsketch.training.hosting import own_arithmetic

Result = TypeVar("Result")
Sides = Mapping[str, Pattern]

_THREADED_ENTRIES = 1 << 17  # the work on a smaller matrix is mostly the interpreter's, which threads cannot share


def mean_error(sketches: Sides, batch: Sequence[Example], rank: int) -> Tensor:
    """The loss's root, summed over the sides. Its gradient has a closed form, which autograd only passes on."""

    def with_slope(S: Pattern, side: str, example: Example) -> tuple[Tensor, Tensor]:
        return error_and_slope(S, example.for_loss(side), rank, example.energy, example.short(side))

    if sketches["left"].values.is_cpu:
        results = _by_side(with_slope, sketches, [example.for_training() for example in batch])
    else:
        results = _device_gradients(sketches, batch, rank)
    terms = []
    for name, S in sketches.items():
        error, slope = (torch.stack(parts).sum(dim=0) for parts in zip(*results[name], strict=True))
        terms.append(error + ((S.values - S.values.detach()) * slope).sum())
    return torch.stack(terms).sum() / len(batch)


def excess_errors(sketches: Sides, batch: Sequence[Example], rank: int) -> dict[str, list[float]]:
    """Each side's two-pass error on each true matrix."""

    def error(S: Pattern, side: str, example: Example) -> float:
        optimum = example.optimum(rank)
        if example.suits_proxy_loss(rank):
            return excess_error(float(proxy_loss(S, example.for_loss(side), rank, example.energy)), optimum)
        A = example.oriented(side)
        with torch.no_grad():
            precise = multi_pass_svd(S, A.double(), rank, passes=2)
        # Rounded as a solver returns them, since this error is compared with the two-level solver's.
        factors = Factors(*(part.to(in_precision(part.dtype, A.dtype.to_real())) for part in precise))
        return excess_error(squared_error(A, optimum.energy, factors), optimum)

    if sketches["left"].values.is_cpu or not _device_can_measure(batch, rank):
        return _by_side(error, sketches, batch)
    return _device_errors(sketches, batch, rank)


def mean_loss(objective: Objective, S: Pattern, batch: Sequence[Example], seed: int) -> Tensor:
    """Another objective than the proxy loss, through autograd."""
    losses = [loss_on(example.to(S.values.device), objective, S, seed + example.index) for example in batch]
    loss = torch.stack(losses).mean()
    if not loss.requires_grad:
        raise InputError(
            f"{type(objective).__name__}.loss does not depend on S.values in a way that torch can differentiate. "
            "Compute it in torch from S @ A or S.to_dense(), without detach, item or NumPy."
        )
    return loss


def validation_errors(
    sketches: Sides, batch: Sequence[Example], rank: int, objective: Objective
) -> dict[str, list[float]]:
    if is_proxy_loss(objective, rank):
        return excess_errors(sketches, batch, rank)
    S = sketches["left"]
    with torch.no_grad():
        return {"left": [float(loss_on(example.to(S.values.device), objective, S)) for example in batch]}


def _by_side(
    work: Callable[[Pattern, str, Example], Result], sketches: Sides, batch: Sequence[Example]
) -> dict[str, list[Result]]:
    device = sketches["left"].values.device

    def one(task: tuple[str, Example]) -> Result:
        side, example = task
        return work(sketches[side], side, example.to(device))

    threaded = device.type == "cpu" and any(math.prod(one.matrix.shape) >= _THREADED_ENTRIES for one in batch[:1])
    # S's tasks are the longer ones, so they go first.
    results = each(one, [(name, example) for name in sketches for example in batch], threaded)
    return {name: results[at * len(batch) : (at + 1) * len(batch)] for at, name in enumerate(sketches)}


class Validation:
    """Takes the Trainer's batches. All validation matrices choose the kept sketch, so that errors compare."""

    def __init__(self, sketches: Sides, rank: int, objective: Objective, workers: Workers) -> None:
        self.sketches = sketches
        self.rank = rank
        self.objective = objective
        self.workers = workers
        self._errors: dict[str, dict[Hashable, float]] = {name: {} for name in sketches}

    @own_arithmetic()
    def add(self, batch: Sequence[Example]) -> list[float]:
        """Measure a batch, and return S's errors."""
        if not batch:  # as in a process that has no share of it
            return []
        keys = [(example.owner.identity, example.index) for example in batch]
        found = validation_errors(self.sketches, batch, self.rank, self.objective)
        for name, errors in found.items():
            self._errors[name].update(zip(keys, errors, strict=True))
        return found["left"]

    @own_arithmetic()
    def of(self, data: MatrixData) -> dict[str, ErrorRange]:
        """Summarise each side's errors over all processes, after measuring the matrices that the Trainer left out."""
        examples = data.examples
        mine = self.workers.share(data.validation)
        unread = [index for index in mine if (examples.identity, index) not in self._errors["left"]]
        for at in range(0, len(unread), examples.most_held):
            self.add(examples.__getitems__(unread[at : at + examples.most_held]))
        summaries = {}
        for name, errors in self._errors.items():
            tally = Tally(self.workers)
            tally.update([errors[examples.identity, index] for index in mine])
            summaries[name] = tally.summarise()
        return summaries


def _device_gradients(
    sketches: Mapping[str, Pattern], batch: Sequence[Example], rank: int
) -> dict[str, list[tuple[Tensor, Tensor]]]:
    """Give each side's summed error and its gradient, for each portion of the batch."""
    device = sketches["left"].values.device
    batch[0].owner.keep_all_on(device)
    examples = [example.to(device).for_training() for example in batch]
    squared_norms = [example.energy for example in examples]
    matrices = {side: [example.for_loss(side) for example in examples] for side in sketches}
    results: dict[str, list[tuple[Tensor, Tensor]]] = {side: [] for side in sketches}
    for part in portions(matrices["left"], sketches["left"].shape[0]):
        projections = [projected(S, joined(matrices[side][part], device)) for side, S in sketches.items()]
        for (side, S), solution in zip(sketches.items(), ritz(projections, rank), strict=True):
            results[side].append(solution.error_and_gradient(squared_norms[part], S))
    return results


def _device_can_measure(batch: Sequence[Example], rank: int) -> bool:
    """Tell whether `excess_errors` serves. Sparse matrices must be real, with an optimum that float64 resolves."""

    def is_resolved(example: Example) -> bool:
        optimum = example.optimum(rank)
        return not optimum.rounding < optimum.residual < RESOLVED_SHARE * optimum.energy

    return _are_dense(batch) or (not batch[0].owner.is_complex and all(map(is_resolved, batch)))


def _device_errors(sketches: Mapping[str, Pattern], batch: Sequence[Example], rank: int) -> dict[str, list[float]]:
    """Give each side's two-pass error on each true matrix."""
    device = sketches["left"].values.device
    examples = [example.to(device) for example in batch]
    optima = [example.optimum(rank) for example in examples]
    matrices = [[example.oriented(side) for example in examples] for side in sketches]
    needs_double = not all(example.suits_proxy_loss(rank) for example in examples)
    if needs_double and _are_dense(batch):
        pairs = zip(sketches.values(), matrices, strict=True)
        losses = torch.stack([precise_losses(S, own, rank, device) for S, own in pairs])
    else:
        squared_norms = [optimum.energy for optimum in optima]
        losses = proxy_losses(list(sketches.values()), matrices, squared_norms, rank, device, needs_double)
    return {side: list(map(excess_error, own, optima)) for side, own in zip(sketches, losses.tolist(), strict=True)}


def _are_dense(batch: Sequence[Example]) -> bool:
    return all(isinstance(example.matrix, Dense) for example in batch)
