"""The user's own matrices, from files."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from lsketch.data.base import MatrixData
from lsketch.data.cache import Item, cached, of_one_shape
from lsketch.data.collection import Collection
from lsketch.data.readers.csv_matrix import read_csv_matrix
from lsketch.data.readers.folders import existing_path, list_files, short_names
from lsketch.data.readers.mat import read_mat
from lsketch.data.readers.mtx import read_mtx
from lsketch.data.readers.npy import read_npy, read_npz
from lsketch.data.readers.pt import read_pt
from lsketch.errors import InputError

_SUFFIXES = frozenset({".csv", ".mat", ".mtx", ".npy", ".npz", ".pt", ".tsv"})
_FORMATS = "a 3-D .npy file, or a .npy, .npz, .mtx, .pt, .mat or CSV file or a folder of them"


class _SparseFound(Exception):
    """Stops the filling of the cache, which holds dense matrices only."""


@dataclass(eq=False, kw_only=True)
class MatrixFiles(MatrixData):
    """A 3-D .npy file, a matrix file, or a folder of .npy, .npz, .mtx, .pt, .mat or CSV files of one shape.

    Args:
        variable: Which array to read from a .npz, .mat or .pt file that holds several.
        stack_axis: The axis of a 3-D array that counts the matrices. Null means the first; a 3-D array in a .mat
            file needs it set.
        delimiter: The character between the cells of a CSV file: "tab" for a tab, " " for any white space. Null
            detects it.
        decimal: The decimal mark of a CSV file, "." or ",". Null detects it.
        header: Whether a CSV file's first row of numbers names the columns. Null detects it.
        index_column: Whether a CSV file's first column names the rows. Null detects it.
        encoding: The encoding of text files, such as cp1252. Null detects it.
    """

    kind: ClassVar[str] = "matrices"
    suffixes: ClassVar[frozenset[str]] = _SUFFIXES

    variable: str | None = None
    stack_axis: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    index_column: bool | None = None
    encoding: str | None = None

    def read(self) -> Collection:
        if self.path is None:
            raise InputError(f"No matrices were given. Give --data.path the path of {_FORMATS}.")
        if self.stack_axis is not None and not -3 <= self.stack_axis < 3:
            raise InputError(f"data.stack_axis is {self.stack_axis}; use 0, 1 or 2.")
        path = existing_path(self.path)
        files = list_files(path, _SUFFIXES)
        if path.is_dir():
            settings = {"kind": self.kind, "variable": self.variable, "axis": self.stack_axis, **self._csv_options()}
            try:
                return cached(files, settings, lambda _: self._dense_items(files), source=str(path))
            except _SparseFound:
                pass

        # One file is in memory or memory-mapped already. One sparse file in a folder makes the collection sparse.
        names, matrices = [], []
        for name, matrix, _ in of_one_shape(self._items(files)):
            names.append(name)
            matrices.append(_as_csr(matrix) if path.is_dir() else matrix)
        return Collection(matrices, names, str(path))

    def _dense_items(self, files: list[Path]) -> Iterator[Item]:
        for item in self._items(files):
            if scipy.sparse.issparse(item.matrix):
                raise _SparseFound
            yield item

    def _items(self, files: list[Path]) -> Iterator[Item]:
        for file, name in zip(files, short_names(files), strict=True):
            array = self._array(file)
            if array.ndim == 2:
                yield Item(name, array, file)
            elif array.ndim != 3:
                raise InputError(
                    f"{file} holds an array of shape {array.shape}. Save a matrix, or a 3-D stack of them."
                )
            elif self.stack_axis is None and file.suffix.lower() == ".mat":
                raise InputError(
                    f"{file} holds an array of shape {array.shape}. Set data.stack_axis to the axis that counts the "
                    "matrices: 2 for MATLAB's A(:, :, i), 0 for NumPy's A[i]."
                )
            else:
                for index, matrix in enumerate(np.moveaxis(array, self.stack_axis or 0, 0)):
                    yield Item(f"{name}-{index:05d}", matrix, file)

    def _array(self, file: Path) -> Any:
        match file.suffix.lower():
            case ".npy":
                return read_npy(file)
            case ".npz":
                return read_npz(file, self.variable)
            case ".mat":
                return read_mat(file, self.variable)
            case ".pt":
                return read_pt(file, self.variable)
            case ".mtx":
                return read_mtx(file, self.encoding)
            case ".csv" | ".tsv" | ".txt":
                return read_csv_matrix(file, **self._csv_options())
        raise InputError(f"{file} is not a kind of matrix file that lsketch reads. Set data.path to {_FORMATS}.")

    def _csv_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("delimiter", "decimal", "header", "index_column", "encoding")}


def _as_csr(matrix: Any) -> scipy.sparse.csr_array:
    if scipy.sparse.issparse(matrix):
        return matrix
    return scipy.sparse.csr_array(matrix.astype(np.result_type(matrix.dtype, np.float32)))
