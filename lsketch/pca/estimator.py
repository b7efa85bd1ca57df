"""The scikit-learn transformer."""

import copy
import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from lsketch import checkpoint
from lsketch.eager import uncompiled
from lsketch.errors import AccuracyWarning, InputError, require_integer, warn_caller
from lsketch.operators.convert import as_matrix, finite_peak
from lsketch.operators.missing import Fill, check_fill
from lsketch.pca import saving
from lsketch.pca.centring import Options
from lsketch.pca.fitted import DEFAULT_ACCURACY, Fitted, on_the_cpu
from lsketch.pca.fitting import read_centring
from lsketch.pca.labels import is_labelled, labelled_scores, with_modes_last
from lsketch.pca.layout import Layout, quantity_of
from lsketch.pca.samples import Progress, Samples
from lsketch.pca.summary import MOST_EXACT_FEATURES, Summary, summarise
from lsketch.precision import collective_device
from lsketch.solvers.base import Bounds
from lsketch.solvers.checked import check_accuracy

_MOST_MADE_DENSE = 1 << 27  # entries


class PCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components of samples of any shape, which need not fit in memory.

    X has a sample at each index of its first axis. It may be a NumPy, SciPy, torch, pandas, xarray, Dask, HDF5, Zarr
    or NetCDF array, or a list or a Dataset of samples, and may be complex. Features that are missing in every sample
    are left out. Results are NumPy arrays, and DataArrays for xarray's.

    Args:
        n_components: their number, or the share of the variance that they must exceed, or None for all.
        center: False gives a truncated SVD, whose variances are taken around zero.
        standardize: divide each feature by its standard deviation, for features in different units.
        whiten: scale the scores to unit variance.
        accuracy: the excess to allow. Each singular value is within three times that share.
        weights: how much each feature's variance counts, such as its cell's area. They broadcast to a sample's shape.
            The components are orthonormal, and those of the samples times the square roots of the weights.
            "area" is the cosine of a DataArray's latitudes.
        fill: what replaces other missing entries: a number, or each feature's "mean". By default they are an error.
        sample_axis: the axis or axes along which the samples lie, by number or name. None is the axis that
            X marks as time, or else the first.
        random_state: seeds `fit`.

    Attributes:
        components_: (k, features), flat, and zero where a feature is masked.
        modes_: the same in a sample's shape, with NaN there.
        mean_: (features,), with NaN there.
        scale_: the same for what `standardize` divides by, or None.
        n_masked_features_: how many are masked.
        info_: the bounds on the result, as from `lsketch.svd`.
        explained_variance_, explained_variance_ratio_, singular_values_, noise_variance_, n_components_, n_samples_,
        n_samples_seen_, n_features_in_, feature_names_in_: as in scikit-learn.
    """

    standardize = False  # for pickles that predate it
    _layout: Layout

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        center: bool = True,
        standardize: bool = False,
        whiten: bool = False,
        accuracy: float = DEFAULT_ACCURACY,
        weights: Any = None,
        fill: Fill = None,
        sample_axis: Hashable | Sequence[Hashable] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.center = center
        self.standardize = standardize
        self.whiten = whiten
        self.accuracy = accuracy
        self.weights = weights
        self.fill = fill
        self.sample_axis = sample_axis
        self.random_state = random_state

    @uncompiled
    def fit(self, X: Any, y: Any = None, *, progress: Progress | None = None) -> Self:
        """Find the components to `accuracy`, or warn. It reads X twice or more; docs/pca.md says how often.

        `progress` is called after each block, with the number of the read and the block's length.
        """
        accuracy = check_accuracy(self.accuracy)
        seed = self._seed()
        layout, samples = Layout.of(X, self.sample_axis)
        options = self._options(X, layout)
        self._check_components(samples.count, samples.features)
        if self.n_components is None and samples.is_sparse and samples.count * samples.features > _MOST_MADE_DENSE:
            raise InputError(
                f"All components of a sparse {samples.count:,}×{samples.features:,} X would need it dense. "
                "Set n_components to the number that you need, such as 50."
            )
        samples.progress = progress
        centring = on_the_cpu(lambda: read_centring(samples, options))
        most = self._check_components(samples.count, int((~centring.moments.is_masked).sum()))
        wanted = self.n_components or most
        rank, share = (most, wanted) if wanted < 1 else (int(wanted), None)
        found = on_the_cpu(lambda: Fitted.of_fit(samples, centring, rank, share, accuracy, seed))
        if found.modes.warning:
            warn_caller(found.modes.warning, AccuracyWarning)
        self._remember_features(X, layout, samples)
        self._found = found
        return self

    @uncompiled
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add a block of samples of any length, which is read once. The modes are found when they are next used."""
        if self.__sklearn_is_fitted__():
            if 0 in getattr(X, "shape", ()):
                return self
            before = self._summary()
            samples = self._open(X)
            self._found = self._summarised(samples, before.options, before)
            self._layout = self._layout.measuring(quantity_of(X, samples))
            return self
        layout, samples = Layout.of(X, self.sample_axis)
        found = self._summarised(samples, self._options(X, layout), None)
        self._remember_features(X, layout, samples)
        self._found = found
        return self

    @uncompiled
    def __add__(self, other: "PCA") -> Self:
        """Return the PCA of the samples of both, which stay as they are. One without samples adds nothing."""
        if not isinstance(other, PCA):
            raise InputError(f"Only a PCA adds to one, not a {type(other).__name__}. For samples, call partial_fit.")
        for name in ("n_components", "center", "standardize", "whiten", "fill"):
            ours, theirs = self._in_effect(name), other._in_effect(name)
            if ours != theirs:
                raise InputError(f"The PCAs have {name}={ours!r} and {theirs!r}. Make both with the same options.")
        total = copy.copy(self)
        if not other.__sklearn_is_fitted__():
            return total
        if not self.__sklearn_is_fitted__():
            return copy.copy(other)  # type: ignore[return-value]
        total._layout = self._layout.joined(other._layout)
        first, second = self._summary(), other._summary()
        if not first.options.has_weights_of(second.options):
            raise InputError("The PCAs have different weights. Make both with the same options.")
        total.accuracy = accuracy = max(check_accuracy(self.accuracy), check_accuracy(other.accuracy))
        summary = on_the_cpu(lambda: first.merged(second).bounded(accuracy))
        summary.moments.check(summary.options.fill)
        total._found = Fitted.of_summary(summary, accuracy)
        return total

    def _in_effect(self, name: str) -> Any:
        """The option as it was fitted, whatever `set_params` has done since."""
        is_fixed = self.__sklearn_is_fitted__() and name in Options._fields
        return getattr(self._found.centring.options if is_fixed else self, name)

    def __radd__(self, other: Any) -> Self:
        """`sum` starts from 0."""
        return copy.copy(self) if isinstance(other, int) and other == 0 else self + other

    def all_reduce(self, group: Any = None) -> Self:
        """Leave every process of the `torch.distributed` group with the sum of all their PCAs.

        Each process sends its own in turn, so none holds more than three. A process may have had no samples.
        """
        distributed = torch.distributed
        device = collective_device(group)
        own, total = copy.copy(self), None
        if self.__sklearn_is_fitted__():  # a fit's own pickle lacks the samples of many features
            own._found = Fitted.of_summary(on_the_cpu(self._found.summary), check_accuracy(self.accuracy))
        for sender in range(distributed.get_world_size(group)):
            parcel = [own]
            distributed.broadcast_object_list(parcel, group=group, device=device, group_src=sender)
            total = parcel[0] if total is None else total + parcel[0]
        self.__dict__.update(vars(total))
        return self

    @uncompiled
    def transform(self, X: Any, *, progress: Progress | None = None) -> Any:
        """The scores, (samples, k), in one read. `progress` is as for `fit`."""
        fitted = self._fitted()
        samples = self._open(X)
        samples.progress = progress
        scores = on_the_cpu(lambda: fitted.scores(samples))
        values = (scores * fitted.real(1 / fitted.spreads()).nan_to_num(posinf=0) if self.whiten else scores).numpy()
        if is_labelled(X):
            return labelled_scores(values, X, self._layout.sample_dimensions(X))
        output = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        table = self._layout.table(X)
        # scikit-learn would give the scores X's own index, which names the features if the samples are columns.
        return type(X)(values, table.index) if output == "pandas" and hasattr(table, "index") else values

    @uncompiled
    def inverse_transform(self, X: Any) -> Any:
        """The samples that these scores stand for, in their own shape and units, with NaN in masked features.

        Fewer columns use only the first modes, and a DataArray uses those that it has.
        """
        fitted = self._fitted()
        X, numbers = with_modes_last(X)
        flat = np.reshape(np.asarray(X), (-1, X.shape[-1])) if is_labelled(X) or np.ndim(X) > 2 else X
        matrix = as_matrix(flat, "The array of scores").to(torch.device("cpu"))
        finite_peak(matrix, "The array of scores")
        if not {*(numbers or range(matrix.shape[1]))} <= {*range(self.n_components_)}:
            raise InputError(f"The scores have modes other than the {self.n_components_} fitted ones, counted from 0.")
        modes = numbers or slice(matrix.shape[1])
        scores = matrix.rows(slice(None), matrix.dtype)
        scores = scores * fitted.real(fitted.spreads())[modes] if self.whiten else scores
        return self._layout.arranged(on_the_cpu(lambda: fitted.samples(scores, modes)).numpy(), X)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, which holds no code. `lsketch apply` takes it too."""
        check_is_fitted(self)
        saving.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a file from `save`, or the results of `lsketch pca`."""
        return saving.restore(cls, checkpoint.read(checkpoint.of_results(path)), path)

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return require_integer("random_state", self.random_state, 0)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _open(self, X: Any) -> Samples:
        table = self._layout.table(X)
        if table is not None and (hasattr(self, "feature_names_in_") or self._layout.names is None):
            # scikit-learn's message says which names differ.
            validate_data(self, table, reset=False, skip_check_array=True)
        return self._layout.open(X)

    def _remember_features(self, X: Any, layout: Layout, samples: Samples) -> None:
        table = layout.table(X)
        table = np.broadcast_to(0.0, (samples.count, samples.features)) if table is None else table
        validate_data(self, table, reset=True, skip_check_array=True)
        self._layout = layout

    def _options(self, X: Any, layout: Layout) -> Options:
        for name in ("center", "standardize", "whiten"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} is {getattr(self, name)!r}; it must be True or False.")
        scales = None if self.weights is None else layout.scales(self.weights, X)
        return Options(bool(self.center), scales, check_fill(self.fill), bool(self.standardize))

    def _check_components(self, count: int, features: int) -> int:
        """The most that there can be."""
        wanted = self.n_components
        is_share = isinstance(wanted, Real) and not isinstance(wanted, Integral) and 0 < wanted < 1
        if wanted is not None and not is_share:
            why = f", the lesser of n_samples={count} and n_features={features}; or a share between 0 and 1"
            require_integer("n_components", wanted, 1, min(count, features), why)
        return min(count, features)

    def _summary_rank(self, features: int) -> int:
        if self.n_components is None and features <= MOST_EXACT_FEATURES:
            return features
        why = f", as n_features={features}, for partial_fit or for adding PCAs"
        return require_integer("n_components", self.n_components, 1, features, why)

    def _summary(self) -> Summary:
        """The summary of the samples so far."""
        summary = on_the_cpu(self._found.summary)
        rank = self._summary_rank(summary.features)
        if rank != summary.rank and self.n_components is not None:
            raise InputError(f"n_components has changed from {summary.rank} to {rank}. Start anew, with a clone.")
        return replace(summary, rank=rank)

    def _summarised(self, samples: Samples, options: Options, before: Summary | None) -> Fitted:
        rank, accuracy = self._summary_rank(samples.features), check_accuracy(self.accuracy)
        return Fitted.of_summary(on_the_cpu(lambda: summarise(samples, options, rank, accuracy, before)), accuracy)

    def _fitted(self) -> Fitted:
        check_is_fitted(self)
        return self._found

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_found")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = self.fill is not None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def components_(self) -> np.ndarray:
        return _read_only(self._fitted().components)

    @property
    def modes_(self) -> Any:
        values = self._with_mask(self._fitted().components).reshape(-1, *self._layout.shape)
        return self._layout.labels.modes(values) if self._layout.labels else values

    @property
    def mean_(self) -> np.ndarray:
        fitted = self._fitted()
        return self._with_mask(fitted.centring.shift.to(fitted.components.dtype))

    @property
    def scale_(self) -> np.ndarray | None:
        fitted = self._fitted()
        divisors = fitted.centring.divisors
        return self._with_mask(fitted.real(divisors)) if isinstance(divisors, Tensor) else None

    def _with_mask(self, values: Tensor) -> np.ndarray:
        return values.masked_fill(self._fitted().centring.moments.is_masked, torch.nan).numpy()

    @property
    def singular_values_(self) -> np.ndarray:
        fitted = self._fitted()
        return _read_only(fitted.real(fitted.modes.singular_values))

    @property
    def explained_variance_(self) -> np.ndarray:
        fitted = self._fitted()
        return fitted.real(fitted.variances).numpy()

    @property
    def explained_variance_ratio_(self) -> np.ndarray:
        fitted = self._fitted()
        return fitted.real(fitted.modes.singular_values.square() / (fitted.centring.squared_norm or 1)).numpy()

    @property
    def noise_variance_(self) -> float:
        fitted = self._fitted()
        left_out = min(self.n_samples_, self.n_features_in_ - self.n_masked_features_) - self.n_components_
        rest = fitted.centring.squared_norm / fitted.degrees - float(fitted.variances.sum())
        return max(rest, 0.0) / left_out if left_out > 0 else 0.0

    @property
    def n_components_(self) -> int:
        return len(self._fitted().components)

    _n_features_out = n_components_

    @property
    def n_samples_(self) -> int:
        return self._fitted().centring.moments.count

    n_samples_seen_ = n_samples_

    @property
    def info_(self) -> Bounds | None:
        bounds = self._fitted().modes.bounds
        return bounds and bounds._replace(upper=_read_only(bounds.upper), angles=_read_only(bounds.angles))

    @property
    def n_masked_features_(self) -> int:
        return int(self._fitted().centring.moments.is_masked.sum())


def _read_only(values: Tensor) -> np.ndarray:
    view = values.numpy()
    view.flags.writeable = False
    return view
