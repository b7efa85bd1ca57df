import struct

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from lsketch.data.hyper import HyperData
from lsketch.errors import InputError
from tests.tiny_files import drifting_cube, write_envi

pytestmark = pytest.mark.filterwarnings("error")

CUBE = drifting_cube()
BANDS = CUBE.transpose(2, 0, 1)


def assert_reads_the_cube(path, **options):
    cube = HyperData(path=str(path), **options).read()
    np.testing.assert_array_equal(np.stack(cube.matrices), BANDS, strict=True)
    assert (cube.channels, cube.notes, len(set(cube.names))) == (1, [], len(BANDS))


def assert_refused(path, message, **options):
    with pytest.raises(InputError, match=message):
        HyperData(path=str(path), **options).read()


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("uint16")


def save_pages(path, **options):
    first, *rest = (Image.fromarray(band) for band in BANDS)
    first.save(path, save_all=True, append_images=rest, **options)


@pytest.mark.parametrize("byte_order", [0, 1])
@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_every_envi_layout_gives_the_same_bands(tmp_path, interleave, byte_order):
    header = write_envi(tmp_path, interleave=interleave, byte_order=byte_order, offset=7)
    for path in (header, header.with_suffix(".img"), tmp_path):
        assert_reads_the_cube(path)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_envi_headers_as_instruments_write_them(tmp_path, encoding):
    header = write_envi(tmp_path)
    text = header.read_text().replace("byte order = 0", "; a comment\nWavelength Units = µm").replace("bil", "BIL")
    header.write_text(text, encoding=encoding, newline="\r\n")
    assert_reads_the_cube(header)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lines = 32", "lines = 33", "cut off"),
        ("lines = 32", "lines = 99999999999", "limit"),
        ("lines = 32", "", "lines"),
        ("bil", "tiled", "interleave"),
        ("type = 12", "type = 6", "cut off"),
    ],
)
def test_a_wrong_envi_header_is_refused(tmp_path, old, new, message):
    header = write_envi(tmp_path)
    header.write_text(header.read_text().replace(old, new))
    assert_refused(header, message)


WRITERS = {
    "cube.npy": lambda path: np.save(path, CUBE),
    "cube.npz": lambda path: np.savez_compressed(path, cube=CUBE, wavelengths=np.arange(12)),
    "cube.mat": lambda path: scipy.io.savemat(path, {"cube": CUBE, "wavelengths": np.arange(12), "by": "us"}),
    "v73.mat": lambda path: save_v73(path, cube=CUBE),
    "pages.tif": lambda path: tifffile.imwrite(path, BANDS),
    "imagej.tif": lambda path: tifffile.imwrite(path, BANDS, imagej=True, truncate=True),
    "pixel.tif": lambda path: tifffile.imwrite(path, CUBE, photometric="minisblack", planarconfig="contig"),
    "planes.tif": lambda path: tifffile.imwrite(path, BANDS, photometric="minisblack", planarconfig="separate"),
    "lzw.tif": lambda path: save_pages(path, compression="tiff_lzw"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_bands_and_is_refused_when_cut_off(tmp_path, caplog, name):
    path = tmp_path / name
    WRITERS[name](path)
    assert_reads_the_cube(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert_refused(path, name)
    assert not caplog.records


def test_band_axis_overrides_the_default(tmp_path):
    np.save(tmp_path / "cube.npy", BANDS)
    tifffile.imwrite(tmp_path / "cube.tif", CUBE)
    assert_reads_the_cube(tmp_path / "cube.npy", band_axis=0)
    assert_reads_the_cube(tmp_path / "cube.tif", band_axis=2)
    assert_refused(tmp_path / "cube.npy", "data.band_axis", band_axis=3)


@pytest.mark.parametrize("save", [save_v73, lambda path, **arrays: scipy.io.savemat(path, arrays)])
def test_several_arrays_are_listed_not_guessed_at(tmp_path, save):
    save(tmp_path / "scene.mat", cube=CUBE, truth=BANDS[0])
    assert_refused(tmp_path / "scene.mat", r"'cube' \(32×24×12\), 'truth' \(32×24\).*data.variable")
    assert_refused(tmp_path / "scene.mat", "'typo'.*'cube'", variable="typo")
    assert_reads_the_cube(tmp_path / "scene.mat", variable="cube")


def test_bands_by_pixels_needs_the_image_shape(tmp_path):
    scipy.io.savemat(tmp_path / "flat.mat", {"Y": CUBE.reshape(-1, 12, order="F").T})
    np.save(tmp_path / "flat.npy", CUBE.reshape(-1, 12))
    for name in ("flat.mat", "flat.npy"):
        assert_refused(tmp_path / name, "data.image_shape")
        assert_refused(tmp_path / name, "25 pixels", image_shape=[5, 5])
        assert_reads_the_cube(tmp_path / name, image_shape=[32, 24])


def test_absurd_tiff_and_mat_sizes_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "huge.tif", BANDS[0], metadata=None)
    with tifffile.TiffFile(tmp_path / "huge.tif", mode="r+") as tiff:
        tiff.pages[0].tags["ImageWidth"].overwrite(2**30)
    with h5py.File(tmp_path / "huge73.mat", "w") as file:
        file.create_dataset("cube", (1000, 1000, 1000), "f8", chunks=(10, 10, 10))
    scipy.io.savemat(tmp_path / "huge.mat", {"cube": CUBE})
    content = (tmp_path / "huge.mat").read_bytes()
    (tmp_path / "huge.mat").write_bytes(content.replace(struct.pack("3i", *CUBE.shape), struct.pack("i", 10**6) * 3))
    for name in ("huge.tif", "huge73.mat", "huge.mat"):
        assert_refused(tmp_path / name, "limit|header is wrong")
