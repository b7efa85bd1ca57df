"""The validation or test errors of fixed sketches, from one read of each matrix."""

from collections.abc import Hashable, Sequence

from lsketch.data.base import MatrixData
from lsketch.data.examples import Example
from lsketch.evaluation.metrics import Summary, Tally
from lsketch.placement.workers import Workers
from lsketch.sketch.objective import Objective
from lsketch.training.hosting import own_arithmetic
from lsketch.training.steps import Sides, validation_errors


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
    def of(self, data: MatrixData) -> dict[str, Summary]:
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
