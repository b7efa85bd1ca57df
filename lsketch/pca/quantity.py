"""What samples measure, as far as they say: the variable, its units, and the level at which it was taken."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lsketch.errors import InputError
from lsketch.operators.foreign import as_text, attributes_of
from lsketch.pca.labels import is_labelled, is_same

# Names that a library made up say nothing of the variable. Nor do years, or words for a part of the samples.
_NO_PART_OF_A_NAME = re.compile(
    r"^(data|__xarray_dataarray_variable__|.*-[0-9a-f]{32})$|(?<!\d)(19|20)\d\d(?!\d|m$)"
    r"|(?<![a-z])(train(ing)?|test(ing)?|val(id(ation)?)?|holdout|old|new)(_?(set|data))?(?![a-z])"
    r"|(?<![a-z])(subject|trial|session|run|member|split|fold|chunk|block|batch|part)[\W_]?\d*(?![a-z])"
    r"|_(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)$"
)
_LEVEL_NAME = re.compile(
    r"[zk]|[pm]?lev\d*|sigma|bottom_top|pres|alt|(.*_)?(level|layer|pressure|altitude|band|channel|wavelength)s?(_.*)?"
    r"|(depth|height|isobaric).*|.*(depth|height)",
    re.IGNORECASE,
)
_PRESSURE_OR_LENGTH = re.compile(r"[hk]?pa|(d|deci)?bars?|([kcmµμun]|centi|milli|micro|nano)?m|ft|feet")
_SPELLINGS = {  # applied in turn
    r"\bM(?=[WJV]|Pa|Hz)": "mega",
    r"(?<=\b[mµun])M\b": "molar",
    r"(?i)kelvins?": "k",
    r"(?i)celsius": "c",
    r"(?i)met(er|re)s?": "m",
    r"(?i)days?": "d",
    r"(?i)sec(ond)?s?": "s",
    r"(?i)pascals?": "pa",
    r"(?i)hecto": "h",
    r"(?i)kilo": "k",
    r"(?i)percent": "%",
    r"(?i)\bm(illi)?b(ars?)?\b": "hpa",
    r"/\s*([^\W\d]+)[\^*]*(\d)": r"\1-\2",
    r"/\s*([^\W\d]+)": r"\1-1",
    r"(?i)deg(rees?)?|[°\s_*^.]": "",
}


def _stated_units(attributes: Mapping[str, Any]) -> str:
    units = str(attributes.get("units", "")).strip()
    return "" if units.lower() == "unknown" else units


def _usual_spelling(units: str) -> str:
    for spelling, short in _SPELLINGS.items():
        units = re.sub(spelling, short, units)
    return units.lower()


def other_units(*attributes: Mapping[str, Any]) -> str:
    """In words, the units that these declare, if those are not one under several spellings."""
    spelled = {_usual_spelling(units): units for units in map(_stated_units, attributes) if units}
    return " and ".join(spelled.values()) if len(spelled) > 1 else ""


def _are_other_variables(first: Hashable | None, second: Hashable | None, by_digits: bool = False) -> bool:
    names = [_NO_PART_OF_A_NAME.sub("", str(name or "").lower()).strip("_- ") for name in (first, second)]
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
        if not _stated_units(attributes):
            attributes.pop("units", None)
        if not is_labelled(X):
            return cls(None, attributes, {})
        scalars = {name: each for name, each in X.coords.items() if not each.dims}
        return cls(
            X.name, attributes, {name: each.variable.compute() for name, each in scalars.items() if _is_level(each)}
        )

    def require_same(self, other: Quantity, what: str, coordinates: Mapping[Hashable, Any] | None = None) -> None:
        if difference := self.difference(other, what, "the fitted samples", coordinates):
            raise InputError(difference)

    def difference(self, other: Quantity, what: str, ours: str, coordinates: Mapping[Hashable, Any] | None) -> str:
        """Say where both say something, and differ. The other's `coordinates` may give each sample's level."""
        if units := other_units(self.attributes, other.attributes):
            return f"The units of {ours} and {what} are {units}. Convert one of them."
        if names := self._other_variable(other):
            return (
                f"{what} holds {names[1]!r}, and {ours} {names[0]!r}. Give that variable, or rename this one if both "
                "are the same quantity."
            )
        for name, level in self.levels.items():
            theirs = other.levels.get(name, (coordinates or {}).get(name))
            if theirs is None:
                continue
            for value in np.unique(theirs.values):
                if not is_same(level.values, np.asarray(value)) or other_units(level.attrs, theirs.attrs):
                    return (
                        f"{what} has {name} = {_with_units(value, theirs)}, and {ours} "
                        f"{_with_units(level.values, level)}. Select one {name}, or drop the coordinate if it does "
                        "not matter."
                    )
        return ""

    def _other_variable(self, other: Quantity) -> list[Any]:
        """The two names, if they differ. One standard name makes sst and tos one variable, but not z500 and z850."""
        standard = [each.attributes.get("standard_name") for each in (self, other)]
        if all(standard) and standard[0] != standard[1]:
            return standard
        names = [self.name, other.name]
        return names if _are_other_variables(self.name, other.name, by_digits=all(standard)) else []

    def joined(self, other: Quantity) -> Quantity:
        """All that either says."""
        return Quantity(self.name or other.name, other.attributes | self.attributes, other.levels | self.levels)


def _is_level(scalar: Any) -> bool:
    """Whether it looks like a vertical level or a channel. A tuple is from a stacked dimension, often named z."""
    is_vertical = "positive" in scalar.attrs or str(scalar.attrs.get("axis")).upper() == "Z"
    has_level_units = _PRESSURE_OR_LENGTH.fullmatch(_usual_spelling(_stated_units(scalar.attrs)))
    looks_like_one = is_vertical or has_level_units or _LEVEL_NAME.fullmatch(str(scalar.name))
    return bool(looks_like_one) and not isinstance(scalar.values.item(), tuple)


def _with_units(value: Any, coordinate: Any) -> str:
    return f"{value} {coordinate.attrs.get('units', '')}".strip()
