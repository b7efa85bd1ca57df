"""Attributes as the CF conventions use them: which still hold for a copy, and which name other variables."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from lsketch.operators.foreign import as_text

POINTERS = ("coordinates", "bounds", "climatology", "grid_mapping")
TERMS = ("cell_measures", "formula_terms")  # pointers of the form "term: variable"
# In any case, and without "_". These describe the stored values, HDF5's scales, or that very file and its other arrays.
_NOT_FOR_COPIES = re.compile(
    "fillvalue|missingvalue|nodata(value)?|dataignorevalue|scalefactor|addoffset|valid(range|min|max)|actualrange"
    "|dimension(list|labels)|referencelist|trackingid|(uu)?id|ancillaryvariables|externalvariables|geometry"
)


def lasting(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The text and the lists of numbers, which every format can hold. Names that start with _ are the libraries'."""
    kept: dict[str, Any] = {}
    for key in attributes:
        is_stale = _NOT_FOR_COPIES.fullmatch(key.lower().replace("_", ""))
        if is_stale or key.startswith("_") or "/" in key or key in ("CLASS", "NAME"):
            continue
        value = attributes[key]
        if isinstance(value, str | bytes):
            kept[key] = as_text(value)
        elif not isinstance(value, list) or all(type(entry) in (int, float) for entry in value):
            numbers = np.asarray(value)
            if numbers.ndim <= 1 and numbers.size and numbers.dtype.kind in "iuf":
                kept[key] = storable(numbers)[()]
    return kept


def storable(numbers: np.ndarray) -> np.ndarray:
    """In a type that NetCDF has."""
    if numbers.dtype.kind == "f":
        return numbers.astype(np.float32 if numbers.itemsize <= 4 else np.float64, copy=False)
    return numbers.astype(numbers.dtype.newbyteorder("="), copy=False)


def pointed_at(attributes: Mapping[str, Any], keys: Sequence[str]) -> list[str]:
    words = ((key, word) for key in keys for word in as_text(attributes.get(key, "")).split())
    return [word.rstrip(":") for key, word in words if not (key in TERMS and word.endswith(":"))]


def with_sound_pointers(dataset: xr.Dataset) -> xr.Dataset:
    """No attribute names what is not there, and each array names its further coordinates."""
    dataset = dataset.copy()
    others = POINTERS[1:] + TERMS
    in_other_roles = {name for each in dataset.variables.values() for name in pointed_at(each.attrs, others)}
    for name, variable in dataset.variables.items():
        listed = pointed_at(variable.attrs, ["coordinates"])
        broken = [key for key in others if not {*pointed_at(variable.attrs, [key])} <= dataset.variables.keys()]
        variable.attrs = {key: value for key, value in variable.attrs.items() if key not in ("coordinates", *broken)}
        fitting = [other for other in dataset[name].coords if other not in dataset.dims]
        further = [str(other) for other in fitting if other in listed or other not in in_other_roles]
        if further and name in dataset.data_vars:
            variable.attrs["coordinates"] = " ".join(further)
    return dataset
