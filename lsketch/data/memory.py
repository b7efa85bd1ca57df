"""Matrices that the caller already holds or can index, as `lsketch.fit` takes them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import torch

from lsketch.data.base import MatrixData
from lsketch.data.split import given_parts
from lsketch.errors import InputError
from lsketch.formats.collection import Collection
from lsketch.operators.foreign import (
    LazyStack,
    checked,
    is_dataset,
    is_in_memory,
    is_scipy_sparse,
    own_copy,
    refuse_non_arrays,
    sparse_matrices,
)
from lsketch.operators.missing import Fill

_EXPECTED = "matrices must be an (N, n, d) array or a sequence of matrices"


class MemoryData(MatrixData):
    """Your own matrices as a DataModule. They are never changed.

    Args:
        matrices: an (N, n, d) array, a sequence or a torch Dataset. Those of h5py, xarray, zarr, dask and netCDF4, and
            Datasets, are read a matrix at a time. A generator's matrices are copied, since it runs only once.
        val_fraction: the share that chooses which sketch is kept (32 matrices at most).
        split_seed: seeds that choice.
        fill: what replaces missing entries: a number, or each matrix's "mean". None refuses them.
        split: "random"; "ordered", which validates and tests on the last ones; or the indices of "train", "val" and
            "test", which take the place of the fractions. None is "ordered" if there is a test part, else "random".
        test_fraction: the share that is held out for the test.
    """

    kind: ClassVar[str] = "memory"

    def __init__(
        self,
        matrices: Any,
        val_fraction: float = 0.15,
        split_seed: int = 0,
        fill: Fill = None,
        *,
        split: Literal["random", "ordered"] | Mapping[str, Sequence[int]] | None = None,
        test_fraction: float = 0.0,
    ) -> None:
        self.matrices = _indexable(matrices)
        if split is None:
            split = "ordered" if test_fraction else "random"
        super().__init__(
            split=split if isinstance(split, str) else "random",
            test_fraction=test_fraction,
            val_fraction=val_fraction if len(self.matrices) > 1 else 0,
            split_seed=split_seed,
            fill=fill,
        )
        self.fingerprint = None  # it serves to find files again
        if not isinstance(split, str):
            self.parts = given_parts(split, len(self.matrices))
            self.is_split_by_user = True

    def read(self) -> Collection:
        names = [str(index) for index in range(len(self.matrices))]
        lazy = isinstance(self.matrices, LazyStack)
        return Collection(self.matrices, names, "the given matrices", lazy=lazy)


def _indexable(matrices: Any) -> Any:
    refuse_non_arrays(matrices, "matrices")
    if hasattr(matrices, "shape") and getattr(matrices, "dtype", None) != "object":
        if len(shape := tuple(matrices.shape)) == 3:
            if is_scipy_sparse(matrices):
                return sparse_matrices(checked(matrices, "The stack"))
            return checked(matrices, "The stack") if is_in_memory(matrices) else LazyStack(matrices)
        fix = (
            "Reshape it, such as by A.reshape(-1, *A.shape[-2:])" if len(shape) > 3 else "Give a single matrix A as [A]"
        )
        raise InputError(f"{_EXPECTED}, not of shape {shape}. {fix}.")
    if isinstance(matrices, list | tuple):
        return matrices
    if is_dataset(matrices) and not isinstance(matrices, torch.utils.data.IterableDataset):
        if len(stack := LazyStack(matrices)) and not is_steady(stack):
            raise InputError("The Dataset gives another matrix each time it is read. Turn off its random transforms.")
        return stack
    if isinstance(matrices, bytes) or not isinstance(matrices, Iterable):
        raise InputError(f"{_EXPECTED}, not {type(matrices).__name__}. To train on files, use `lsketch train`.")
    return [own_copy(item, index) for index, item in enumerate(matrices)]


def is_steady(stack: LazyStack) -> bool:
    """Each matrix's norm and optimum are found once, so it must come back the same."""
    first, again = stack[0], stack[0]
    if isinstance(first, torch.Tensor) and first.layout == torch.strided:
        return torch.equal(first.nan_to_num(), again.nan_to_num())
    return not isinstance(first, np.ndarray) or first.tobytes() == again.tobytes()
