"""The two distributions on which the paper proves that greedy positions beat random ones (Theorem 3.1)."""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property

from lsketch.data.base import MatrixData
from lsketch.formats.kinds.synthetic import SpikedReader, ZipfReader, spiked_matrices, zipf_matrices

__all__ = ["SpikedData", "ZipfData", "spiked_matrices", "zipf_matrices"]


class _GeneratedData(MatrixData):
    @cached_property
    def fingerprint(self) -> str:
        """A hash of the options, because the matrices' last bits differ between processors."""
        shared = {field.name for field in fields(MatrixData)}
        own = sorted((key, value) for key, value in self.options().items() if key not in shared)
        return hashlib.sha256(repr((self.kind, own)).encode()).hexdigest()


@dataclass(eq=False, kw_only=True)
class SpikedData(SpikedReader, _GeneratedData):
    """The paper's spiked covariance model: random unit rows, of which the same few are heavy in every matrix.

    It takes the options of `SpikedReader` and of `MatrixData`.
    """


@dataclass(eq=False, kw_only=True)
class ZipfData(ZipfReader, _GeneratedData):
    """The paper's Zipfian model: random orthogonal rows, each of the same norm in every matrix.

    It takes the options of `ZipfReader` and of `MatrixData`.
    """
