"""What a fit has found, and the maps between samples and scores."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from lsketch import native
from lsketch.batch import untracked
from lsketch.errors import AccuracyWarning, InputError, warn_caller
from lsketch.operators.matrix import Dense, Matrix
from lsketch.pca.centring import Centring
from lsketch.pca.fitting import Modes, find_modes, without_masked
from lsketch.pca.moments import gaps_error
from lsketch.pca.samples import Samples
from lsketch.pca.summary import GRAM_ROUNDINGS, MOST_EXACT_FEATURES, Summary, modes_of, summarise
from lsketch.precision import double_of, in_precision

Result = TypeVar("Result")

DEFAULT_ACCURACY = 1e-4  # finer than the other solvers', since users look at the components
_ROUNDINGS = 32  # of the first component's spread, below which a component has no variance
_COPIED_BYTES = 1 << 28
_COPIED_WIDE_BYTES = 1 << 26  # fewer, since this copy saves no read


def on_the_cpu(work: Callable[[], Result]) -> Result:
    """Whatever torch's default device is."""
    with torch.device("cpu") if torch.get_default_device().type != "cpu" else nullcontext():
        return untracked(torch.device("cpu"), work)


@dataclass
class Fitted:
    """The modes of a `fit`, with the `whole` summary if features are few; or a summary to solve to `accuracy`."""

    centring: Centring
    source: Modes | Summary
    whole: Summary | None = None
    accuracy: float = DEFAULT_ACCURACY
    _unsummarised = cast(Samples | None, None)  # a copy, since most fits are never saved or continued

    @classmethod
    def of_fit(
        cls, samples: Samples, centring: Centring, rank: int, share: float | None, accuracy: float, seed: int
    ) -> Fitted:
        modes, formed = find_modes(samples, centring, rank, share, accuracy, seed)
        moments, options = centring.moments, centring.options
        rank = len(modes.components)
        has_missing = bool((moments.known < moments.count).any())
        is_narrow = samples.features <= MOST_EXACT_FEATURES
        if is_narrow and formed and not options.standardize and not (options.fill is not None and has_missing):
            gram, precision = formed
            rounding = GRAM_ROUNDINGS * torch.finfo(precision).eps * float(modes.singular_values[0]) ** 2
            whole = Summary(moments, options, rank, samples.dtype, gram=gram, dropped=0.0, rounding=rounding)
            return cls(centring, modes, whole)
        found = cls(centring, modes, accuracy=accuracy)
        copied = samples.small_copy(_COPIED_BYTES if is_narrow else _COPIED_WIDE_BYTES)
        found._unsummarised = (copied or samples) if is_narrow else copied
        return found if copied else found.settled()

    @classmethod
    def of_summary(cls, summary: Summary, accuracy: float) -> Fitted:
        return cls(summary.centring, summary, accuracy=accuracy)

    @cached_property
    def modes(self) -> Modes:
        """A summary's are found when first asked for."""
        if not isinstance(self.source, Summary):
            return self.source
        modes = on_the_cpu(lambda: modes_of(self.summary(), self.accuracy))
        if modes.warning:
            warn_caller(modes.warning, AccuracyWarning)
        return modes

    def settled(self) -> Fitted:
        """Summarise waiting samples of few features, and let them go. With many, a summary would be the samples."""
        if (samples := self._unsummarised) and samples.features <= MOST_EXACT_FEATURES:
            self.whole = on_the_cpu(lambda: self._summary_of(samples).without_samples())
            del self._unsummarised
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.settled()) | {"_unsummarised": None}

    def summary(self) -> Summary:
        """What `partial_fit` goes on from."""
        if isinstance(self.source, Summary):
            return self.source.with_bound()
        if samples := self.settled()._unsummarised:
            return self._summary_of(samples)
        return self.whole or self._summary_of_modes()

    def _summary_of(self, samples: Samples) -> Summary:
        return summarise(samples, self.centring.options, len(self.components), self.accuracy, None)

    def _summary_of_modes(self) -> Summary:
        """The modes lack `missed` of the best squared norm, so they are within its root of a projection."""
        s, _, _, bounds = self.modes
        varies = self.centring.squared_norms > 0
        rows = self.components * self.real(s)[:, None] * (varies.double() * self.centring.divisors)
        summary = Summary(self.centring.moments, self.centring.options, len(rows), self.components.dtype, rotations=1)
        whole = self.centring.squared_norm * (1 + GRAM_ROUNDINGS * torch.finfo(summary.dtype).eps)
        rest = max(whole - float(s.square().sum()), 0.0)
        missed = rest * (min(bounds.excess, 1) if bounds else 1)
        dropped = min(rest, float(bounds.upper[-1]) ** 2 + missed) if bounds else rest
        return replace(summary.with_rows(rows), dropped=dropped, moved=math.sqrt(missed))

    @cached_property
    def components(self) -> Tensor:
        return on_the_cpu(lambda: without_masked(self.modes, self.centring.moments.is_masked))

    @property
    def degrees(self) -> int:
        return max(self.centring.moments.count - 1, 1)

    @property
    def variances(self) -> Tensor:
        return self.modes.singular_values.square() / self.degrees

    def real(self, values: Tensor) -> Tensor:
        return values.to(self.components.dtype.to_real())

    def spreads(self) -> Tensor:
        """What whitening divides by: 0 for a component of no variance, whose direction is arbitrary."""
        spreads = self.variances.sqrt()
        least = _ROUNDINGS * torch.finfo(self.components.dtype).eps * float(spreads[0])
        spanned = self.centring.moments.count - self.centring.options.center
        return spreads * (spreads > least) * (torch.arange(len(spreads), device="cpu") < spanned)

    def scores(self, samples: Samples) -> Tensor:
        centring = self.centring
        dtype = torch.promote_types(samples.dtype, self.components.dtype)
        columns = self.components.mH.to(dtype).resolve_conj().contiguous()
        of_shift = (centring.shift * centring.scales).to(double_of(dtype)) @ columns.to(double_of(dtype))

        def project(block: Matrix, has_gaps: bool) -> Tensor:
            rows, is_shifted = centring.for_products(block, dtype, has_gaps)
            scores = rows.matmat(columns)
            return scores if is_shifted else (scores - of_shift).to(dtype)

        def checked(block: Matrix) -> Tensor:
            if centring.is_plain and (scores := project(block, has_gaps=False)).isfinite().all():
                return scores
            _require_usable(block, centring)
            return project(block, has_gaps=True)

        return native.contiguous(samples.map(checked, is_copied=not centring.is_plain or dtype != torch.float32))

    def samples(self, scores: Tensor, modes: slice | list[int]) -> Tensor:
        centring = self.centring
        dtype = torch.promote_types(scores.dtype, self.components.dtype)
        inverse_scales = torch.where(centring.scales > 0, 1 / centring.scales, 0).to(dtype.to_real())
        mean = centring.shift.masked_fill(centring.moments.is_masked, torch.nan)
        deviations = scores.to(dtype) @ self.components[modes].to(dtype)
        return deviations.mul_(inverse_scales).add_(mean.to(in_precision(mean.dtype, dtype.to_real())))


def _require_usable(block: Matrix, centring: Centring) -> None:
    entries = block.source if isinstance(block, Dense) else block.data
    if not (entries.is_floating_point() or entries.is_complex()):
        return
    if entries.isinf().any():
        raise InputError("X contains infinity. Replace it.")
    gaps = entries.isnan()
    columns = gaps.any(dim=0).nonzero()[:, 0] if isinstance(block, Dense) else block.columns[gaps].long().unique()
    count = int((~centring.moments.is_masked[columns]).sum())
    if count and centring.options.fill is None:
        raise gaps_error(f"missing entries (NaN or masked) in {count:,}")
