"""Dividing a collection into training, validation and test parts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lsketch.errors import InputError, require_integer

# These decide which matrices a sketch is trained on, so they cannot change afterwards.
SPLIT_OPTIONS = ("split", "test_fraction", "val_fraction", "max_train", "split_seed")
# More validation matrices than this cost an exact decomposition each and do not change which sketch is kept.
MAX_VALIDATION = 32
TEST_FRACTION = 0.2
VAL_FRACTION = 0.15


class Parts(NamedTuple):
    """Indices into a collection, each list in ascending order."""

    train: list[int]
    val: list[int]
    test: list[int]


def split_indices(
    count: int, split: str, test_fraction: float, val_fraction: float, max_train: int | None, seed: int
) -> Parts:
    """Split range(count). A part with a positive fraction gets at least one matrix."""
    if split not in ("random", "ordered"):
        raise InputError(f"data.split is {split!r}; use 'random' or 'ordered'.")
    for name, fraction in (("test_fraction", test_fraction), ("val_fraction", val_fraction)):
        if not 0 <= fraction < 1:
            raise InputError(f"data.{name} is {fraction}; it must be at least 0 and below 1.")
    if max_train is not None and max_train < 1:
        raise InputError(f"data.max_train is {max_train}; it must be at least 1, or null for all.")
    if seed < 0:
        raise InputError(f"data.split_seed is {seed}; it must be at least 0.")

    tests = max(round(count * test_fraction), int(test_fraction > 0))
    vals = min(max(round((count - tests) * val_fraction), int(val_fraction > 0)), MAX_VALIDATION)
    trains = count - tests - vals
    if trains < 1:
        raise InputError(
            f"Too few matrices (frames, bands, groups): found {count}, but {tests} for testing, {vals} for validation "
            "and at least 1 for training are needed. Give more data, or lower data.test_fraction or data.val_fraction."
            + " A single matrix or table needs no training: give it to lsketch stream or lsketch pca."
            * (count == 1)
        )
    order = np.random.default_rng(seed).permutation(count) if split == "random" else np.arange(count)
    train, val, test = (part.tolist() for part in np.split(order, [trains, trains + vals]))
    return Parts(sorted(train[-(max_train or trains) :]), sorted(val), sorted(test))


def given_parts(indices: Mapping[str, Sequence[int]], count: int) -> Parts:
    """A user's own split of range(count), checked."""
    if not isinstance(indices, Mapping) or indices.keys() - set(Parts._fields) or not len(indices.get("train", ())):
        raise InputError("split must be 'random', 'ordered', or a dict of the indices of 'train', 'val' and 'test'.")
    parts = Parts._make(
        sorted(require_integer(f"An index of {name}", at, 0, count - 1) for at in np.ravel(indices.get(name, [])))
        for name in Parts._fields
    )
    used, times = np.unique([at for part in parts for at in part], return_counts=True)
    if times.max() > 1:
        raise InputError(f"Matrix {used[times.argmax()]} stands twice in the split. Give each matrix to one part.")
    return parts


def default_training_part(count: int) -> list[int]:
    """The training matrices of a DataModule of reviews whose split options are left as they are."""
    return split_indices(count, "random", TEST_FRACTION, VAL_FRACTION, None, 0).train
