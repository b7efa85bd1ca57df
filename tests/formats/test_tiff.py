"""TIFF movies and other pictures whose depth or orientation is easily lost."""

import av
import numpy as np
import pytest
import tifffile
from PIL import Image

from lsketch.data.hyper import HyperData
from lsketch.data.matrices import MatrixFiles
from lsketch.data.video import VideoData
from lsketch.errors import InputError
from lsketch.formats.kinds.choice import kinds_that_read
from lsketch.formats.tiff import open_pages
from lsketch.formats.tiff_stack import labelled_pages
from tests.tiny_files import drifting_frames, drifting_matrices, write_envi, write_video, writes_rotations

FLOATS = drifting_matrices(10, 12, 8)
WORDS = np.uint16(60_000 * FLOATS)


def pictures(path, **options):
    found = VideoData(path=str(path), **options).read().matrices
    return np.stack([matrix.T.reshape(matrix.shape[1], -1, 3) for matrix in found])


MOVIES = {
    "imagej": (WORDS, {"imagej": True, "truncate": True}),
    "float64": (FLOATS, {}),
    "planar": (WORDS, {"photometric": "minisblack", "planarconfig": "separate"}),
    "big-endian": (np.int32(-1000 * FLOATS), {"byteorder": ">"}),
    "big-endian words": (WORDS, {"byteorder": ">", "bigtiff": True}),
    "predictor": (np.float32(FLOATS), {"compression": "zlib", "predictor": True}),
    "lzw": (np.uint8(255 * FLOATS), {"compression": "lzw"}),
}


@pytest.mark.parametrize("name", MOVIES)
def test_a_movie_gives_every_frame_in_its_own_type_as_any_kind(name, tmp_path):
    (frames, options), path = MOVIES[name], tmp_path / "movie.tif"
    tifffile.imwrite(path, frames, **options)
    for kind in (MatrixFiles, HyperData):
        np.testing.assert_array_equal(np.stack(kind(path=str(path)).read().matrices), frames, strict=True)
    np.testing.assert_array_equal(pictures(path), np.stack([frames] * 3, axis=3), strict=True)
    assert pictures(path, width=4).mean() == pytest.approx(frames.mean(), rel=0.03)
    assert (kinds_that_read(path)[0], kinds_that_read(path, (24, 12))[0]) == ("matrices", "video")


@pytest.mark.parametrize("planar", ["contig", "separate"])
def test_colour_is_video_however_it_is_stored(planar, tmp_path):
    frames, path = drifting_frames(10), tmp_path / "colour.tif"
    tifffile.imwrite(
        path, frames if planar == "contig" else np.moveaxis(frames, 3, 1), photometric="rgb", planarconfig=planar
    )
    np.testing.assert_array_equal(pictures(path), frames)
    assert kinds_that_read(path)[0] == "video"
    with pytest.raises(InputError, match="data.kind to video"):
        MatrixFiles(path=str(path)).read()


@pytest.mark.parametrize("mode", ["P", "CMYK", "1", "LA", "RGBA"])
def test_other_colour_models_read_as_pillow_shows_them(mode, tmp_path):
    (image := Image.fromarray(drifting_frames(1)[0]).convert(mode)).save(tmp_path / "a.tif")
    np.testing.assert_allclose(pictures(tmp_path / "a.tif")[0], np.asarray(image.convert("RGB"), int), atol=1)


@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
def test_an_orientation_is_applied_under_any_compression_and_kind(compression, tmp_path):
    stored, path = np.arange(96, dtype=np.uint8).reshape(12, 8), tmp_path / "turned.tif"
    tifffile.imwrite(path, stored, compression=compression, extratags=[(274, "H", 1, 6)])
    for found in (pictures(path)[0, ..., 0], *(kind(path=str(path)).read()[0] for kind in (MatrixFiles, HyperData))):
        np.testing.assert_array_equal(found, np.rot90(stored, -1))


