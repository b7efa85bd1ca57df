"""Opening a file's bytes, which are unpacked as they are read if it is compressed with gzip, bzip2 or xz."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from lsketch.errors import InputError
from lsketch.formats.failures import FREE_TEXT_BYTES, MAX_TEXT_RATIO

_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open, rb"\xfd7zXZ": lzma.open}


def opener_of(path: Path) -> Any:
    """The function that unpacks the file, by its first bytes; None if it is not compressed."""
    with open(path, "rb") as stream:
        head = stream.read(10)
    return next((opener for mark, opener in _OPENERS.items() if re.match(mark, head)), None)


@dataclass(eq=False)
class _Limited(io.RawIOBase):
    path: Path
    packed: IO[bytes]
    unpacked: Any
    count: int = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            size = self.unpacked.readinto(buffer)
        except (EOFError, gzip.BadGzipFile, lzma.LZMAError) as error:
            raise InputError(f"{self.path} is cut off or damaged ({error}). Copy or download it again.") from error
        self.count += size
        if self.count > max(FREE_TEXT_BYTES, MAX_TEXT_RATIO * self.packed.tell()):
            raise InputError(
                f"{self.path} unpacks to over {FREE_TEXT_BYTES >> 20} MiB and past the limit of {MAX_TEXT_RATIO} times "
                "its size. If you trust it, unpack it yourself."
            )
        return size


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    opener = opener_of(path)
    with open(path, "rb") as stream:
        if opener is None:
            yield stream
            return
        with opener(stream) as unpacked, io.BufferedReader(_Limited(path, stream, unpacked), 1 << 18) as limited:
            yield limited


def chunks(path: Path, size: int) -> Iterator[bytes]:
    with open_bytes(path) as stream:
        while chunk := stream.read(size):
            yield chunk
