"""How several processes share a placement: each holds some of the training matrices, and they add up their results."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from lsketch import threads

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """Process `rank` of `size`, working on `device`.

    `collect` stacks every process's tensor of one shape, on the tensor's device. `agree` returns the first process's
    value: machines may round differently, and must not go on with different sketches.
    """

    rank: int = 0
    size: int = 1
    collect: Callable[[Tensor], Tensor] = lambda tensor: tensor[None]
    agree: Callable[[Any], Any] = lambda value: value
    device: torch.device = torch.device("cpu")

    def share(self, items: Sequence[Item]) -> list[Item]:
        """This process's items. It may be none."""
        return list(items[self.rank :: self.size])

    def each(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`work(item)` for this process's items, on its threads if it computes on the CPU."""
        return threads.each(work, self.share(items), threaded=self.device.type == "cpu")

    def stack(self, work: Callable[[Item], Tensor], items: Sequence[Item], shape: tuple[int, ...]) -> Tensor:
        """The float32 `work(item)` of that shape for all items, on every process's device."""
        mine = self.each(lambda item: work(item).float(), items)
        none = torch.zeros(0, *shape, dtype=torch.float32, device=self.device)
        return self.gather(torch.stack(mine) if mine else none, len(items))

    def total(self, mine: Tensor) -> Tensor:
        """The sum over all processes. For small tensors, collecting takes half the round trips of an all-reduce."""
        return mine if self.size == 1 else self.collect(mine).sum(dim=0)

    def gather(self, mine: Tensor, count: int) -> Tensor:
        """Join each process's results for its share of `count` items, in the items' order."""
        if self.size == 1:
            return mine
        if missing := math.ceil(count / self.size) - len(mine):
            mine = torch.cat([mine, mine.new_zeros(missing, *mine.shape[1:])])
        return self.collect(mine).transpose(0, 1).flatten(0, 1)[:count].contiguous()


SOLO = Workers()
