"""The scikit-learn transformer."""

from collections.abc import Callable, Hashable
from contextlib import nullcontext
from numbers import Integral, Real
from typing import Any, Self, TypeVar

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from lsketch.batch import untracked
from lsketch.eager import uncompiled
from lsketch.errors import AccuracyWarning, InputError, require_integer, warn_caller
from lsketch.matrices.convert import as_matrix, finite_peak
from lsketch.matrices.missing import Fill, check_fill
from lsketch.pca.centring import Centring, Options
from lsketch.pca.fitted import Fitted, modes_for
from lsketch.pca.fitting import find_modes, read_centring
from lsketch.pca.inputs import feature_scales, open_samples
from lsketch.pca.labels import MODE, Labels, is_labelled, labelled_scores, sample_dimension
from lsketch.pca.samples import Progress, Samples
from lsketch.pca.summary import Summary, summarise
from lsketch.solvers.checked import DEFAULT_ACCURACY, check_accuracy

Result = TypeVar("Result")


class PCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components of samples of any shape, which need not fit in memory.

    X has a sample at each index of its first axis. It may be a NumPy, SciPy, torch, pandas, xarray, Dask, HDF5, Zarr
    or NetCDF array, or a list or a Dataset of samples, and may be complex. Features that are missing in every sample
    are left out. Results are NumPy arrays, and DataArrays for xarray's.

    Args:
        n_components: their number, or the share of the variance that they must exceed, or None for all.
        center: False gives a truncated SVD, whose "variances" are about zero and not about the mean.
        whiten: scale the scores to unit variance.
        accuracy: the excess that `fit` aims for. Each singular value is within three times that share.
        weights: how much each feature's variance counts, such as its cell's area. They broadcast to a sample's shape.
            The components are orthonormal, and those of the samples times the square roots of the weights.
        fill: what replaces other missing entries: a number, or each feature's "mean". By default they are an error.
        sample_axis: another axis than the first, or the name of a DataArray's dimension other than time.
        random_state: seeds `fit`.

    Attributes:
        components_: (k, features), flat, and zero where a feature is masked.
        modes_: the same in a sample's shape, with NaN there.
        mean_: (features,), with NaN there.
        n_masked_features_: how many are masked.
        explained_variance_, explained_variance_ratio_, singular_values_, noise_variance_, n_components_, n_samples_,
        n_samples_seen_, n_features_in_, feature_names_in_: as in scikit-learn.
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        center: bool = True,
        whiten: bool = False,
        accuracy: float = DEFAULT_ACCURACY,
        weights: Any = None,
        fill: Fill = None,
        sample_axis: Hashable | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.center = center
        self.whiten = whiten
        self.accuracy = accuracy
        self.weights = weights
        self.fill = fill
        self.sample_axis = sample_axis
        self.random_state = random_state

    @uncompiled
    def fit(self, X: Any, y: Any = None, *, progress: Progress | None = None) -> Self:
        """Find the components to `accuracy`, or warn. It reads X two or three times, and more where it must.

        `progress` is called after each block, with the number of the read and the block's length.
        """
        accuracy = check_accuracy(self.accuracy)
        seed = self._seed()
        samples, labels = self._open_first(X)
        options = self._options(samples, labels)
        self._check_components(samples.count, samples.features)
        samples.progress = progress
        centring = _untracked(lambda: read_centring(samples, options))
        most = self._check_components(samples.count, int((~centring.moments.is_masked).sum()))

        def find(rank: int) -> Any:
            return _untracked(lambda: find_modes(samples, centring, rank, accuracy, seed))

        fitted = Fitted(centring, modes_for(self.n_components, most, centring.energy, find))
        if fitted.modes.shortfall:
            warn_caller(fitted.modes.shortfall, AccuracyWarning)
        self._remember_features(X, samples, labels)
        self._result: Fitted | None = fitted
        self._summary: Summary | None = None
        return self

    @uncompiled
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add a block of samples of any length, which is read once. Nothing checks what that loses."""
        if not self.__sklearn_is_fitted__():
            samples, labels = self._open_first(X)
            before, options = None, self._options(samples, labels)
        else:
            samples, labels = self._open_further(X)[0], self._labels
            before = self._summary or self._summary_of_fit()
            options = before.options
        rank = self._incremental_rank(samples, before)
        summary = _untracked(lambda: summarise(samples, options, rank, before))
        if before is None:
            self._remember_features(X, samples, labels)
        self._summary = summary
        self._result = None
        self._latest: list[Fitted] = []  # found when first asked for
        return self

    @uncompiled
    def transform(self, X: Any) -> Any:
        """The scores, (samples, k)."""
        fitted = self._fitted()
        samples, ordered = self._open_further(X)
        scores = _untracked(lambda: fitted.scores(samples))
        values = (scores / fitted.real(fitted.spreads()) if self.whiten else scores).numpy()
        return labelled_scores(values, ordered) if is_labelled(X) else values

    @uncompiled
    def inverse_transform(self, X: Any) -> Any:
        """The samples that these scores stand for, in their own shape and units, with NaN in masked features."""
        fitted = self._fitted()
        X = X.transpose(..., MODE) if is_labelled(X) and MODE in X.dims else X
        matrix = as_matrix(X, "The array of scores").to(torch.device("cpu"))
        finite_peak(matrix, "The array of scores")
        if matrix.shape[1] != self.n_components_:
            raise InputError(
                f"The scores have {matrix.shape[1]} columns, and there are {self.n_components_} components."
            )
        scores = matrix.rows(slice(None), matrix.dtype)
        scores = scores * fitted.real(fitted.spreads()) if self.whiten else scores
        values = _untracked(lambda: fitted.samples(scores)).numpy().reshape(-1, *self._sample_shape)
        if self._labels:
            return self._labels.fields(values, X)
        return np.moveaxis(values, 0, self.sample_axis) if isinstance(self.sample_axis, int) else values

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return require_integer("random_state", self.random_state, 0)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _open_first(self, X: Any) -> tuple[Samples, Labels | None]:
        if not is_labelled(X):
            return open_samples(X, self.sample_axis), None
        labels = Labels.of(X, sample_dimension(X, self.sample_axis))
        return open_samples(labels.ordered(X)), labels

    def _open_further(self, X: Any) -> tuple[Samples, Any]:
        """Also X itself, with its samples first if it is a DataArray."""
        if is_labelled(X):
            X = (self._labels or Labels.of(X, sample_dimension(X, self.sample_axis))).ordered(X)
        samples = open_samples(X, None if is_labelled(X) or self._labels else self.sample_axis)
        if len(samples.shape) == 1:
            validate_data(
                self, X if hasattr(X, "columns") else _table_like(samples), reset=False, skip_check_array=True
            )
        elif samples.shape != self._sample_shape:
            raise InputError(
                f"X has samples of shape {samples.shape}, and the fitted ones had {self._sample_shape}. "
                "For a single sample, pass X[None]."
            )
        if len(samples.shape) == 1 and samples.features != self.n_features_in_:
            raise InputError(f"X has {samples.features} features, and the fitted samples had {self.n_features_in_}.")
        return samples, X

    def _remember_features(self, X: Any, samples: Samples, labels: Labels | None) -> None:
        has_names = hasattr(X, "columns") and not self.sample_axis
        validate_data(self, X if has_names else _table_like(samples), reset=True, skip_check_array=True)
        self._sample_shape = samples.shape
        self._labels = labels

    def _options(self, samples: Samples, labels: Labels | None) -> Options:
        for name in ("center", "whiten"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} is {getattr(self, name)!r}; it must be True or False.")
        weights = labels.broadcast(self.weights) if labels and is_labelled(self.weights) else self.weights
        scales = None if weights is None else feature_scales(weights, samples.shape)
        return Options(bool(self.center), scales, check_fill(self.fill))

    def _check_components(self, count: int, features: int) -> int:
        """The most that there can be."""
        wanted = self.n_components
        is_share = isinstance(wanted, Real) and not isinstance(wanted, Integral) and 0 < wanted < 1
        if wanted is not None and not is_share:
            why = f", the lesser of n_samples={count} and n_features={features}; or a share between 0 and 1"
            require_integer("n_components", wanted, 1, min(count, features), why)
        return min(count, features)

    def _incremental_rank(self, samples: Samples, before: Summary | None) -> int:
        if self.n_components is None:
            return before.rank if before else min(samples.count, samples.features)
        why = f", as n_features={samples.features}. partial_fit takes no share of the variance"
        rank = require_integer("n_components", self.n_components, 1, samples.features, why)
        if before and rank != before.rank:
            raise InputError(f"n_components has changed from {before.rank} to {rank}. Start anew, with a clone.")
        return rank

    def _summary_of_fit(self) -> Summary:
        fitted = self._fitted()
        rows = fitted.components * fitted.real(fitted.modes.singular_values)[:, None]
        return Summary(fitted.centring.moments, fitted.centring.options, len(rows), rows.dtype).with_rows(rows)

    def _fitted(self) -> Fitted:
        check_is_fitted(self)
        if self._result is not None:
            return self._result
        summary = self._summary
        assert summary is not None
        if not self._latest:
            centring = Centring(summary.moments, summary.options).without_masked()
            self._latest.append(Fitted(centring, _untracked(lambda: summary.modes(summary.rank))))
        return self._latest[0]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_result")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = self.fill is not None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def components_(self) -> np.ndarray:
        return self._fitted().components.numpy()

    @property
    def modes_(self) -> Any:
        values = self._with_mask(self._fitted().components).reshape(-1, *self._sample_shape)
        return self._labels.modes(values) if self._labels else values

    @property
    def mean_(self) -> np.ndarray:
        fitted = self._fitted()
        return self._with_mask(fitted.centring.shift.to(fitted.components.dtype))

    def _with_mask(self, values: torch.Tensor) -> np.ndarray:
        return values.masked_fill(self._fitted().centring.moments.is_masked, torch.nan).numpy()

    @property
    def singular_values_(self) -> np.ndarray:
        fitted = self._fitted()
        return fitted.real(fitted.modes.singular_values).numpy()

    @property
    def explained_variance_(self) -> np.ndarray:
        fitted = self._fitted()
        return fitted.real(fitted.variances).numpy()

    @property
    def explained_variance_ratio_(self) -> np.ndarray:
        fitted = self._fitted()
        return fitted.real(fitted.modes.singular_values.square() / (fitted.centring.energy or 1)).numpy()

    @property
    def noise_variance_(self) -> float:
        fitted = self._fitted()
        left_out = min(self.n_samples_, self.n_features_in_ - self.n_masked_features_) - self.n_components_
        rest = fitted.centring.energy / fitted.degrees - float(fitted.variances.sum())
        return max(rest, 0.0) / left_out if left_out > 0 else 0.0

    @property
    def n_components_(self) -> int:
        return len(self._fitted().components)

    _n_features_out = n_components_

    @property
    def n_samples_(self) -> int:
        check_is_fitted(self)
        return (self._summary or self._fitted().centring).moments.count

    n_samples_seen_ = n_samples_

    @property
    def n_masked_features_(self) -> int:
        return int(self._fitted().centring.moments.is_masked.sum())


def _table_like(samples: Samples) -> np.ndarray:
    """What scikit-learn needs to see of X: a table of its shape, which takes no memory."""
    return np.broadcast_to(0.0, (samples.count, samples.features))


def _untracked(work: Callable[[], Result]) -> Result:
    with torch.device("cpu") if torch.get_default_device().type != "cpu" else nullcontext():
        return untracked(torch.device("cpu"), work)
