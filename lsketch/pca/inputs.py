"""From what a caller gives `PCA` to its samples."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import torch
from sklearn.utils import check_array
from torch import Tensor

from lsketch.errors import InputError
from lsketch.operators.declared import declarations
from lsketch.operators.foreign import checked, in_memory, is_dataset, is_scipy_sparse, refuse_non_arrays
from lsketch.operators.wrapped import refuse_unreadable, unwrapped
from lsketch.pca.labels import is_labelled
from lsketch.pca.samples import ArraySamples, ItemSamples, Samples, SparseSamples


def open_samples(X: Any, sample_axis: Any = None) -> Samples:
    if isinstance(X, Iterator | torch.utils.data.DataLoader):
        raise InputError("X yields blocks in turn. Give each of them to partial_fit, or a DataLoader's dataset to fit.")
    refuse_unreadable(X, "X")
    X = unwrapped(X)
    if hasattr(X, "columns"):
        X = in_memory(X, "X")
    if is_scipy_sparse(X) or (isinstance(X, Tensor) and X.layout != torch.strided):
        _axis(sample_axis, 1)
        return SparseSamples(checked(X, "X"))
    refuse_non_arrays(X, "X")
    if is_dataset(X) or (isinstance(X, list | tuple) and X and len(getattr(X[0], "shape", ())) >= 1):
        _axis(sample_axis, 1)
        return ItemSamples(X)
    X = _sliceable(X)
    axis = _axis(sample_axis, len(X.shape))
    if _is_dask(X):
        from lsketch.pca.dask_samples import DaskSamples  # Dask is optional

        return DaskSamples(X, axis)
    return ArraySamples(X, axis)


def _sliceable(X: Any) -> Any:
    if is_labelled(X):
        is_decoded = not {"_FillValue", "missing_value", "scale_factor", "add_offset"} & declarations(X).keys()
        return X.data if X.chunks and is_decoded else X
    if not (hasattr(X, "shape") and hasattr(X, "__getitem__")):
        X = np.asarray(in_memory(X, "X"))
    if isinstance(X, np.ndarray) and X.dtype == object:
        X = check_array(X, ensure_all_finite=False, allow_nd=True)
    return X


def _is_dask(X: Any) -> bool:
    return hasattr(X, "to_delayed") and hasattr(X, "numblocks")


def _axis(sample_axis: Any, dimensions: int) -> int:
    if dimensions == 0:
        raise InputError("X is a single number. Give an array with a sample in each row.")
    if sample_axis is None:
        return 0
    if isinstance(sample_axis, Integral) and -dimensions <= int(sample_axis) < dimensions:
        return int(sample_axis) % dimensions
    raise InputError(f"sample_axis is {sample_axis!r}. For this X it must be None, or an axis up to {dimensions - 1}.")
