import os
import stat
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

from lsketch.data import cache
from lsketch.data.cache import cache_folder, cached
from lsketch.errors import InputError, WriteError

MATRICES = [np.arange(15, dtype=">u2").reshape(3, 5).T, np.linspace(0, 1, 15).reshape(5, 3)]


class Source:
    def __init__(self, folder):
        self.file = folder / "source.bin"
        self.file.write_bytes(b"one")
        self.decoded = 0

    def decode(self, notes):
        self.decoded += 1
        yield from ((str(index), matrix) for index, matrix in enumerate(MATRICES))
        notes.append("cut off")

    def read(self, **settings):
        collection = cached([self.file], settings, self.decode, source="test")
        np.testing.assert_array_equal(collection.matrices, MATRICES)
        assert (collection.names, collection.notes) == (["0", "1"], ["cut off"])
        return collection


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("LSKETCH_CACHE", str(tmp_path / "cache"))
    return Source(tmp_path)


def test_matrices_keep_their_dtype_and_become_native_and_contiguous(source):
    matrices = source.read().matrices
    assert [matrix.dtype for matrix in matrices] == [np.uint16, np.float64]
    assert all(matrix.flags.c_contiguous and matrix.flags.aligned and not matrix.flags.writeable for matrix in matrices)


def test_only_new_content_or_settings_decode_again(source):
    source.read()
    source.file.touch()
    source.read()
    assert source.decoded == 1
    source.read(width=3)
    source.file.write_bytes(b"two")
    source.read()
    assert source.decoded == 3


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-5], lambda data: b"\xff" + data[1:], lambda data: bytes(12)]
)
def test_a_damaged_entry_is_rebuilt(source, damage):
    source.read()
    (entry,) = cache_folder().glob("*.matrices")
    entry.write_bytes(damage(entry.read_bytes()))
    source.read()
    assert source.decoded == 2


def test_simultaneous_readers_decode_once(source):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: source.read(), range(4)))
    assert source.decoded == 1


def test_a_failed_decode_leaves_no_entry(source):
    def fail(notes):
        yield from source.decode(notes)
        raise InputError("damaged")

    with pytest.raises(InputError, match="damaged"):
        cached([source.file], {}, fail, source="test")
    assert [file for file in cache_folder().iterdir() if file.suffix != ".lock"] == []


def test_an_unwritable_cache_names_its_variable(source, monkeypatch):
    monkeypatch.setenv("LSKETCH_CACHE", str(source.file / "below-a-file"))
    with pytest.raises(WriteError, match="LSKETCH_CACHE"):
        source.read()


def test_the_folder_follows_the_environment(tmp_path, monkeypatch):
    monkeypatch.delenv("LSKETCH_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == tmp_path / "lsketch"
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache_folder() == tmp_path / ".cache" / "lsketch"


def test_a_new_version_decodes_again(source, monkeypatch):
    source.read()
    monkeypatch.setattr(cache, "_VERSION", cache._VERSION + 1)
    source.read()
    assert source.decoded == 2


def modes(folder):
    return {stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()}, stat.S_IMODE(folder.stat().st_mode)


def test_the_cache_is_private_also_where_an_earlier_release_made_it(source):
    source.read()
    assert modes(cache_folder()) == ({0o600}, 0o700)
    cache_folder().chmod(0o755)
    for file in cache_folder().iterdir():
        file.chmod(0o644)
    source.read(width=3)
    assert modes(cache_folder()) == ({0o600}, 0o700)


def test_a_folder_with_other_files_keeps_them_and_its_mode(source, monkeypatch):
    monkeypatch.setenv("LSKETCH_CACHE_GB", "0")
    cache_folder().mkdir()
    cache_folder().chmod(0o755)
    (other := cache_folder() / "mine.matrices").touch()
    other.chmod(0o644)
    source.read()
    assert modes(cache_folder()) == ({0o600, 0o644}, 0o755)


def test_the_entries_last_used_stay_within_the_bound_and_an_evicted_one_can_still_be_read(source, monkeypatch):
    first = source.read(width=1)
    (entry,) = cache_folder().glob("*.matrices")
    monkeypatch.setenv("LSKETCH_CACHE_GB", str(2.5 * entry.stat().st_size / 1e9))
    for width in (2, 1, 3, 1, 4, 5):
        for file in cache_folder().iterdir():  # the clock may tick too slowly to order them
            os.utime(file, (file.stat().st_mtime - 1,) * 2)
        source.read(width=width)
    assert source.decoded == 5
    assert len(list(cache_folder().glob("*.matrices"))) == 2
    assert not entry.exists()
    np.testing.assert_array_equal(first.matrices, MATRICES)


def test_an_entry_long_unused_and_a_killed_decode_go(source):
    source.read(width=1)
    (entry,) = cache_folder().glob("*.matrices")
    os.utime(entry, (0, 0))
    entry.with_name(f".{entry.name}.0123abcd.partial").touch()
    source.read(width=2)
    assert not list(cache_folder().glob(f"*{entry.stem}*"))


def test_an_entry_above_the_bound_ends_with_the_process(source, monkeypatch):
    monkeypatch.setenv("LSKETCH_CACHE_GB", "0")
    with mock.patch("atexit.register") as register:
        source.read()
    evict, *arguments = register.call_args.args
    evict(*arguments)
    assert list(cache_folder().iterdir()) == []
    monkeypatch.setenv("LSKETCH_CACHE_GB", "lots")
    with pytest.raises(InputError, match="LSKETCH_CACHE_GB"):
        source.read()
