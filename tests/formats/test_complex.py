"""Complex matrices in every array format."""

import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch
import zarr
from spectral.io import envi

from lsketch.data.hyper import HyperData
from lsketch.data.matrices import MatrixFiles
from lsketch.data.video import VideoData
from lsketch.operators.foreign import LazyStack

STACK = np.complex64(np.random.default_rng(0).integers(1, 99, (5, 6, 7, 2)) @ [1, -1j])


def records(values, names=("real", "imag"), part="f4"):
    return np.rec.fromarrays([values.real, values.imag], [(name, part) for name in names]).view(np.ndarray)


def save_hdf5(path, values, **options):
    with h5py.File(path, "w", **options) as file:
        file["A"] = values


def save_netcdf(path, **options):
    with netCDF4.Dataset(path, "w", auto_complex=True, **options) as file:
        axes = [file.createDimension(*axis).name for axis in zip("tyx", STACK.shape, strict=True)]
        file.createVariable("A", np.complex64, axes)[:] = STACK


def save_folder(path, write):
    path.mkdir()
    for at, matrix in enumerate(STACK):
        write(path / str(at), matrix)


def save_sparse_mat73(path, matrix):
    csc = scipy.sparse.csc_array(matrix)
    with h5py.File(f"{path}.mat", "w", userblock_size=512) as file:
        file.update({"A/data": records(csc.data), "A/ir": csc.indices, "A/jc": csc.indptr})
        file["A"].attrs["MATLAB_sparse"] = len(matrix)


WRITERS = {
    "a.npy": lambda path: np.save(path, STACK.astype(">c16")),
    "records.npy": lambda path: np.save(path, records(STACK, ("re", "im"), "i2")),
    "a.npz": lambda path: np.savez(path, A=STACK),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.coo_array(STACK)),
    "conjugate.pt": lambda path: torch.save(torch.from_numpy(STACK.conj()).conj(), path),
    "sparse.pt": lambda path: torch.save(torch.from_numpy(STACK).to_sparse(), path),
    "classic.mat": lambda path: scipy.io.savemat(path, {"A": STACK}),
    "v73.mat": lambda path: save_hdf5(path, records(STACK.T), userblock_size=512),
    "sparse v73": lambda path: save_folder(path, save_sparse_mat73),
    "dense mtx": lambda path: save_folder(path, scipy.io.mmwrite),
    "sparse mtx": lambda path: save_folder(path, lambda file, A: scipy.io.mmwrite(file, scipy.sparse.coo_array(A))),
    "a.h5": lambda path: save_hdf5(path, STACK),
    "halves.h5": lambda path: save_hdf5(path, records(STACK, "ri", "f2")),
    "compound.nc": save_netcdf,
    "dimension.nc": lambda path: save_netcdf(path, format="NETCDF3_CLASSIC"),
    "a.zarr": lambda path: zarr.save_array(path, STACK),
    "a.nii": lambda path: nibabel.save(nibabel.Nifti1Image(np.moveaxis(STACK, 0, 2), np.eye(4)), path),
    "a.tif": lambda path: tifffile.imwrite(path, STACK),
}


@pytest.mark.parametrize("name", WRITERS)
def test_both_parts_come_through_the_cache_and_without_it(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    data = MatrixFiles(path=str(path), stack_axis=0 if name.endswith(".mat") else None)
    for found in (data.read().matrices, data.read().matrices, [matrix for _, matrix in data.each([])]):
        np.testing.assert_array_equal([A.toarray() if scipy.sparse.issparse(A) else A for A in found], STACK)


def test_cubes_and_scaled_pictures_keep_both_parts(tmp_path):
    envi.save_image(str(tmp_path / "a.hdr"), np.moveaxis(STACK, 0, 2), dtype=np.complex64, byteorder=1)
    np.testing.assert_array_equal(HyperData(path=str(tmp_path / "a.hdr")).read().matrices, STACK)
    tifffile.imwrite(tmp_path / "a.tif", np.full((4, 4), 1 - 2j, np.complex64))
    np.testing.assert_allclose(VideoData(path=str(tmp_path / "a.tif"), width=2).read()[0], 1 - 2j, rtol=1e-6)


def test_records_and_markers_are_understood_in_python_too(tmp_path):
    save_netcdf(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        np.testing.assert_array_equal(list(LazyStack(file["A"])), STACK)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["A"] = records(np.array([[[-9, -9 - 9j, -9 + 1j]]]), part="i2")
        file["A"].attrs.update(_FillValue=-9, scale_factor=2.0)
        np.testing.assert_array_equal(LazyStack(file["A"])[0], [[np.nan, np.nan, -18 + 2j]])
