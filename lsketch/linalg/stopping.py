"""When an iteration may stop: its values have settled, and its probes are quiet. docs/promise.md argues both tests.

Values are squared singular values, descending.
"""

import functools
import math
from dataclasses import dataclass, replace

import torch

from lsketch.linalg.iteration import Iteration
from lsketch.linalg.probes import Probes

Values = list[float]  # at these lengths Python's own floats are quicker than NumPy's

VALUE_SHARE = 3  # each singular value is to be within this many times the accuracy
QUIET = 1.34  # a χ² draw with 8 degrees of freedom is below this 0.5 % of the time
_SUM_ROUNDINGS = 256  # of ‖A‖², by which a sum of Ritz values can be off where A's entries are alike
_PRODUCT_ROUNDINGS = 8  # of ‖A‖, which a product adds


@dataclass(frozen=True)
class Goal:
    """Rank-k factors of one matrix within the relative excess `accuracy`.

    Attributes:
        energy: ‖A‖²_F.
        dtype: of the arithmetic.
        noise: values below this are the rounding of A's entries or of the products, and count as zero.
    """

    rank: int
    accuracy: float
    energy: float
    dtype: torch.dtype
    noise: float

    def residual(self, values: Values) -> float:
        """‖A − X‖², or less where rounding makes that difference uncertain."""
        whole = (1 - _SUM_ROUNDINGS * _epsilon(self.dtype)) * self.energy
        return max(whole - sum(values[: self.rank]), sum(values[self.rank :]))

    def accuracy_of(self, values: Values, exact: Values) -> float:
        """The accuracy that the top `values` have, if A's own are `exact`."""
        pairs = [(found, true) for found, true in zip(self._top(values), exact, strict=False) if true > found]
        missed = sum(true - found for found, true in pairs)
        least_residual = max(self.residual(values) - missed, sum(values[self.rank :]), self.noise)
        least_share = min((found / true for found, true in pairs), default=1.0)
        return max(missed / least_residual, (1 - math.sqrt(least_share)) / VALUE_SHARE)

    def harmless(self, values: Values) -> float:
        """The largest value that a direction can have, if the accuracy is to hold without it."""
        found = self._top(values)
        slack = (1 + VALUE_SHARE * self.accuracy) ** 2
        # The direction would take its place in the order, and every later value would be compared with the one before.
        place = self.rank - 1
        while place > 0 and found[place - 1] <= slack * found[place]:
            place -= 1
        return min(slack * found[place], found[-1] + self.accuracy * self.residual(values))

    def _top(self, values: Values) -> Values:
        return [value if value > self.noise else self.noise for value in values[: self.rank]]


@functools.cache
def _epsilon(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps


def noise_level(energy: float, shape: tuple[int, int], entries: torch.dtype, arithmetic: torch.dtype) -> float:
    of_entries = _epsilon(entries) ** 2 / min(shape)
    of_products = (_PRODUCT_ROUNDINGS * _epsilon(arithmetic)) ** 2
    return max(max(of_entries, of_products) * energy, 1e-300)


def extrapolated(iteration: Iteration) -> Values:
    """Where the Ritz values are heading.

    A gain is value · sin² of the angle that a vector turned by, and it is tan² that shrinks by edge / value with each
    step, where `edge` is the largest value outside the basis. Near that edge the series has no useful sum, but there
    the error falls at least like 1 / steps.
    """
    edge = iteration.probes.value
    least_gap = max(edge / iteration.steps, 1e-300)
    limits = []
    for value, gain in zip(iteration.image.values.tolist(), iteration.gains.tolist(), strict=True):
        if gain > 0 and value > 0:
            value_before = max(value - gain, min(value, edge), 1e-300)
            value += gain * (value / value_before) * (edge / max(value - edge, least_gap))
        limits.append(value)
    return sorted(limits, reverse=True)


def has_settled(iteration: Iteration, goal: Goal) -> bool:
    return goal.accuracy_of(iteration.image.values.tolist(), extrapolated(iteration)) <= goal.accuracy


def is_quiet(probes: Probes, values: Values, goal: Goal) -> bool:
    return probes.peak_beside(goal.harmless(values)) <= QUIET


def have_found(probes: Probes, kept_values: Values, goal: Goal) -> bool:
    """Whether the probes hold a direction that belongs among the kept ones. They can then never be quiet."""
    middle_of_the_spare = (goal.rank + len(kept_values)) // 2
    more_than_a_tie = 1 + min(goal.accuracy, 0.01)
    return probes.value > max(more_than_a_tie * kept_values[middle_of_the_spare], goal.noise)


def reached(iteration: Iteration, probes: Probes, goal: Goal) -> float:
    """The accuracy that both tests would pass."""
    values = iteration.image.values.tolist()
    accuracy = max(goal.accuracy_of(values, extrapolated(iteration)), goal.accuracy)
    while accuracy < 1 and not is_quiet(probes, values, replace(goal, accuracy=accuracy)):
        accuracy *= 1.5
    return accuracy
