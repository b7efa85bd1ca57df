"""Blocks of values as one array that is read at will: a mapped file, which has no name and ends with the process."""

import itertools
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from lsketch.data.cache import cache_folder, private_cache_folder
from lsketch.errors import LsketchError, WriteError

_COPIED_ENTRIES = 1 << 22


def spooled(blocks: Iterator[Any]) -> np.ndarray | list[Any]:
    """The blocks joined along their first axis, in a type that holds them all. A single one is not copied.

    Where any is sparse, the result is a list of blocks.
    """
    head = list(itertools.islice(blocks, 2))
    if not all(isinstance(block, np.ndarray) for block in head):
        return [*head, *blocks]
    if len(head) < 2:
        return head[0] if head else []
    dtype = np.result_type(*head).newbyteorder("=")
    shape = head[0].shape[1:]
    try:
        with tempfile.TemporaryFile(dir=private_cache_folder()) as stream:
            misfit = []
            for block in itertools.chain((head.pop(0) for _ in range(2)), blocks):
                if not (isinstance(block, np.ndarray) and np.can_cast(block.dtype, dtype)):
                    misfit = [block]
                    break
                stream.writelines(np.ascontiguousarray(part, dtype).view(np.uint8).data for part in _parts(block))
            stream.flush()
            written = np.memmap(stream, dtype, "r").reshape(-1, *shape)
    except LsketchError:  # of the input, though it may be an OSError too
        raise
    except OSError as error:
        fix = "Free some space, or set the environment variable LSKETCH_CACHE to a folder on another disk."
        raise WriteError(f"Could not unpack the input into {cache_folder()}: {error.strerror}. {fix}") from error
    if not misfit:
        return written
    if not isinstance(misfit[0], np.ndarray):
        return [written, *misfit, *blocks]
    wider = np.result_type(dtype, misfit[0].dtype)
    return spooled(itertools.chain((part.astype(wider) for part in _parts(written)), misfit, blocks))


def _parts(block: np.ndarray) -> Iterator[np.ndarray]:
    length = max(_COPIED_ENTRIES // block[0].size, 1)
    return (block[start : start + length] for start in range(0, len(block), length))
