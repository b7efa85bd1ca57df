"""Arrays that stay in their file, and the walk through an array's matrices."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.errors import InputError
from lsketch.formats.failures import reading
from lsketch.formats.limits import check_shape
from lsketch.formats.variables import choose_variable, listing
from lsketch.operators.declared import Axis
from lsketch.operators.foreign import is_scipy_sparse, sparse_matrices

_BLOCK_ENTRIES = 1 << 25  # read at once, so that a chunk which spans many matrices is not unpacked for each
_DWARFED = 100  # an array this many times smaller than another is no rival to it


@dataclass
class StoredArray:
    """`read(index)` gives the unpacked values, with NaN for no data.

    Attributes:
        chunks: the shape of the pieces that it is stored in.
        counting: the axes that the format itself takes to count matrices, slowest first.
        dimensions: the axes' names, where it has them.
        time: the axis that a name or a coordinate marks as time, which `counting` need not follow.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    read: Callable[[tuple[Any, ...]], np.ndarray]
    chunks: Sequence[int] | None = None
    counting: Sequence[int] | None = None
    dimensions: Sequence[Any] = ()
    time: Axis | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        with reading(self.path, f"the array {self.name!r}"):
            return self.read(index)


def passed_over_time(array: Any, axes: Sequence[int], option: str) -> list[str]:
    """A note if `axes` count the matrices, and so split the array along something other than its time."""
    time = getattr(array, "time", None)
    if time is None or time.number in axes or all(array.shape[axis] == 1 for axis in axes):
        return []
    wanted = time.number if len(axes) == 1 else [time.number, *sorted(axes, key=array.shape.__getitem__)[:-1]]
    return [
        f"Split {array.path.name} along axis {max(axes, key=array.shape.__getitem__)}, but its time is axis "
        f"{time.number}, {time.name!r}. For a matrix at each time, set data.{option} to {wanted}."
    ]


def time_axis(dimensions: Sequence[Any]) -> list[int] | None:
    """The axis that counts matrices by default. Checkpoints rely on these very names, so others only get a note."""
    found = [axis for axis, name in enumerate(dimensions) if str(name).lower() in ("time", "t", "valid_time", "frame")]
    return found if len(found) == 1 else None


def matrices_of(array: Any, axes: Sequence[int]) -> Iterator[Any]:
    """The matrices of a NumPy, sparse or stored array, where `axes` count them, the last fastest. Two axes remain."""
    if not axes:
        if isinstance(array, StoredArray):
            check_shape(array.path, array.shape)
        yield array[(slice(None),) * 2] if isinstance(array, StoredArray) else array
        return
    if is_scipy_sparse(array):
        yield from sparse_matrices(array, *axes)
        return
    *outer, last = axes
    step = 1
    entries = math.prod(side for axis, side in enumerate(array.shape) if axis not in axes)
    if isinstance(array, StoredArray):
        check_shape(array.path, array.shape, entries)
        wanted = array.chunks[last] if array.chunks else array.shape[last] if last == array.ndim - 1 else 1
        step = max(min(wanted, _BLOCK_ENTRIES // entries), 1)
    index: list[Any] = [slice(None)] * array.ndim
    for place in np.ndindex(*(array.shape[axis] for axis in outer)):
        for axis, at in zip(outer, place, strict=True):
            index[axis] = at
        for start in range(0, array.shape[last], step):
            index[last] = slice(start, start + step)
            yield from np.moveaxis(array[tuple(index)], last - sum(axis < last for axis in outer), 0)


def choose_large(
    path: Path,
    shapes: Mapping[str, tuple[int, ...] | None],
    attributes: Sequence[Mapping[str, Any]],
    variable: str | None,
    notes: list[str],
) -> str:
    """`choose_variable`, among the arrays that are neither coordinates of another nor dwarfed by another."""
    if variable is not None:
        wanted = variable.strip("/")
        matches = [name for name, shape in shapes.items() if shape is not None and name.endswith(f"/{wanted}")]
        if wanted in shapes or not matches:
            return choose_variable(path, shapes, wanted)
        if len(matches) > 1:
            raise InputError(
                f"data.variable is {variable!r}, and {path} has {len(matches)} arrays of that name: "
                f"{listing({name: shapes[name] for name in matches})}. Give the whole name of one."
            )
        return matches[0]
    pointers = (each.get(key, "") for each in attributes for key in ("coordinates", "bounds"))
    coordinates = {
        name for text in pointers for name in (text.decode() if isinstance(text, bytes) else str(text)).split()
    }
    matrices = {name: shape for name, shape in shapes.items() if shape and sum(side > 1 for side in shape) >= 2}
    found = {name: shape for name, shape in matrices.items() if name.rpartition("/")[2] not in coordinates}
    if found:
        largest = max(found.values(), key=math.prod)
        is_stack = sum(side > 1 for side in largest) > 2
        found = {
            name: shape
            for name, shape in found.items()
            if _DWARFED * math.prod(shape) > math.prod(largest)
            and not (is_stack and sum(side > 1 for side in shape) == 2 and 2 * math.prod(shape) <= math.prod(largest))
        }
    chosen = choose_variable(path, found or shapes, None)
    if len(matrices) > 1:
        notes.append(
            f"Read {chosen!r} of {path.name}, and not its {len(matrices) - 1} smaller array(s) (data.variable)."
        )
    return chosen
