"""What every reader returns: named matrices of one shape."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from lsketch.errors import InputError
from lsketch.operators.convert import as_matrix
from lsketch.operators.foreign import checked
from lsketch.operators.matrix import Dense


@dataclass(eq=False)
class Collection:
    """Matrices of one shape, in the source's own dtype and scale.

    Attributes:
        matrices: anything with `len` and integer indexing that gives 2-D NumPy arrays (memory-mapped
            where they are many), SciPy sparse matrices or torch tensors.
        names: one per matrix, for messages and output files.
        source: where the matrices came from, in words, with the credit for a bundled sample.
        channels: 0 unless the matrices are pictures. A picture with 3 channels is a (3W, H) matrix whose
            row 3x + c is channel c of pixel column x. One with 1 channel is the (H, W) matrix itself.
        notes: what the user should hear about the input, such as a file that ends early.
        lazy: whether each matrix that is in use costs memory of its own, as neither a view nor a mapping does.
    """

    matrices: Any
    names: Sequence[str]
    source: str
    channels: int = 0
    notes: list[str] = field(default_factory=list)
    lazy: bool = False

    def __post_init__(self) -> None:
        if len(self.matrices) == 0:
            raise InputError(f"There are no matrices in {self.source}.")

    def __len__(self) -> int:
        return len(self.matrices)

    def __getitem__(self, index: int) -> Any:
        return self.matrices[index]

    @property
    def shape(self) -> tuple[int, int]:
        n, d = self[0].shape
        return int(n), int(d)

    def fingerprint(self) -> str:
        """A hash of the count, the shape and eight evenly spaced matrices: enough to tell two datasets apart."""
        digest = hashlib.sha256(repr((len(self), self.shape)).encode())
        for index in np.unique(np.linspace(0, len(self) - 1, 8).astype(int)):
            self._feed(digest, int(index))
        return digest.hexdigest()

    def digest(self, index: int) -> bytes:
        """A hash of one matrix."""
        return self._feed(hashlib.sha256(), index).digest()

    def _feed(self, digest: Any, index: int) -> Any:
        matrix = _as_array(checked(self[index], f"Matrix {self.names[index]} of {self.source}"))
        for part in scipy.sparse.find(matrix) if scipy.sparse.issparse(matrix) else (matrix,):
            digest.update(np.ascontiguousarray(part).data)
        return digest


def _as_array(A: Any) -> Any:
    if not isinstance(A, Tensor):
        return A
    matrix = as_matrix(A)
    return matrix.source.cpu().resolve_conj().numpy() if isinstance(matrix, Dense) else matrix.to_scipy()
