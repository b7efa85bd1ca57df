"""A .npy file, written by NumPy."""

from pathlib import Path

import numpy as np

from lsketch.formats.writers.blocks import Samples, store_mapped
from lsketch.formats.writers.layout import Layout


def write_npy(path: Path, layout: Layout, dtype: np.dtype, samples: Samples) -> None:
    store_mapped(path, np.lib.format.open_memmap(path, "w+", dtype, layout.shape), layout, samples)
