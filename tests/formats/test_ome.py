"""OME-TIFF: planes in the order that the metadata gives, in one file or several."""

import numpy as np
import pytest
import tifffile

from lsketch.data.hyper import HyperData
from lsketch.data.matrices import MatrixFiles
from lsketch.data.video import VideoData
from lsketch.errors import InputError
from lsketch.formats.ome import read_metadata

PLANES = np.arange(6, dtype=np.uint8)[:, None, None] + np.zeros((4, 5), np.uint8)
OPENING = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{}">'


def metadata(entries, own="a", order="XYCZT"):
    sizes = 'SizeX="5" SizeY="4" SizeC="2" SizeZ="1" SizeT="3"'
    pixels = f'<Pixels DimensionOrder="{order}" Type="uint8" {sizes}>{"".join(entries)}</Pixels>'
    return f"{OPENING.format(own)}<Image>{pixels}</Image></OME>"


def save(path, planes, description):
    tifffile.imwrite(path, planes, photometric="minisblack", description=description, metadata=None)


def numbers(path, kind=MatrixFiles, **options):
    return [int(matrix[0, 0]) for matrix in kind(path=str(path), **options).read().matrices]


@pytest.mark.parametrize("order", ["XYCZT", "XYTZC", "XYZTC"])
def test_planes_are_in_the_order_of_tifffile(order, tmp_path):
    places = enumerate([4, 0, 1, 5, 3, 2])
    entries = [f'<TiffData IFD="{page}" FirstT="{at // 2}" FirstC="{at % 2}"/>' for page, at in places]
    save(path := tmp_path / "a.ome.tif", PLANES, metadata(entries, order=order))
    for kind in (MatrixFiles, HyperData, VideoData):
        assert numbers(path, kind) == tifffile.imread(path)[..., 0, 0].ravel().tolist()


@pytest.mark.parametrize("has_companion", [False, True])
def test_a_set_of_files_is_read_once_from_its_folder_or_from_any_member(has_companion, tmp_path):
    entry = '<TiffData IFD="{0}" FirstT="{0}" FirstC="{1}"><UUID FileName="{2}.ome.tif">{2}</UUID></TiffData>'
    entries = [entry.format(time, channel, name) for time in range(3) for channel, name in enumerate("ba")]
    if has_companion:
        (tmp_path / "set.companion.ome").write_text(metadata(entries, "set"))

    def save_member(name, planes):
        pointer = f'{OPENING.format(name)}<BinaryOnly MetadataFile="set.companion.ome"/></OME>'
        save(tmp_path / f"{name}.ome.tif", planes, pointer if has_companion else metadata(entries, name))

    save_member("b", PLANES[::2])
    save_member("a", PLANES[1::2])
    for path in (tmp_path, tmp_path / "a.ome.tif", tmp_path / "b.ome.tif"):
        assert numbers(path) == [0, 1, 2, 3, 4, 5]
    save_member("b", PLANES[::2] + 10)
    assert numbers(tmp_path / "a.ome.tif") == [10, 1, 12, 3, 14, 5]
    (tmp_path / "b.ome.tif").unlink()
    assert "Left out 3 plane(s)" in MatrixFiles(path=str(tmp_path / "a.ome.tif")).read().notes[-1]


def test_several_images_get_a_note_and_can_be_chosen(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        for name, planes in (("left", PLANES[:2]), ("right", PLANES[2:])):
            file.write(planes, photometric="minisblack", metadata={"axes": "TYX", "Name": name})
    assert numbers(path) == [0, 1, 2, 3, 4, 5]
    assert "data.series" in MatrixFiles(path=str(path)).read().notes[0]
    assert numbers(path, series=1) == numbers(path, VideoData, series="right") == [2, 3, 4, 5]
    with pytest.raises(InputError, match=r"0 \('left'\), 1 \('right'\)"):
        numbers(path, series=2)


def test_broken_metadata_gets_a_note_and_a_missing_page_an_error(tmp_path):
    save(path := tmp_path / "a.ome.tif", PLANES, metadata(["<TiffData"]))
    assert "Cannot follow" in MatrixFiles(path=str(path)).read().notes[0]
    save(path, PLANES[:5], metadata(['<TiffData PlaneCount="6"/>']))
    with pytest.raises(InputError, match="cut off"):
        numbers(path)


@pytest.mark.parametrize("suffix", [".ome.btf", ".ome.tf2", ".ome.tf8", ".btf"])
def test_bigtiff_is_read_under_its_own_suffixes(suffix, tmp_path):
    options = {"photometric": "minisblack", "bigtiff": True, "ome": "ome" in suffix}
    tifffile.imwrite(path := tmp_path / f"a{suffix}", PLANES, metadata={"axes": "TYX"}, **options)
    for kind in (MatrixFiles, HyperData, VideoData):
        assert numbers(path, kind) == numbers(tmp_path, kind) == [0, 1, 2, 3, 4, 5]


def test_metadata_cannot_lead_out_of_the_files_folder(tmp_path):
    entry = '<TiffData IFD="0" FirstC="{0}"><UUID FileName="{1}">{0}</UUID></TiffData>'
    (folder := tmp_path / "set").mkdir()
    save(tmp_path / "b.tif", PLANES[1], "")
    save(folder / "a.tif", PLANES[0], metadata([entry.format(0, "a.tif"), entry.format(1, "../b.tif")], own="0"))
    assert read_metadata(folder / "a.tif").images[0].planes == [(folder / "a.tif", 0)]
