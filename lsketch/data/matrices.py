"""The user's own matrices, from files."""

from dataclasses import dataclass
from typing import Literal

from lsketch.data.base import CachedData
from lsketch.formats.kinds.arrays import MatrixReader


@dataclass(eq=False, kw_only=True)
class MatrixFiles(MatrixReader, CachedData):
    """Matrices of one shape in a .npy, .npz, .mtx, .pt, .mat, CSV, HDF5, NetCDF, Zarr, NIfTI or TIFF file, or a folder.

    It takes the options of `MatrixReader` and of `MatrixData`.
    """

    split: Literal["random", "ordered"] = "ordered"  # most stacks are in the order of time
