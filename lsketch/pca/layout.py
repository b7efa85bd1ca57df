"""How a caller's X holds its samples and features, which later input and the weights must match."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from sklearn.utils import check_array
from torch import Tensor

from lsketch.errors import InputError
from lsketch.operators.foreign import (
    checked,
    declarations,
    in_memory,
    is_dataset,
    is_scipy_sparse,
    marked_time,
    refuse_non_arrays,
    refuse_unreadable,
    unwrapped,
)
from lsketch.pca.labels import (
    MODE,
    Labels,
    Order,
    as_tuple,
    axis_numbers,
    is_labelled,
    is_reordered,
    is_same,
    order_of,
    sample_dims,
)
from lsketch.pca.quantity import Quantity
from lsketch.pca.samples import ArraySamples, DaskSamples, ItemSamples, Samples, SparseSamples

_COSINE_ROUNDING = 1e-6  # of the largest weight, by which one may be negative


def open_samples(X: Any, sample_axis: Any) -> Samples:
    if isinstance(X, Iterator | torch.utils.data.DataLoader):
        raise InputError("X yields blocks in turn. Give each of them to partial_fit, or a DataLoader's dataset to fit.")
    refuse_unreadable(X, "X")
    X = in_memory(X, "X") if hasattr(X, "columns") else unwrapped(X)
    if is_scipy_sparse(X) or (isinstance(X, Tensor) and X.layout != torch.strided):
        return SparseSamples(checked(X, "X"), _axes(sample_axis, X.ndim))
    refuse_non_arrays(X, "X")
    if is_dataset(X) or (isinstance(X, list | tuple) and X and len(getattr(X[0], "shape", ())) >= 1):
        if sample_axis is not None and as_tuple(sample_axis) not in ((0,), (-1,)):
            raise InputError(f"sample_axis is {sample_axis!r}, but X's samples are its items. Give numpy.stack(X).")
        return ItemSamples(X)
    X = _sliceable(X)
    axes = _axes(sample_axis, len(X.shape))
    if hasattr(X, "to_delayed") and hasattr(X, "numblocks"):
        return DaskSamples(X, axes)
    return ArraySamples(X, axes)


def _sliceable(X: Any) -> Any:
    if is_labelled(X):
        is_decoded = not {"_FillValue", "missing_value", "scale_factor", "add_offset"} & declarations(X).keys()
        return X.data if X.chunks and is_decoded else X
    if not (hasattr(X, "shape") and hasattr(X, "__getitem__")):
        X = np.asarray(in_memory(X, "X"))
    if isinstance(X, np.ndarray) and X.dtype == object:
        X = check_array(X, ensure_all_finite=False, allow_nd=True)
    return X


def _axes(sample_axis: Any, dimensions: int) -> tuple[int, ...]:
    if dimensions == 0:
        raise InputError("X is a single number. Give an array with a sample in each row.")
    return (0,) if sample_axis is None else axis_numbers(sample_axis, range(dimensions))


def _frame_axis(X: Any, sample_axis: Any) -> Any:
    """pandas' names for a data frame's axes, as numbers."""
    is_name = hasattr(X, "columns") and isinstance(sample_axis, str)
    return axis_numbers(sample_axis, ("index", "columns")) if is_name else sample_axis


def _marked_axis(X: Any) -> int | None:
    """The axis that a stored array marks as time, unless that is the first."""
    time = marked_time(X) if hasattr(X, "shape") else None
    return time.number if time and time.number else None


def quantity_of(X: Any, samples: Samples) -> Quantity:
    """A scalar coordinate may count a list's items, and so is a level only if several have it, all alike."""
    if samples.first_item is None:
        return Quantity.of(X)
    first = Quantity.of(samples.first_item)
    others = [Quantity.of(item).levels for item in X[1:]] if first.levels and isinstance(X, list | tuple) else []
    shared = {
        name: level
        for name, level in first.levels.items()
        if others and all(name in other and is_same(level.values, other[name].values) for other in others)
    }
    return replace(first, levels=shared)


