"""When an iteration may stop: its values have settled, and its probes are quiet. docs/promise.md argues both tests.

Values are squared singular values, descending.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from lsketch.linalg.iteration import Iteration
from lsketch.linalg.probes import Probes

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

    def residual(self, values: np.ndarray) -> float:
        """‖A − X‖², or less where rounding makes that difference uncertain."""
        whole = (1 - _SUM_ROUNDINGS * torch.finfo(self.dtype).eps) * self.energy
        return float(max(whole - values[: self.rank].sum(), values[self.rank :].sum()))

    def accuracy_of(self, values: np.ndarray, exact: np.ndarray) -> float:
        """The accuracy that the top `values` have, if A's own are `exact`."""
        found = np.maximum(values[: self.rank], self.noise)
        exact = np.maximum(exact[: self.rank], found)
        missed = float((exact - found).sum())
        least_residual = max(self.residual(values) - missed, values[self.rank :].sum(), self.noise)
        return max(missed / least_residual, (1 - math.sqrt((found / exact).min())) / VALUE_SHARE)

    def harmless(self, values: np.ndarray) -> float:
        """The largest value that a direction can have, if the accuracy is to hold without it."""
        found = np.maximum(values[: self.rank], self.noise)
        limit = found[-1] + self.accuracy * self.residual(values)
        # The direction would take its place in the order, and every later value would be compared with the one before.
        allowed = found * (1 + VALUE_SHARE * self.accuracy) ** 2
        too_far = np.append(math.inf, found[:-1]) > allowed
        return float(min(limit, allowed[too_far].min()))


def noise_level(energy: float, shape: tuple[int, int], entries: torch.dtype, arithmetic: torch.dtype) -> float:
    of_entries = torch.finfo(entries).eps ** 2 / min(shape)
    of_products = (_PRODUCT_ROUNDINGS * torch.finfo(arithmetic).eps) ** 2
    return max(max(of_entries, of_products) * energy, 1e-300)


def extrapolated(iteration: Iteration) -> np.ndarray:
    """Where the Ritz values are heading.

    A gain is value · sin² of the angle that a vector turned by, and it is tan² that shrinks by edge / value with each
    step, where `edge` is the largest value outside the basis. Near that edge the series has no useful sum, but there
    the error falls at least like 1 / steps.
    """
    values = iteration.image.values
    gains = iteration.gains
    edge = iteration.probes.value
    values_before = np.maximum(values - gains, np.minimum(values, edge)).clip(1e-300)
    to_come = edge / np.maximum(values - edge, max(edge / iteration.steps, 1e-300))
    return -np.sort(-(values + gains * (values / values_before) * to_come))


def has_settled(iteration: Iteration, goal: Goal) -> bool:
    return goal.accuracy_of(iteration.image.values, extrapolated(iteration)) <= goal.accuracy


def is_quiet(probes: Probes, values: np.ndarray, goal: Goal) -> bool:
    return probes.peak_beside(goal.harmless(values)) <= QUIET


def have_found(probes: Probes, kept_values: np.ndarray, goal: Goal) -> bool:
    """Whether the probes hold a direction that belongs among the kept ones. They can then never be quiet."""
    middle_of_the_spare = (goal.rank + len(kept_values)) // 2
    more_than_a_tie = 1 + min(goal.accuracy, 0.01)
    return probes.value > max(more_than_a_tie * kept_values[middle_of_the_spare], goal.noise)


def reached(iteration: Iteration, probes: Probes, goal: Goal) -> float:
    """The accuracy that both tests would pass."""
    values = iteration.image.values
    accuracy = max(goal.accuracy_of(values, extrapolated(iteration)), goal.accuracy)
    while accuracy < 1 and not is_quiet(probes, values, replace(goal, accuracy=accuracy)):
        accuracy *= 1.5
    return accuracy
