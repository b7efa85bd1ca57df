"""The learning rate's course."""

import math
from collections.abc import Sequence


def cosine_share(epoch: int, within: float, restarts: Sequence[int], epochs: int) -> float:
    """The share of the first rate when `within` of the epoch has passed. It falls from 1 to 0 between two restarts."""
    first = max(start for start in [0, *restarts] if start <= epoch)
    last = min(end for end in [*restarts, epochs, math.inf] if end > epoch)
    done = (epoch - first + within) / (last - first)
    return (1 + math.cos(math.pi * done)) / 2
