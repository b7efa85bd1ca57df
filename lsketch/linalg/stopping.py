"""When an iteration may stop: its values have settled, and its probes are quiet. docs/promise.md argues both tests.

Values are squared singular values, descending.
"""

import enum
import functools
import math
from typing import NamedTuple

import torch

from lsketch.linalg.iteration import Iteration
from lsketch.linalg.iteration import Values as Values
from lsketch.linalg.probes import Probes

VALUE_SHARE = 3  # each singular value is to be within this many times the accuracy
QUIET = 1.34  # a χ² draw with 8 degrees of freedom is below this 0.5 % of the time
_FAINT = 2.73  # and below this 5 % of the time, which will do where a low draw costs only part of a value's gain
_SUM_ROUNDINGS = 256  # of ‖A‖², by which a sum of Ritz values can be off where A's entries are alike
_PRODUCT_ROUNDINGS = 8  # of ‖A‖, which a product adds


class Goal(NamedTuple):
    """Rank-k factors of one matrix within the relative excess `accuracy`.

    Attributes:
        kept: the columns that an iteration keeps.
        energy: ‖A‖²_F if `is_whole`, and else less, which asks for more.
        dtype: of the arithmetic.
        noise: values below this are the rounding of A's entries or of the products, and count as zero.
    """

    rank: int
    kept: int
    accuracy: float
    energy: float
    is_whole: bool
    dtype: torch.dtype
    noise: float

    def residual(self, values: Values) -> float:
        """‖A − X‖², or less where rounding makes that difference uncertain."""
        whole = (1 - _SUM_ROUNDINGS * _epsilon(self.dtype)) * self.energy
        return max(whole - sum(values[: self.rank]), sum(values[self.rank :]))

    def unaccounted(self, values: Values) -> float:
        """The most energy that can lie outside the basis, and so the most that any value can lack."""
        return (1 + _SUM_ROUNDINGS * _epsilon(self.dtype)) * self.energy - sum(values) if self.is_whole else math.inf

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


def extrapolated(iteration: Iteration, goal: Goal, edge: float) -> Values:
    """Where the Ritz values can be heading, if `edge` is the largest value outside the kept columns.

    A direction above a Ritz value is the second test's to find, so here it counts as a tie.
    """
    reach = max(edge - iteration.edge_in_last_basis, 0)
    certain_share = 1 - _SUM_ROUNDINGS * _epsilon(goal.dtype)
    limits = []
    for value, gain, earlier in zip(iteration.values, iteration.gains, iteration.earlier_values, strict=True):
        coupling = math.sqrt(max(gain, 0)) * math.sqrt(max(min(reach, value), 0))
        half_gap = max(value - edge, 0) / 2
        still_to_come = math.hypot(half_gap, coupling) - half_gap
        best_so_far = max(value, certain_share * earlier)
        limits.append(best_so_far + still_to_come)
    return sorted(limits, reverse=True)


def has_settled(iteration: Iteration, goal: Goal, edge: float) -> bool:
    return goal.accuracy_of(iteration.values, extrapolated(iteration, goal, edge)) <= goal.accuracy


class Verdict(enum.Enum):
    QUIET = "no direction that matters is missing"
    FOUND = "they hold a direction that belongs among the kept ones, and so can never be quiet"
    OPEN = "they need more steps"


class Judge:
    """Of the probes beside these Ritz values."""

    def __init__(self, values: Values, goal: Goal) -> None:
        self._harmless = goal.harmless(values)
        self._is_all_accounted = goal.unaccounted(values) <= self._harmless - values[goal.rank - 1]
        middle_of_the_spare = values[(goal.rank + goal.kept) // 2]
        more_than_a_tie = 1 + min(goal.accuracy, 0.01)
        self._least_find = max(more_than_a_tie * middle_of_the_spare, goal.noise)
        self._noise = goal.noise

    def edge(self, probes: Probes) -> float:
        """The largest value outside the kept columns that the probes leave likely, if they are to end up quiet."""
        return probes.value_with_peak(_FAINT, least=max(probes.value, self._noise), most=self._harmless)

    def verdict(self, probes: Probes) -> Verdict:
        if self._is_all_accounted or probes.peak_beside(self._harmless) <= QUIET:
            return Verdict.QUIET
        return Verdict.FOUND if probes.value > self._least_find else Verdict.OPEN


def reached(iteration: Iteration, probes: Probes, goal: Goal) -> float:
    """The accuracy that both tests would pass."""

    def is_quiet_at(accuracy: float) -> bool:
        return Judge(iteration.values, goal._replace(accuracy=accuracy)).verdict(probes) is Verdict.QUIET

    limits = extrapolated(iteration, goal, Judge(iteration.values, goal).edge(probes))
    accuracy = max(goal.accuracy_of(iteration.values, limits), goal.accuracy)
    while accuracy < 1 and not is_quiet_at(accuracy):
        accuracy *= 1.5
    return accuracy
