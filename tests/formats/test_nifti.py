import gzip

import nibabel
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, SeriesAxis

from lsketch.errors import InputError
from lsketch.formats.volumes import open_nifti


@pytest.mark.parametrize("name", ["a.dtseries.nii", "a.nii", "a.nii.gz"])
def test_cifti_is_refused_as_cifti(name, tmp_path):
    axes = SeriesAxis(0, 1, 4), BrainModelAxis.from_mask(np.ones(6, bool), "cortex_left")
    content = nibabel.Cifti2Image(np.ones((4, 6), np.float32), axes).to_bytes()
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    with pytest.raises(InputError, match=r"is a CIFTI file.*get_fdata"), open_nifti(tmp_path / name, None, []):
        pass


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_a_volume_has_its_values_and_their_places_in_the_scanner(kind, tmp_path):
    values = np.arange(24, dtype=np.float32).reshape(2, 3, 4)
    kind(values, nibabel.affines.from_matvec(np.diag([2, 3, 4]), [10, 20, 30])).to_filename(tmp_path / "a.nii")
    with open_nifti(tmp_path / "a.nii", None, []) as found:
        np.testing.assert_array_equal(found.array, values)
        assert [found.array[dim].values.tolist() for dim in "ijk"] == [[10, 12], [20, 23, 26], [30, 34, 38, 42]]
