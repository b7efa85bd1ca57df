"""The validation or test errors of fixed sketches, from one read of each matrix."""

from collections.abc import Iterable, Sequence

from lsketch.data.examples import Example, Examples
from lsketch.evaluation.metrics import Summary
from lsketch.placement.workers import Workers
from lsketch.training.hosting import own_arithmetic
from lsketch.training.per_matrix import PerMatrix
from lsketch.training.steps import Sides, excess_errors


class Measurement:
    """Takes the matrices that a Trainer's loader brings, and reads only those that it left out.

    The loader brings them one by one. They wait until as many are there as may be held, so that threads can share them.
    """

    def __init__(self, sketches: Sides, rank: int, examples: Examples, workers: Workers) -> None:
        self.sketches = sketches
        self.rank = rank
        self.examples = examples
        self.workers = workers
        self._added: list[int] = []
        self._waiting: list[Example] = []
        self._errors: dict[str, dict[int, float]] = {name: {} for name in sketches}

    def add(self, batch: Iterable[Example]) -> None:
        for example in batch:
            self._added.append(example.index)
            self._waiting.append(example)
            if len(self._waiting) >= self.examples.most_held:
                self._measure_waiting()

    def of_added(self) -> dict[str, Summary]:
        """Each side's errors on the matrices that were added, over all processes."""
        self._measure_waiting()
        return self._summaries(self._added)

    @own_arithmetic()
    def of(self, indices: Sequence[int]) -> dict[str, Summary]:
        """Each side's errors on exactly these matrices. Every process passes all of them."""
        self._measure_waiting()
        mine = self.workers.share(indices)
        unread = [index for index in mine if index not in self._errors["left"]]
        for at in range(0, len(unread), self.examples.most_held):
            self._waiting = self.examples.__getitems__(unread[at : at + self.examples.most_held])
            self._measure_waiting()
        return self._summaries(mine)

    @own_arithmetic()
    def _measure_waiting(self) -> None:
        indices = [example.index for example in self._waiting]
        for name, errors in excess_errors(self.sketches, self._waiting, self.rank).items():
            self._errors[name].update(zip(indices, errors, strict=True))
        self._waiting = []

    @own_arithmetic()
    def _summaries(self, mine: Sequence[int]) -> dict[str, Summary]:
        metric = PerMatrix(shared=self.workers.size > 1).to(self.workers.device)
        summaries = {}
        for name, errors in self._errors.items():
            metric.update([errors[index] for index in mine])
            summaries[name] = metric.summarise()
        return summaries
