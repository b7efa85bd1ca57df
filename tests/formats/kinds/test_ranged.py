"""A range of matrices can be chosen in every kind of stack."""

import h5py
import numpy as np
import pytest
import tifffile

from lsketch.data.hyper import HyperData
from lsketch.data.matrices import MatrixFiles
from lsketch.data.video import VideoData
from lsketch.errors import InputError
from tests.commands import run
from tests.tiny_files import drifting_matrices, write_envi, write_matrix_folder, write_video


def write_stack(folder, name):
    stack = drifting_matrices()
    if name.endswith(".h5"):
        with h5py.File(folder / name, "w") as file:
            file["A"] = stack
    else:
        (np.save if name.endswith(".npy") else tifffile.imwrite)(folder / name, stack)
    return folder / name


INPUTS = {
    "npy": (MatrixFiles, lambda folder: write_stack(folder, "a.npy")),
    "tiff": (MatrixFiles, lambda folder: write_stack(folder, "a.tif")),
    "hdf5": (MatrixFiles, lambda folder: write_stack(folder, "a.h5")),
    "folder": (MatrixFiles, write_matrix_folder),
    "cube": (HyperData, write_envi),
    "video": (VideoData, lambda folder: write_video(folder / "a.mkv")),
}


@pytest.mark.parametrize("name", INPUTS)
def test_a_range_is_a_slice_of_the_whole(name, tmp_path):
    kind, write = INPUTS[name]
    path = str(write(tmp_path))
    whole, part = kind(path=path).read(), kind(path=path, start=2, stride=3, max_frames=2).read()
    np.testing.assert_array_equal(part.matrices, whole.matrices[2:6:3])
    assert part.names == whole.names[2:6:3]
    for start in (-1, len(whole)):
        with pytest.raises(InputError, match="data.start"):
            kind(path=path, start=start).read()


def test_the_commands_take_a_range(tmp_path):
    options = ["--data.start", 1, "--data.stride", 2, "--data.max_frames", 3, "--data.series", 0]
    assert run("stream", write_stack(tmp_path, "a.tif"), "--rank", 2, "--out", tmp_path / "out", *options) == 0
    assert len(list((tmp_path / "out").glob("*.npz"))) == 3
