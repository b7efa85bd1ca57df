"""The arrays that `lsketch pca` writes."""

from pathlib import Path
from typing import Any

import numpy as np

from lsketch.files import atomic_writer
from lsketch.formats.writers.choice import library_file
from lsketch.formats.writers.layout import Layout, Variable
from lsketch.formats.writers.netcdf import no_data_attribute, write_variables
from lsketch.pca.estimator import PCA

_ARCHIVE = "pca.npz"
_LABELLED = "pca.nc"


def write_modes(folder: Path, layout: Layout, pca: PCA, scores: np.ndarray) -> list[str]:
    """Returns the files' names."""
    mode = _unused("mode", layout)
    results = _results(layout, pca, scores, mode)
    arrays: dict[str, Any] = {name: result.values for name, result in results.items()}
    with atomic_writer(folder / _ARCHIVE) as stream:
        np.savez(stream, **arrays)
    if not layout.coordinates:
        return [_ARCHIVE]
    numbers = Variable((mode,), np.arange(pca.n_components_), {})
    labelled = {_unused(name, layout): _labelled(result, layout) for name, result in results.items()}
    with library_file(folder / _LABELLED) as partial:
        write_variables(partial, {**layout.coordinates, mode: numbers, **labelled}, layout.file_attributes)
    return [_ARCHIVE, _LABELLED]


def _results(layout: Layout, pca: PCA, scores: np.ndarray, mode: str) -> dict[str, Variable]:
    features = layout.sample_dimensions
    units = {key: value for key, value in layout.attributes.items() if key == "units"}
    results = {
        "modes": Variable((mode, *features), pca.modes_, {}),
        "scores": Variable((layout.dimensions[layout.counting[0]], mode), scores, units),
        "mean": Variable(features, pca.mean_.reshape(layout.sample_shape), units),
        "singular_values": Variable((mode,), pca.singular_values_, units),
        "explained_variance": Variable((mode,), pca.explained_variance_, {}),
        "explained_variance_ratio": Variable((mode,), pca.explained_variance_ratio_, {}),
    }
    if pca.weights is not None:
        results["weights"] = Variable(features, np.asarray(pca.weights, np.float64), {})
    return results


def _labelled(result: Variable, layout: Layout) -> Variable:
    """With the CF attributes that tie it to the input's further coordinates and its map projection."""
    attributes = {**result.attributes, **no_data_attribute(result.values.dtype)}
    own = set(result.dimensions)
    named = str(layout.attributes.get("coordinates", "")).split()
    if fitting := [name for name in named if set(layout.coordinates[name].dimensions) <= own]:
        attributes["coordinates"] = " ".join(fitting)
    if "grid_mapping" in layout.attributes and set(layout.sample_dimensions) <= own:
        attributes["grid_mapping"] = layout.attributes["grid_mapping"]
    return result._replace(attributes=attributes)


def _unused(name: str, layout: Layout) -> str:
    return _unused(f"pca_{name}", layout) if name in (*layout.dimensions, *layout.coordinates) else name
