"""One table of counts, as the formats of single-cell data store it."""

from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse

RNG = np.random.default_rng(0)
COUNTS = np.int16(RNG.poisson(0.4, (14, 9)))
BARCODES = [f"cell{at}" for at in range(14)]
GENE_IDS = [f"ENSG{at}" for at in range(9)]
GENE_NAMES = [f"gene{at}" for at in range(9)]


def store_sparse(group, matrix, **attributes):
    for part in ("data", "indices", "indptr"):
        group[part] = getattr(matrix, part)
    group.attrs.update(attributes)


def write_anndata(file, form="csr", counts=COUNTS, genes="abcdefghi"):
    if form == "dense":
        file["X"], file["layers/raw"] = counts, 2 * counts
    else:
        matrix = getattr(scipy.sparse, f"{form}_array")(counts)
        store_sparse(file.create_group("X"), matrix, **{"encoding-type": f"{form}_matrix", "shape": counts.shape})
    file["obsm/X_pca"] = RNG.random((len(counts), 5))
    file["obs/barcode"] = np.array([f"cell{at}" for at in range(len(counts))], "S")
    file["var/_index"] = np.array(list(genes), "S")
    file["obs"].attrs["_index"] = "barcode"


def write_10x(file, group="matrix", ids="features/id", names="features/name"):
    store_sparse(file.create_group(group), scipy.sparse.csc_array(COUNTS.T))
    file[f"{group}/shape"], file[f"{group}/barcodes"] = COUNTS.T.shape, np.array(BARCODES, "S")
    file[f"{group}/{ids}"], file[f"{group}/{names}"] = np.array(GENE_IDS, "S"), np.array(GENE_NAMES, "S")


def write_10x_folder(folder):
    Path(folder).mkdir()
    scipy.io.mmwrite(f"{folder}/matrix.mtx", scipy.sparse.coo_array(COUNTS.T))
    Path(folder, "barcodes.tsv").write_text("\n".join(BARCODES))
    genes = (f"{gene}\t{name}\tGene Expression\n" for gene, name in zip(GENE_IDS, GENE_NAMES, strict=True))
    Path(folder, "features.tsv").write_text("".join(genes))


def write_loom(file):
    file["matrix"], file["col_attrs/CellID"] = COUNTS.T, np.arange(14).astype("S")


def in_hdf5(write, *args):
    def save(path):
        with h5py.File(path, "w") as file:
            write(file, *args)

    return save


CELLS = {
    "csr.h5ad": in_hdf5(write_anndata),
    "csc.h5ad": in_hdf5(write_anndata, "csc"),
    "dense.h5ad": in_hdf5(write_anndata, "dense"),
    "10x.h5": in_hdf5(write_10x),
    "ranger2.h5": in_hdf5(write_10x, "GRCh38", "genes", "gene_names"),
    "10x": write_10x_folder,
    "dense.loom": in_hdf5(write_loom),
    "counts.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.csc_array(COUNTS)),
    "counts.mtx": lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(COUNTS)),
}
