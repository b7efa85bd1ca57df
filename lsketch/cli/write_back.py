"""--reconstruct and --residual: the low-rank data, and what it leaves out, in the input's own axes and units."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.cli.options import Parser
from lsketch.cli.result_folder import ResultFolder, locked_file
from lsketch.cli.solutions import Approximations
from lsketch.errors import InputError
from lsketch.formats.folders import is_zarr
from lsketch.formats.kinds.base import Reader
from lsketch.formats.labelled import Labelled, SampleSource
from lsketch.formats.writing import check_samples, check_suffix, write_array
from lsketch.operators.missing import without
from lsketch.progress import progress_bar

OPTIONS = {
    "reconstruct": "Also write the low-rank data, in the input's axes and units, to a .npy, .tif, .nc, .h5 or .mp4.",
    "residual": "Also write the input minus the low-rank data, such as a clip's foreground, to such a file.",
}
_MOST_SPARSE_ENTRIES = 1 << 27


class WriteBack:
    """Making one changes nothing, and refuses a file that may not or cannot be written.

    Attributes:
        paths: of the files that are asked for, by their option.
        when_whole: called once a file is written, just before it takes its name.
    """

    def __init__(
        self, config: dict[str, Any], reader: Reader, inputs: Sequence[Path], out: ResultFolder, overwrite: bool
    ) -> None:
        self.paths = {option: Path(config[option]).expanduser() for option in OPTIONS if config[option] is not None}
        self._reader = reader
        self._overwrite = overwrite
        self.when_whole: Callable[[], None] = lambda: None
        if len({path.resolve() for path in self.paths.values()}) < len(self.paths):
            raise InputError("--reconstruct and --residual name the same file. Give each its own.")
        for option, path in self.paths.items():
            self._refuse_input(option, inputs)
            check_suffix(path)
            if out.uses(path) or path.is_dir():
                raise InputError(f"--{option} {path} is a folder, or one of the results. Choose another name.")
            self._refuse_existing(option)
            folder = next(parent for parent in path.absolute().parents if parent.exists())
            if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
                raise InputError(f"{folder} is no folder that you can write to. Choose another --{option}.")

    @staticmethod
    def declare(parser: Parser) -> None:
        for option, about in OPTIONS.items():
            parser.add_argument(f"--{option}", type=str | None, help=about)

    def _refuse_existing(self, option: str) -> None:
        if os.path.lexists(path := self.paths[option]) and not self._overwrite:
            raise InputError(f"{path} exists. Add --overwrite to replace it, or choose another --{option}.")

    def _refuse_input(self, option: str, inputs: Sequence[Path]) -> None:
        path = self.paths[option]
        if path.exists() and any(map(path.samefile, inputs)):
            raise InputError(f"--{option} {path} is the input, which is never replaced. Choose another name.")
        folder = path.parent.resolve()
        is_in_store = any(map(is_zarr, (folder, *folder.parents)))
        if is_in_store or folder == Path(str(self._reader.path)).expanduser().resolve():
            raise InputError(
                f"--{option} {path} is in the folder of the input, and would be read as part of it. Choose another one."
            )

    def check(self, labels: Labelled, is_sparse: bool = False) -> None:
        for option, path in self.paths.items():
            if is_sparse and math.prod(labels.shape) > _MOST_SPARSE_ENTRIES:
                size = "×".join(map(str, labels.shape))
                raise InputError(f"A sparse {size} matrix would be dense, and too large. Drop --{option}.")
            check_samples(path, labels)

    def write_solutions(self, folder: Path, labels: Labelled, matrices: Sequence[Any] | None = None) -> None:
        """The input's `matrices`, unfilled, are decoded again if they are needed and not given."""
        solved = Approximations(folder)
        reader = self._reader

        def originals() -> Iterator[Any]:
            decoded = matrices if matrices is not None else (A for _, A in reader.named(reader.blocks([])))
            return map(reader.upright, decoded)

        self.write(labels, solved.dtype(), lambda: map(reader.upright, solved), originals)

    def write(self, labels: Labelled, dtype: np.dtype, approximations: SampleSource, originals: SampleSource) -> None:
        """Each file is written from a read of its own."""
        labels = replace(labels, dataset=labels.dataset.copy())  # its attributes will change

        def samples(option: str, bar: Any) -> Iterator[np.ndarray]:
            bar.reset()
            is_compared = option == "residual" or self._reader.fill is not None  # or a gap has been refused
            compared: Iterator[Any] = originals() if is_compared else repeat(None)
            for approximation, original in zip(approximations(), compared, strict=False):
                bar.update()
                original = original.toarray().reshape(labels.shape) if hasattr(original, "toarray") else original
                if option == "residual":
                    residual = original - approximation
                    yield np.abs(residual) if self.paths[option].suffix.lower() == ".mp4" else residual
                else:
                    yield without(approximation, is_compared and original != original)

        for option, path in self.paths.items():
            if option == "residual":
                attributes = labels.dataset[labels.name].attrs
                name = attributes.pop("standard_name", labels.name)
                attributes["long_name"] = f"residual of {attributes.get('long_name', name)}"
            with locked_file(path, option), progress_bar("Writing", labels.count, "sample", show=True) as bar:
                write_array(path, labels, dtype, partial(samples, option, bar), partial(self._appearing, option))
            title = "Residual" if option == "residual" else "Reconstruction"
            print(f"{title}: {path}, {'×'.join(map(str, labels.array.shape))}")

    def _appearing(self, option: str) -> None:
        self._refuse_existing(option)  # another file can have taken the name since the command began
        self.when_whole()
