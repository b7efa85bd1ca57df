"""Matrices that the caller already holds, as `lsketch.fit` takes them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

from lsketch.data.base import MatrixData
from lsketch.data.collection import Collection
from lsketch.errors import InputError


class MemoryData(MatrixData):
    """An (N, n, d) array or a sequence of matrices, with no test part. The matrices are neither copied nor changed."""

    kind: ClassVar[str] = "memory"

    def __init__(self, matrices: Any, val_fraction: float = 0.15, split_seed: int = 0) -> None:
        expected = "matrices must be an (N, n, d) array or a sequence of matrices"
        if hasattr(matrices, "shape") and getattr(matrices, "dtype", None) != "object":
            if len(matrices.shape) != 3:
                raise InputError(f"{expected}, not of shape {tuple(matrices.shape)}. Give a single matrix A as [A].")
        elif isinstance(matrices, str | bytes | Mapping) or not isinstance(matrices, Iterable):
            raise InputError(f"{expected}, not {type(matrices).__name__}. To train on files, use `lsketch train`.")
        elif not isinstance(matrices, Sequence):
            matrices = list(matrices)
        self.matrices = matrices
        super().__init__(test_fraction=0, val_fraction=val_fraction if len(matrices) > 1 else 0, split_seed=split_seed)
        self.fingerprint = None  # it serves to find files again

    def read(self) -> Collection:
        return Collection(self.matrices, [str(index) for index in range(len(self.matrices))], "the given matrices")
