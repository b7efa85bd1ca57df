"""What a fit has found, and the maps between samples and scores."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from lsketch import native
from lsketch.batch import untracked
from lsketch.errors import InputError
from lsketch.operators.matrix import Dense, Matrix
from lsketch.pca.centring import Centring
from lsketch.pca.fitting import Modes, without_masked
from lsketch.pca.moments import gaps_error
from lsketch.pca.samples import Samples
from lsketch.pca.summary import Summary
from lsketch.precision import double_of, in_precision

Result = TypeVar("Result")

_ROUNDINGS = 32  # of the first component's spread, below which a component has no variance


def on_the_cpu(work: Callable[[], Result]) -> Result:
    """Whatever torch's default device is."""
    with torch.device("cpu") if torch.get_default_device().type != "cpu" else nullcontext():
        return untracked(torch.device("cpu"), work)


@dataclass
class Fitted:
    centring: Centring
    source: Modes | Summary

    @classmethod
    def of_summary(cls, summary: Summary) -> Fitted:
        return cls(Centring(summary.moments, summary.options), summary)

    @cached_property
    def modes(self) -> Modes:
        """A summary's are found when first asked for."""
        return on_the_cpu(self.source.modes) if isinstance(self.source, Summary) else self.source

    def summary(self) -> Summary:
        if isinstance(self.source, Summary):
            return self.source
        rows = self.components * self.real(self.modes.singular_values)[:, None]
        empty = Summary(self.centring.moments, self.centring.options, len(rows), rows.dtype)
        return empty.with_rows(rows * self.centring.divisors)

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
