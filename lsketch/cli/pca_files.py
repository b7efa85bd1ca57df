"""The arrays and tables that a PCA's commands write."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from lsketch.evaluation.pca_tables import as_labelled_csv
from lsketch.files import atomic_writer, write_atomically
from lsketch.formats.cf import with_sound_pointers
from lsketch.formats.labelled import Labelled
from lsketch.formats.netcdf import write_dataset
from lsketch.formats.writing import library_file
from lsketch.pca.estimator import PCA


def write_results(
    folder: Path, stem: Literal["pca", "scores"], labels: Labelled, scores: np.ndarray, pca: PCA, weights: Any = None
) -> list[str]:
    """The scores alone, or with all that `pca` has found. Returns the files' names."""

    def unused(name: str) -> str:
        return unused(f"pca_{name}") if name in (*labels.dataset.dims, *labels.dataset.coords) else name

    mode = unused("mode")
    features = labels.features
    results = {"scores": xr.Variable((*labels.along, mode), scores.reshape(*labels.counts, -1))}
    if stem == "pca":
        results["modes"] = xr.Variable((mode, *features), pca.modes_.reshape(-1, *labels.shape))
        for name, values in {"mean": pca.mean_, "scale": pca.scale_, "weights": weights}.items():
            if values is not None:
                results[name] = xr.Variable(features, np.reshape(values, labels.shape))
        for name in ("singular_values", "explained_variance", "explained_variance_ratio"):
            results[name] = xr.Variable(mode, getattr(pca, f"{name}_"))
    with atomic_writer(folder / f"{stem}.npz") as stream:
        arrays: dict[str, Any] = {name: result.values for name, result in results.items()} | {"scores": scores}
        np.savez(stream, **arrays)
    written = [f"{stem}.npz"]

    if labels.dataset.coords and not labels.is_colour:
        said = labels.array.attrs
        in_units = ["mean", "scale", *["scores", "singular_values"] * (not (pca.standardize or pca.whiten))]
        for name, result in results.items():
            keys = ["units"] * (name in in_units) + ["grid_mapping"] * ({*features} <= {*result.dims})
            result.attrs = {key: said[key] for key in keys if key in said}
        coordinates = {**labels.dataset.coords.variables, mode: np.arange(scores.shape[1])}
        dataset = xr.Dataset({unused(name): each for name, each in results.items()}, coordinates, labels.dataset.attrs)
        with library_file(folder / f"{stem}.nc") as unfinished:
            write_dataset(unfinished, with_sound_pointers(dataset))
        written.append(f"{stem}.nc")

    tables = {"pca-scores.csv" if stem == "pca" else "scores.csv": (labels.along, scores)}
    if stem == "pca" and len(features) == 1:
        tables["pca-loadings.csv"] = features, pca.modes_.T
    for name, (dims, values) in tables.items() if labels.dataset.coords else ():
        write_atomically(folder / name, as_labelled_csv(labels.dated, dims, values))
        written.append(name)
    return written
