"""Bands of hyperspectral cubes: the paper's Hyper dataset."""

from dataclasses import dataclass

from lsketch.data import samples
from lsketch.data.base import CachedData
from lsketch.formats.kinds.arrays import HyperReader
from lsketch.formats.kinds.base import BundledSample


@dataclass(eq=False, kw_only=True)
class HyperData(HyperReader, CachedData):
    """An ENVI, .mat, .npy, .npz, TIFF, HDF5, NetCDF or Zarr cube, or a folder of them.

    Without a path, the bundled Indian Pines bands. It takes the options of `HyperReader` and of `MatrixData`.
    """

    sample = BundledSample(samples.CUBE, samples.CUBE_SOURCE)
