"""How several processes share a placement: each holds some of the training matrices, and they add up their results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

Item = TypeVar("Item")


@dataclass(frozen=True)
class Team:
    """Process `rank` of `size`, working on `device`.

    `total` returns a tensor's sum over all processes, on the tensor's device. `agree` returns the first process's
    value: machines may round differently, and must not go on with different sketches.
    """

    rank: int = 0
    size: int = 1
    total: Callable[[Tensor], Tensor] = lambda tensor: tensor
    agree: Callable[[Any], Any] = lambda value: value
    device: torch.device = torch.device("cpu")

    def share(self, items: Sequence[Item]) -> list[Item]:
        """This process's items. It may be none."""
        return list(items[self.rank :: self.size])

    def gather(self, mine: Tensor, count: int) -> Tensor:
        """Join each process's results for its share of `count` items, in the items' order."""
        if self.size == 1:
            return mine
        everyone = mine.new_zeros(count, *mine.shape[1:])
        everyone[self.rank :: self.size] = mine
        return self.total(everyone)


SOLO = Team()
