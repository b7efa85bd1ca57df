"""What samples measure, as far as they say: the variable, its units, and the level at which it was taken."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lsketch.errors import InputError
from lsketch.operators.declared import as_text, attributes_of
from lsketch.pca.labels import is_labelled, is_same, time_dimensions

# Names that a library made up, and years within names, say nothing of the variable.
_NO_PART_OF_A_NAME = re.compile(r"^(data|__xarray_dataarray_variable__|.*-[0-9a-f]{32})$|(?<!\d)(19|20)\d\d(?!\d)")
# Scalar coordinates that say which samples these are, or that only carry attributes.
_NO_LEVEL = re.compile(
    r"t|.*time.*|date|year|season|month|week|day|dayofyear|hour|step|frame|sample|batch"
    r"|member(_id)?|number|realization|ens(emble)?|run|expver|spatial_ref|crs",
    re.IGNORECASE,
)
_SPELLINGS = {  # applied in turn
    r"\bM(?=[WJV]|Pa|Hz)": "mega",
    r"(?<=\b[mµun])M\b": "molar",
    r"(?i)kelvins?": "k",
    r"(?i)celsius": "c",
    r"(?i)met(er|re)s?": "m",
    r"(?i)days?": "d",
    r"(?i)percent": "%",
    r"(?i)\bm(illi)?b(ars?)?\b": "hpa",
    r"/\s*([^\W\d]+)[\^*]*(\d)": r"\1-\2",
    r"/\s*([^\W\d]+)": r"\1-1",
    r"(?i)deg(rees?)?|[°\s_*^.]": "",
}


def other_units(*attributes: Mapping[str, Any]) -> str:
    """In words, the units that these declare, if those are not one under several spellings."""
    spelled = {}
    for units in [str(each["units"]) for each in attributes if "units" in each]:
        usual = units
        for spelling, short in _SPELLINGS.items():
            usual = re.sub(spelling, short, usual)
        spelled[usual.lower()] = units
    return " and ".join(spelled.values()) if len(spelled) > 1 else ""


def are_other_variables(first: Hashable | None, second: Hashable | None, by_digits: bool = False) -> bool:
    names = [_NO_PART_OF_A_NAME.sub("", str(name or "").lower()) for name in (first, second)]
    ours, theirs = (re.sub(r"\D", "", name) for name in names) if by_digits else names
    return bool(ours and theirs and ours != theirs)


@dataclass(frozen=True)
class Quantity:
    """A variable's `name`, its `attributes` for units and a standard name, and the scalar coordinates of its level."""

    name: Hashable | None
    attributes: dict[str, Any]
    levels: dict[Hashable, Any]

    @classmethod
    def of(cls, X: Any) -> Quantity:
        if hasattr(X, "columns"):
            return cls(None, {}, {})
        said = attributes_of(X)
        attributes: dict[str, Any] = {key: as_text(said[key]) for key in ("units", "standard_name") if key in said}
        for key in ("units", "unit"):  # of pint and astropy
            if hasattr(type(X), key):
                attributes["units"] = str(getattr(X, key))
        if not is_labelled(X):
            return cls(None, attributes, {})
        scalars = {name: each for name, each in X.coords.items() if not each.dims}
        return cls(
            X.name, attributes, {name: each.variable.compute() for name, each in scalars.items() if _is_level(each)}
        )

    def require_same(self, other: Quantity, what: str, coordinates: Mapping[Hashable, Any] | None = None) -> None:
        """Refuse `other` where both say something, and differ. Its `coordinates` may give each sample's level."""
        if units := other_units(self.attributes, other.attributes):
            raise InputError(f"The fitted samples and {what} are in {units}. Convert one of them.")
        if names := self._other_variable(other):
            raise InputError(
                f"{what} holds {names[1]!r}, and the PCA was fitted on {names[0]!r}. Give that variable, or rename "
                "this one if both are the same quantity."
            )
        for name, level in self.levels.items():
            theirs = other.levels.get(name, (coordinates or {}).get(name))
            if theirs is None:
                continue
            for value in np.unique(theirs.values):
                if not is_same(level.values, np.asarray(value)) or other_units(level.attrs, theirs.attrs):
                    raise InputError(
                        f"{what} has {name} = {_with_units(value, theirs)}, and the PCA was fitted at "
                        f"{_with_units(level.values, level)}. Select that {name}, or drop the coordinate if it "
                        "does not matter."
                    )

    def _other_variable(self, other: Quantity) -> list[Any]:
        """The two names, if they differ. One standard name makes sst and tos one variable, but not z500 and z850."""
        standard = [each.attributes.get("standard_name") for each in (self, other)]
        if all(standard) and standard[0] != standard[1]:
            return standard
        names = [self.name, other.name]
        return names if are_other_variables(self.name, other.name, by_digits=all(standard)) else []

    def joined(self, other: Quantity) -> Quantity:
        """All that either says."""
        return Quantity(self.name or other.name, other.attributes | self.attributes, other.levels | self.levels)


def _is_level(scalar: Any) -> bool:
    as_axis = type(scalar)([0], {"axis": scalar.variable.set_dims("axis")}, "axis")
    is_time = bool(time_dimensions(as_axis))
    return not (is_time or _NO_LEVEL.fullmatch(str(scalar.name)) or isinstance(scalar.values.item(), tuple))


def _with_units(value: Any, coordinate: Any) -> str:
    return f"{value} {coordinate.attrs.get('units', '')}".strip()