@pytest.mark.parametrize("content", [b"P6 2 2 65535\n" + b"\x03\xe8" * 12, b"P3 2 2 65535\n" + b"1000 " * 12])
def test_a_deep_ppm_keeps_its_16_bits(content, tmp_path):
    (tmp_path / "deep.ppm").write_bytes(content)
    np.testing.assert_array_equal(pictures(tmp_path / "deep.ppm"), np.full((1, 2, 2, 3), 1000, np.uint16), strict=True)


@writes_rotations
@pytest.mark.parametrize("turns", [0, 1])
@pytest.mark.parametrize("axis", [1, 2])
def test_a_display_matrix_that_mirrors_is_obeyed(axis, turns, tmp_path):
    plain = write_video(tmp_path / "plain.mp4", frames=2)
    with av.open(str(plain)) as source, av.open(str(tmp_path / "mirrored.mp4"), "w") as target:
        stream = target.add_stream_from_template(source.streams.video[0])
        stream.set_display_rotation(90 * turns, hflip=axis == 2, vflip=axis == 1)
        for packet in source.demux():
            if packet.size:
                packet.stream = stream
                target.mux(packet)
    expected = np.flip(np.rot90(pictures(plain), turns, axes=(1, 2)), axis)
    np.testing.assert_array_equal(pictures(tmp_path / "mirrored.mp4"), expected)


def test_a_change_of_size_names_the_frame_and_a_limit_on_frames_is_noted(tmp_path):
    parts = [write_video(tmp_path / f"{width}.ts", frames=3, width=width).read_bytes() for width in (32, 48)]
    (tmp_path / "both.ts").write_bytes(b"".join(parts))
    with pytest.raises(InputError, match=r"both-frame0000[23].*48×24.*32×24.*data.width"):
        VideoData(path=str(tmp_path / "both.ts")).read()
    assert "data.max_frames" in VideoData(path=str(write_video(tmp_path / "a.mkv")), max_frames=2).read().notes[0]


@pytest.mark.parametrize("kind", [HyperData, MatrixFiles, VideoData])
def test_a_declared_no_data_value_is_missing(kind, tmp_path):
    values = np.float32(FLOATS[:2])
    values[1, 0, :2] = -9999
    tifffile.imwrite(path := str(tmp_path / "nodata.tif"), values, extratags=[(42113, "s", 0, "-9999")])
    with pytest.raises(InputError, match=f"has {6 if kind is VideoData else 2} missing entries.*data.fill"):
        _ = kind(path=path).examples
    assert kind(path=path, fill="mean").collection[1].mean() == pytest.approx(values[1][values[1] >= 0].mean())


def test_envis_ignore_value_is_missing_too(tmp_path):
    header = write_envi(tmp_path)
    header.write_text(header.read_text() + "data ignore value = 4000\n")
    with pytest.raises(InputError, match="has 1 missing entries"):
        _ = HyperData(path=str(header)).examples


def test_several_stacks_that_describe_only_their_first_page_are_read_whole(tmp_path):
    with tifffile.TiffWriter(tmp_path / "two.tif") as file:
        for part in (WORDS[:5], WORDS[5:]):
            file.write(part, truncate=True, photometric="minisblack")
    np.testing.assert_array_equal(MatrixFiles(path=str(tmp_path / "two.tif")).read().matrices, WORDS)


@pytest.mark.parametrize("unpack", [False, True])
def test_gdals_scale_and_offset_are_applied_unless_the_stored_values_are_asked_for(unpack, tmp_path):
    items = '<Item name="SCALE" sample="1" role="scale">0.5</Item><Item name="OFFSET" sample="0" role="offset">7</Item>'
    options = {"photometric": "minisblack", "planarconfig": "separate"}
    tag = 42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>"
    tifffile.imwrite(path := tmp_path / "a.tif", WORDS[:2], extratags=[tag], **options)
    with open_pages(path, notes := []) as pages:
        values = labelled_pages(path, pages, None, notes, unpack).array.values
    expected = np.float32([WORDS[0] + 7.0, WORDS[1] / 2]) if unpack else WORDS[:2]
    np.testing.assert_array_equal(values, expected, strict=True)
    assert len(notes) == (not unpack)
