"""Telling that labelled features come in another order, whichever library's containers hold them."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from lsketch.pca.labels import coordinates_along, is_labelled, is_same

# A Series' or a data frame's labels by the axis' number; or a DataArray's by name, with its dimensions under None.
Order = dict[Hashable, Any]


def order_of(sample: Any, without: Sequence[Hashable] = ()) -> Order:
    if not is_labelled(sample):
        return dict(enumerate(map(np.asarray, sample.axes))) if hasattr(sample, "reindex") else {}
    dims = tuple(dim for dim in sample.dims if dim not in without)
    return {None: dims, **{name: each.values for name, each in coordinates_along(sample, dims).items()}}


def is_reordered(ours: Order, theirs: Order) -> bool:
    """Labels under a key that `ours` lacks may be any of ours."""
    for key, labels in theirs.items():
        pairs = [(np.asarray(own), np.asarray(labels)) for own in ([ours[key]] if key in ours else ours.values())]
        if not any(is_same(*pair) for pair in pairs) and any(_have_same_entries(*pair) for pair in pairs):
            return True
    return False


def _have_same_entries(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return ours.size == theirs.size and sorted(map(str, ours.flat)) == sorted(map(str, theirs.flat))