@dataclass(frozen=True)
class Layout:
    """A sample's `shape`, the `axis` of X along which the samples lie, and a DataArray's `labels`.

    With several sample axes, `counts` has their lengths. `names` are those of a table's features, and `order`
    is that of a table's or a list's. `quantity` is what the samples measure.
    """

    shape: tuple[int, ...]
    axis: Any
    labels: Labels | None
    counts: tuple[int, ...] = ()
    names: np.ndarray | None = None
    order: Order | None = None
    quantity: Quantity | None = None

    @classmethod
    def of(cls, X: Any, sample_axis: Any) -> tuple[Layout, Samples]:
        labels = Labels.of(X, sample_dims(X, sample_axis)) if is_labelled(X) else None
        if labels and MODE in X.dims:
            raise InputError(f"X has a dimension named {MODE!r}, as the results have. Rename it.")
        axis = X.get_axis_num(labels.samples) if labels else _frame_axis(X, sample_axis)
        axis = _marked_axis(X) if axis is None else axis
        samples = open_samples(X, axis)
        counts = samples.counts if samples.counts[1:] else ()
        layout = cls(samples.shape, axis, labels, counts, quantity=quantity_of(X, samples))
        return replace(layout, names=layout._names(X), order=None if labels else layout._order(X, samples)), samples

    @property
    def axes(self) -> tuple[int, ...]:
        return as_tuple(0 if self.axis is None else self.axis)

    def sample_dimensions(self, X: Any) -> tuple[Hashable, ...]:
        """Of a later DataArray."""
        return self.labels.other_dimensions(X) if self.labels else sample_dims(X, self.axis)

    def table(self, X: Any) -> Any:
        """A data frame with a row for each sample, so that its columns name the features; None for any other X."""
        if not hasattr(X, "columns"):
            return None
        return X if self.axes[0] % 2 == 0 else getattr(X, "T", None)

    def _names(self, X: Any) -> np.ndarray | None:
        """None for columns that pandas has only counted."""
        columns = getattr(self.table(X), "columns", None)
        return None if columns is None or getattr(columns, "step", None) == 1 else np.asarray(columns)

    def _order(self, X: Any, samples: Samples) -> Order:
        if is_labelled(X):
            return order_of(X, without=self.sample_dimensions(X))
        if (table := self.table(X)) is not None:
            return {0: np.asarray(table.columns)}
        return order_of(samples.first_item)

    def open(self, X: Any) -> Samples:
        """Later samples, which may also be flat, or lie along the first axis in place of several."""
        axis = self.axis
        if self.names is not None and (names := self._names(X)) is not None and not is_same(self.names, names):
            raise InputError(f"X's feature names differ from the fitted ones, {self.names}. Give those, in that order.")
        if is_labelled(X):
            along = self.sample_dimensions(X)
            X = self.labels.ordered(X) if self.labels else X
            axis = X.get_axis_num(along)
        elif self.counts and len(getattr(X, "shape", ())) != len(self.counts + self.shape):
            axis = 0
        samples = open_samples(X, _marked_axis(X) if axis is None else axis)
        first = X if samples.first_item is None else samples.first_item
        for part in X if isinstance(X, list | tuple) and is_labelled(first) else [first]:
            self.measured.require_same(Quantity.of(part), "X", part.coords if is_labelled(part) else None)
        if self.labels and is_labelled(samples.first_item):
            self.labels.require_same(Labels.of(samples.first_item, ()), "X")
        if not (self.labels and is_labelled(X)):  # or its grid has been compared
            self._refuse_reordered(self._order(X, samples), "X")
        if samples.shape not in (self.shape, (math.prod(self.shape),)):
            raise InputError(self._mismatch(samples.shape))
        return samples

    @property
    def measured(self) -> Quantity:
        """Formats 2 and 3 have only what the labels say."""
        labels = self.labels
        return self.quantity or Quantity(labels and labels.name, labels.attributes if labels else {}, {})

    def measuring(self, quantity: Quantity) -> Layout:
        """With what later samples say of the quantity, where the first said nothing."""
        return replace(self, quantity=self.measured.joined(quantity))

    def joined(self, other: Layout) -> Layout:
        """The layout of two PCAs' sum. Their features must be the same."""
        what = "The second PCA"
        if self.shape != other.shape:
            raise InputError(f"The PCAs have samples of the shapes {self.shape} and {other.shape}. Give both the same.")
        if self.names is not None and other.names is not None and not is_same(self.names, other.names):
            raise InputError("The PCAs' features have other names, or another order. Give both the same columns.")
        if self.labels and other.labels:
            if self.labels.dimensions != other.labels.dimensions:
                raise InputError("The PCAs' samples have other dimensions. Put both on one grid.")
            self.labels.require_same(other.labels, "the second PCA")
        else:
            self._refuse_reordered(other._feature_order, what)
        self.measured.require_same(other.measured, what)
        return self.measuring(other.measured)

    @property
    def _feature_order(self) -> Order:
        return {None: self.labels.dimensions, **self.labels.coordinates} if self.labels else self.order or {}

    def _refuse_reordered(self, theirs: Order, what: str) -> None:
        if is_reordered(self._feature_order, theirs):
            raise InputError(
                f"{what} has the fitted features in another order. Give them in the order of the fitted X."
            )

    def _mismatch(self, shape: tuple[int, ...]) -> str:
        if len(shape) == len(self.shape) == 1:
            return f"X has {shape[0]} features, but PCA is expecting {self.shape[0]} features as input."
        return f"X has samples of shape {shape}, and the fitted ones had {self.shape}. For one sample, pass X[None]."

    def arranged(self, flat: np.ndarray, scores: Any) -> Any:
        """Flat samples as X held them. Flat scores of as many samples as were fitted get their several axes back."""
        counts = tuple(np.shape(scores)[:-1])
        if self.counts and counts == (math.prod(self.counts),) and not is_labelled(scores):
            counts = self.counts
        samples = flat.reshape(*counts, *self.shape)
        if self.labels:
            return self.labels.fields(samples, scores)
        return np.moveaxis(samples, range(len(counts)), self.axes) if len(counts) == len(self.axes) else samples

    def scales(self, weights: Any, X: Any) -> Tensor:
        """The square roots of the weights, flat. A missing weight, as over land, is 0."""
        values = np.nan_to_num(self.per_feature(self._aligned(weights, X)), posinf=np.inf, neginf=-np.inf)
        if np.isinf(values).any() or not (values > 0).any() or values.min() < -_COSINE_ROUNDING * values.max():
            raise InputError("weights must be finite, not negative, and not all zero.")
        return torch.from_numpy(np.sqrt(values.clip(0)).ravel())

    def _aligned(self, weights: Any, X: Any) -> Any:
        if isinstance(weights, str):
            if weights != "area" or not self.labels or (areas := self.labels.areas()) is None:
                raise InputError(f"weights is {weights!r}. Give numbers, or 'area' for a DataArray with latitudes.")
            return areas
        if isinstance(weights, Tensor):
            return weights.detach().cpu().numpy()
        if self.labels and is_labelled(weights):
            return self.labels.broadcast(weights)
        if is_labelled(weights) or not (hasattr(weights, "reindex") and hasattr(X, "columns")):
            self._refuse_reordered(order_of(weights), "weights")
            return weights
        names = self.table(X).columns
        if not names.isin(weights.index).all():
            raise InputError("The Series of weights lacks some of X's features. Give one for each, or its .to_numpy().")
        return weights.reindex(names)

    def per_feature(self, weights: Any) -> np.ndarray:
        """In a sample's shape."""
        try:
            if np.iscomplexobj(weights):  # NumPy would drop the imaginary parts
                raise TypeError
            values: np.ndarray = np.ma.filled(np.ma.asarray(weights, float), np.nan)
        except (TypeError, ValueError) as error:
            raise InputError("weights must be real numbers, such as np.cos(np.deg2rad(lat))[:, None].") from error
        if values.shape == (math.prod(self.shape),):
            return values.reshape(self.shape)
        if values.ndim == 1 and len(values) > 1 and len(values) in self.shape[:-1]:
            raise InputError(
                f"weights has shape {values.shape}, and a sample has {self.shape}. Say which axis they are for, "
                "as weights[:, None] or weights[None, :]."
            )
        try:
            return np.broadcast_to(values, self.shape)
        except ValueError as error:
            raise InputError(f"weights has shape {values.shape}, which does not broadcast to {self.shape}.") from error
