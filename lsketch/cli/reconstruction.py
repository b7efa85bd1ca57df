"""--reconstruct: the low-rank data as one file, in the input's own axes and units."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.sparse

from lsketch.cli.locks import locked_file
from lsketch.cli.options import Parser
from lsketch.cli.result_folder import ResultFolder
from lsketch.cli.solutions import Approximations
from lsketch.errors import InputError
from lsketch.formats.folders import is_zarr
from lsketch.formats.kinds.base import Reader
from lsketch.formats.writers.blocks import Samples
from lsketch.formats.writers.choice import check_layout, check_suffix, write_array
from lsketch.formats.writers.layout import Layout
from lsketch.formats.writers.origin import layout_of, plain_layout
from lsketch.operators.foreign import in_memory
from lsketch.operators.missing import count_missing
from lsketch.operators.packing import without
from lsketch.progress import progress_bar

_MOST_SPARSE_ENTRIES = 1 << 27


def declare_outputs(parser: Parser) -> None:
    parser.add_argument("--out", help="Folder for the results.")
    parser.add_argument(
        "--reconstruct",
        type=str | None,
        help="Also write the low-rank data to this .npy, .tif, .nc, .h5 or .mp4 file, in the input's axes and units.",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="Replace earlier results and that file, once the new ones are whole."
    )


class Reconstruction:
    """Making one changes nothing, and refuses a file that may not or cannot be written.

    Attributes:
        when_whole: called once the file is written, just before it takes its name.
    """

    def __init__(self, given: str, reader: Reader, inputs: Sequence[Path], out: ResultFolder, overwrite: bool) -> None:
        self.path = Path(given).expanduser()
        self._reader = reader
        self._overwrite = overwrite
        self.when_whole: Callable[[], None] = lambda: None
        self._refuse_input(inputs)
        check_suffix(self.path)
        if out.uses(self.path) or self.path.is_dir():
            raise InputError(f"--reconstruct {self.path} is a folder, or one of the results. Choose another name.")
        self._refuse_existing()
        folder = next(parent for parent in self.path.absolute().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
            raise InputError(f"{folder} is no folder that you can write to. Choose another --reconstruct.")

    @classmethod
    def if_asked(cls, config: dict[str, Any], reader: Reader, inputs: Sequence[Path], out: ResultFolder) -> Self | None:
        given = config["reconstruct"]
        return None if given is None else cls(given, reader, inputs, out, config["overwrite"])

    def _refuse_existing(self) -> None:
        if os.path.lexists(self.path) and not self._overwrite:
            raise InputError(f"{self.path} exists. Add --overwrite to replace it, or choose another --reconstruct.")

    def _refuse_input(self, inputs: Sequence[Path]) -> None:
        if self.path.exists() and any(map(self.path.samefile, inputs)):
            raise InputError(f"--reconstruct {self.path} is the input, which is never replaced. Choose another name.")
        source = Path(str(self._reader.path)).expanduser().resolve()
        folder = self.path.parent.resolve()
        if folder == source or any(map(is_zarr, (folder, *folder.parents))):
            raise InputError(
                f"--reconstruct {self.path} is in the folder of the input, and would be read as part of it. "
                "Choose another folder."
            )

    def check_first(self, matrix: Any) -> None:
        if scipy.sparse.issparse(matrix) and math.prod(matrix.shape) > _MOST_SPARSE_ENTRIES:
            raise InputError(
                f"The reconstruction of a sparse {matrix.shape[0]}×{matrix.shape[1]} matrix is dense, and too large. "
                "Drop --reconstruct, and use the factors."
            )
        check_layout(self.path, plain_layout(self._reader, matrix, 1))

    def write_solutions(self, folder: Path, first: Any) -> None:
        """`first` is the input's first matrix."""
        approximations = Approximations(folder)
        layout = layout_of(self._reader, first, len(approximations))

        def samples() -> Iterator[np.ndarray]:
            return map(layout.upright, self._masked(iter(approximations)))

        self.write(layout, approximations.dtype(), samples)

    def _masked(self, approximations: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        if self._reader.fill is None:  # a gap has then been refused
            yield from approximations
            return
        for (name, original), approximation in zip(self._reader.decode([]), approximations, strict=True):
            yield with_gaps_of(in_memory(original, f"Matrix {name}"), approximation)

    def write(self, layout: Layout, dtype: np.dtype, samples: Samples) -> None:
        with locked_file(self.path), progress_bar("Writing", layout.count, "sample", show=True) as bar:

            def counted() -> Iterator[np.ndarray]:
                bar.reset()
                for sample in samples():
                    bar.update()
                    yield sample

            write_array(self.path, layout, dtype, counted, self._before_it_appears)
        print(f"Reconstruction: {self.path}, {'×'.join(map(str, layout.shape))}")

    def _before_it_appears(self) -> None:
        self._refuse_existing()  # another file can have taken the name since the command began
        self.when_whole()


def with_gaps_of(original: Any, approximation: np.ndarray) -> np.ndarray:
    if not count_missing(original):
        return approximation
    values = original.toarray() if scipy.sparse.issparse(original) else original
    return without(approximation, np.ma.filled(values != values, True))
