"""From what a caller gives `PCA` to samples and weights."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sklearn.utils import check_array
from torch import Tensor

from lsketch.errors import InputError
from lsketch.matrices.foreign import checked, in_memory, is_dataset, is_scipy_sparse, refuse_non_arrays
from lsketch.pca.labels import is_labelled
from lsketch.pca.samples import ArraySamples, ItemSamples, Samples, SparseSamples


def open_samples(X: Any, sample_axis: Any = None) -> Samples:
    """A DataArray must have its samples first."""
    if isinstance(X, Iterator):
        raise InputError("X is an iterator, which can be read only once. Give each of its blocks to partial_fit.")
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
        is_decoded = not {"_FillValue", "missing_value", "scale_factor", "add_offset"} & X.attrs.keys()
        return X.data if X.chunks and is_decoded else X
    if not (hasattr(X, "shape") and hasattr(X, "__getitem__")):
        X = np.asarray(in_memory(X, "X"))
    if isinstance(X, np.ndarray) and X.dtype == object:
        X = check_array(X, ensure_all_finite=False, allow_nd=True)
    return np.asarray(X) if isinstance(X, np.matrix) else X


def _is_dask(X: Any) -> bool:
    return hasattr(X, "to_delayed") and hasattr(X, "numblocks")


def _axis(sample_axis: Any, dimensions: int) -> int:
    if dimensions == 0:
        raise InputError("X is a single number. Give an array with a sample in each row.")
    if sample_axis is None:
        return 0
    if isinstance(sample_axis, int) and -dimensions <= sample_axis < dimensions:
        return sample_axis % dimensions
    raise InputError(f"sample_axis is {sample_axis!r}. For this X it must be None, or an axis up to {dimensions - 1}.")


def feature_scales(weights: Any, shape: tuple[int, ...]) -> Tensor:
    """The square roots of the weights, flat. A missing weight, as over land, is 0."""
    values = np.ma.filled(np.ma.asarray(weights, np.float64), np.nan)
    try:
        values = values if values.shape == (np.prod(shape),) else np.broadcast_to(values, shape)
    except ValueError as error:
        raise InputError(
            f"weights has shape {values.shape}, which does not broadcast to a sample's {shape}. Add axes of length 1, "
            "as in weights[:, None]."
        ) from error
    if np.isinf(values).any() or (values < 0).any() or not (values > 0).any():
        raise InputError("weights must be finite, not negative, and not all zero. Clip a cosine at 0.")
    return torch.from_numpy(np.sqrt(np.nan_to_num(values)).ravel())
