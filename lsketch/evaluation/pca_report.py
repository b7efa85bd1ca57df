"""The report.html of `lsketch pca`, with plots under the data's own labels."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps, dates, rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from lsketch.errors import ignoring_warnings
from lsketch.evaluation.page import Picture, as_png, as_svg, element, illustration, page, table
from lsketch.evaluation.pca_tables import (
    as_words,
    is_dated,
    is_text,
    is_time,
    largest_loadings,
    own_labels,
    place,
    title_of,
)
from lsketch.formats.labelled import Dims, Labelled
from lsketch.pca.estimator import PCA

_MOST_DRAWN = 12
_MOST_LISTED = 20
_MOST_NAMED = 30  # points of a plot
_MOST_GROUPS = 10
_WIDTH = 10  # inches
Limits = tuple[float, float, str]
_MOST_PIXELS = 1000  # of a picture's side
_MOST_TICKS = 16  # that are all named
_MOST_BARS = 100
_MASKED = "#9aa0a6"


class Findings(NamedTuple):
    """`sample` is the one at the index `shown`."""

    source: str
    description: list[str]
    notes: list[str]
    labels: Labelled
    pca: PCA
    scores: np.ndarray
    shown: int
    sample: np.ndarray
    reconstruction: np.ndarray

    @property
    def array(self) -> xr.DataArray:
        return self.labels.dated

    @property
    def shares(self) -> np.ndarray:
        return self.pca.explained_variance_ratio_

    @property
    def is_table(self) -> bool:
        return len(self.labels.features) == 1


def render(found: Findings) -> str:
    # The names come from the file. Those in a script that matplotlib's font lacks are drawn by the browser.
    with rc_context({"text.parse_math": False}), ignoring_warnings(UserWarning):
        modes = np.array(found.pca.modes_[:_MOST_DRAWN]).reshape(-1, *found.labels.shape)
        parts = [illustration(_variances(found))]
        if found.is_table:
            parts += [illustration(_first_scores(found))] if found.scores.shape[1] > 1 else []
            parts += _loadings(found, modes)
        parts += [illustration(_modes(found, modes)), *_extremes(found), illustration(_sample(found))]
    said = [f"Data: {found.source}, {found.description[0]}.", f"{found.description[1]}. {_summary(found)}"]
    return page([*(element("p", text) for text in said), *(element("p", note, "note") for note in found.notes), *parts])


def _summary(found: Findings) -> str:
    pca = found.pca
    kind = "standardized " * pca.standardize + "weighted " * (pca.weights is not None)
    variance = f"{kind}variance about {'the mean' if pca.center else 'zero'}"
    return f"{pca.n_components_} modes hold {found.shares.sum():.2%} of the {variance}."


def _loadings(found: Findings, modes: np.ndarray) -> list[str]:
    (features,) = found.labels.features
    rows = largest_loadings(found.array, features, modes)
    header = ["mode", "largest", *(["next"] * (len(rows[0]) - 2))]
    title = f"Largest loadings, by {title_of(found.array, features)}"
    return [element("h2", title), table(header, rows, stresses_first=False)]


def _extremes(found: Findings) -> list[str]:
    """Each mode's variance, and the samples in which it is strongest."""
    rows = []
    for mode, total in enumerate(np.cumsum(found.shares[:_MOST_LISTED])):
        course = real(found.scores[:, mode])
        ends = (place(found.array, found.labels.along, int(at)) for at in (course.argmax(), course.argmin()))
        variance = found.pca.explained_variance_[mode]
        rows.append([str(mode), f"{variance:.5g}", f"{found.shares[mode]:.2%}", f"{total:.2%}", *ends])
    header = ["mode", "variance", "share", "cumulative", "highest score", "lowest score"]
    title = "Variances and extreme scores" + f" of the first {_MOST_LISTED} modes" * (len(found.shares) > _MOST_LISTED)
    return [element("h2", title), table(header, rows, stresses_first=False)]


def _drawn(figure: Figure, found: Findings) -> bytes:
    has_names = any(is_text(own_labels(found.array, dim)) for dim in found.array.dims)
    return as_svg(figure) if has_names else as_png(figure, dpi=100)


def _variances(found: Findings) -> Picture:
    shares = found.shares
    figure = Figure(figsize=(_WIDTH, 2.8), layout="constrained")
    each, together = figure.subplots(1, 2)
    each.plot(100 * shares, "o-", markersize=4)
    each.set(ylabel="% of the variance", yscale="log" if shares.min() > 0 else "linear")
    each.yaxis.set_major_formatter("{x:g}")
    each.yaxis.set_minor_formatter("{x:g}" if shares.max() < 3 * shares.min() else "")
    if shares.max() < 1000 * shares.min():
        each.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    together.plot(100 * np.cumsum(shares), "o-", markersize=4)
    together.set(ylabel="cumulative %", ylim=(0, 102))
    for axes in (each, together):
        axes.set_xlabel("mode")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.25, which="both")
    caption = "Where the left curve goes flat, further modes are mostly noise."
    return Picture("Variance of each mode", caption, as_png(figure, dpi=100))


def _first_scores(found: Findings) -> Picture:
    """Labels that repeat give colours, and those that do not are written beside a few points."""
    figure = Figure(figsize=(_WIDTH, 5), layout="constrained")
    axes = figure.subplots()
    points = real(found.scores[:, :2])
    along = found.labels.along
    columns = {
        each.attrs.get("long_name", name): np.array(as_words(each.values))
        for name, each in found.array.coords.items()
        if each.dims == along and len(along) == 1
    }
    kinds = {title: list(dict.fromkeys(words.tolist())) for title, words in columns.items()}
    grouping = next((title for title in kinds if 1 < len(kinds[title]) <= min(_MOST_GROUPS, len(points) - 1)), None)
    groups = {"": points} if grouping is None else {word: points[columns[grouping] == word] for word in kinds[grouping]}
    size = float(np.clip(6000 / len(points), 2, 30))
    marks = [
        axes.scatter(own[:, 0], own[:, 1], size, linewidths=0, rasterized=len(points) > 1000) for own in groups.values()
    ]
    if grouping is not None:
        figure.legend(marks, map(_short, groups), title=_short(str(grouping)), loc="outside right upper")
    if naming := next((title for title in kinds if len(kinds[title]) == len(points)), None):
        distances = np.linalg.norm((points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300), axis=1)
        for at in np.argsort(-distances)[: _MOST_NAMED if len(points) <= _MOST_NAMED else _MOST_GROUPS]:
            axes.annotate(_short(columns[naming][at]), points[at], (4, 3), textcoords="offset points", fontsize=8)
    axes.set(xlabel=f"mode 0: {found.shares[0]:.2%}", ylabel=f"mode 1: {found.shares[1]:.2%}")
    axes.margins(0.1)
    axes.grid(alpha=0.25)
    caption = "Each point is a sample." + " The outermost are named." * bool(naming and len(points) > _MOST_NAMED)
    return Picture("The first two scores", caption, _drawn(figure, found))


def _short(word: str) -> str:
    return "".join(filter(str.isprintable, word if len(word) <= 30 else f"{word[:29]}…"))


def _modes(found: Findings, modes: np.ndarray) -> Picture:
    labels = found.labels
    pattern = Panel(found.array, labels.features, labels.is_colour, is_ordered=False)
    course = Panel(found.array, labels.along, is_ordered=any(is_time(found.array, dim) for dim in labels.along))
    height = float(np.clip(0.45 * _WIDTH * max(pattern.proportion, course.proportion), 1.2, 2.6)) + 0.55
    figure = Figure(figsize=(_WIDTH, len(modes) * height + 0.4), layout="constrained")
    grid: Any = figure.subplots(len(modes), 2, squeeze=False)
    is_signed = not np.iscomplexobj(modes)
    for at, row in enumerate(grid):
        for axes, panel, values in zip(row, (pattern, course), (modes[at], found.scores[:, at]), strict=True):
            panel.draw(axes, values, limits(panel.visible(values), is_signed), has_title=at == len(modes) - 1)
        row[0].set_title(f"mode {at}: {found.shares[at]:.2%}", fontsize=11)
    grid[0, 1].set_title("scores", fontsize=11)
    remarks = {
        "Each mode has a scale of its own.": True,
        "Grey is zero; a colour is brighter where it is positive.": labels.is_colour,
        "Complex values are shown by their magnitude.": not is_signed,
        "A volume is shown by its middle slice.": pattern.is_sliced or course.is_sliced,
        "Masked features are grey.": len(pattern.drawn) > 1 and found.pca.n_masked_features_,
    }
    title = "Modes" if len(modes) == len(found.shares) else f"The first {len(modes)} modes"
    caption = " ".join(remark for remark, holds in remarks.items() if holds)
    return Picture(f"{title} and their scores", caption, _drawn(figure, found))


def _sample(found: Findings) -> Picture:
    panel = Panel(found.array, found.labels.features, found.labels.is_colour, is_ordered=False)
    residual = found.sample - found.reconstruction
    is_flat = panel.proportion < 0.4
    height = (
        3 * (max(0.9 * _WIDTH * panel.proportion, 1.1) + 0.6)
        if is_flat
        else 0.3 * _WIDTH * min(panel.proportion, 1.5) + 0.9
    )
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    shared = limits(panel.visible(found.sample), is_signed=False)
    pictures = {
        "sample": (found.sample, shared),
        f"from {len(found.shares)} modes": (found.reconstruction, shared),
        "residual": (residual, limits(panel.visible(residual), is_signed=not np.iscomplexobj(residual))),
    }
    grid: Any = figure.subplots(3) if is_flat else figure.subplots(1, 3)
    for axes, (title, (values, scale)) in zip(grid, pictures.items(), strict=True):
        panel.draw(axes, values, scale, has_title=title == "residual" or not is_flat)
        axes.set_title(title, fontsize=11)
    known = np.abs(residual[np.isfinite(residual)]).astype(np.float64)
    spread = f"{np.sqrt(np.square(known).sum() / max(known.size, 1)):.3g} {found.array.attrs.get('units', '')}".strip()
    which = place(found.array, found.labels.along, found.shown)
    caption = f"The sample at {which}. The residual has a scale of its own, and a root mean square of {spread}."
    return Picture("A sample and its reconstruction", caption, _drawn(figure, found))


def real(values: np.ndarray) -> np.ndarray:
    return np.abs(values) if np.iscomplexobj(values) else np.asarray(values, np.float64)


def limits(values: np.ndarray, is_signed: bool) -> Limits:
    """The ends of a colour scale, which a few outliers do not stretch, and its colours."""
    known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    if is_signed:
        end = float(np.quantile(np.abs(known), 0.998) or np.abs(known).max() or 1)
        return -end, end, "RdBu_r"
    low, high = np.quantile(known, [0.002, 0.998])
    return (low, high, "viridis") if high > low else (known.min(), known.max() + 1, "viridis")


class Panel:
    """Values over `dims`, of which it draws the two longest. A curve that `is_ordered` is a line under any labels."""

    def __init__(self, array: xr.DataArray, dims: Dims, is_colour: bool = False, is_ordered: bool = False) -> None:
        self._array = array
        self._dims = dims
        self._is_colour = is_colour
        self._is_ordered = is_ordered
        long = [dim for dim in dims if array.sizes[dim] > 1]
        longest = sorted(long, key=array.sizes.__getitem__)[-2:]
        self.drawn = list(dims[:2]) if is_colour else [dim for dim in dims if dim in longest] or [dims[0]]
        self.is_sliced = len(long) > 2 and not is_colour
        self.proportion = array.sizes[self.drawn[0]] / array.sizes[self.drawn[1]] if self.drawn[1:] else 0.15

    def visible(self, values: np.ndarray) -> np.ndarray:
        whole = values.reshape([self._array.sizes[dim] for dim in self._dims])
        middle = (slice(None) if dim in self.drawn else self._array.sizes[dim] // 2 for dim in self._dims)
        shown = whole if self._is_colour else whole[tuple(middle)]
        return real(shown[:: self._step, :: self._step] if self.drawn[1:] else shown)

    @property
    def _step(self) -> int:
        return -(-max(self._array.sizes[dim] for dim in self.drawn) // _MOST_PIXELS)

    def draw(self, axes: Any, values: np.ndarray, scale: Limits, has_title: bool) -> None:
        shown = self.visible(values)
        axes.tick_params(labelsize=8)
        if has_title and not self._is_colour:
            axes.set_xlabel(title_of(self._array, self.drawn[-1]), fontsize=9)
        if shown.ndim == 1:
            self._curve(axes, shown)
        elif self._is_colour:
            axes.imshow(np.nan_to_num((shown - scale[0]) / (scale[1] - scale[0]), nan=0.6).clip(0, 1))
            axes.set(xticks=[], yticks=[])
        else:
            self._plane(axes, shown, scale)

    def _curve(self, axes: Any, values: np.ndarray) -> None:
        positions, is_scale = self._positions(axes.xaxis, self.drawn[0])
        if np.nanmin(values, initial=1) < 0:
            axes.axhline(0, color="#888", linewidth=0.6)
        if is_scale or self._is_ordered or not is_text(own_labels(self._array, self.drawn[0])):
            axes.plot(positions, values, linewidth=1.2, rasterized=len(values) > 1000)
        elif len(values) <= _MOST_BARS:
            axes.bar(positions, values)
        else:
            axes.plot(positions, values, ".", markersize=2, rasterized=True)
        axes.grid(alpha=0.25)

    def _plane(self, axes: Any, values: np.ndarray, scale: Limits) -> None:
        (down, is_scale), (across, _) = map(self._positions, (axes.yaxis, axes.xaxis), self.drawn)
        low, high, colours = scale
        x, y = self._edges(across), self._edges(down)
        palette = colormaps[colours].with_extremes(bad=_MASKED)
        image = axes.pcolorfast(x, y, values, cmap=palette, vmin=low, vmax=high)  # a mesh takes 50 bytes a cell
        axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
        rows = own_labels(self._array, self.drawn[0])
        if rows is None or not is_scale or rows.attrs.get("positive") == "down":
            axes.invert_yaxis()
        if 0.25 < self.proportion < 4:
            axes.set_box_aspect(self.proportion)
        axes.set_ylabel(title_of(self._array, self.drawn[0]), fontsize=8)
        axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.025, 1)), format="%.3g").ax.tick_params(labelsize=8)

    def _edges(self, centres: np.ndarray) -> np.ndarray:
        """Of the cells that are drawn."""
        extended = np.pad(centres.astype(np.float64), 1, "reflect", reflect_type="odd")
        edges = (extended[:-1] + extended[1:]) / 2
        return np.append(edges[: -1 : self._step], edges[-1])

    def _positions(self, axis: Any, dim: Any) -> tuple[np.ndarray, bool]:
        """Where along a plot's axis each index lies, and whether that is on a scale of the labels themselves."""
        labels = own_labels(self._array, dim)
        count = self._array.sizes[dim]
        scale = None if labels is None else _scale(labels)
        if scale is not None and count > 1 and ((scale[1:] > scale[:-1]).all() or (scale[1:] < scale[:-1]).all()):
            if scale.dtype.kind != "M":
                axis.set_major_locator(MaxNLocator(6, integer=scale.dtype.kind in "iu"))
                return scale, True
            axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
            return dates.date2num(scale), True
        axis.set_major_locator(MaxNLocator(6, integer=True))
        if labels is not None:
            ticks = np.arange(0, count, -(-count // (_MOST_TICKS if count <= _MOST_TICKS else 8)))
            words = ["".join(filter(str.isprintable, word))[:16] for word in as_words(labels.values[ticks])]
            is_crowded = axis.axis_name == "x" and sum(map(len, words)) + 2 * len(words) > 50
            axis.set_ticks(ticks, words, **({"rotation": 30, "ha": "right"} if is_crowded else {}))
        return np.arange(count), False


def _scale(labels: xr.DataArray) -> np.ndarray | None:
    """Numbers or NumPy's dates. Those of another calendar become years with a fraction."""
    values = labels.values
    if values.dtype.kind in "iufM":
        return values
    if is_dated(labels):
        with contextlib.suppress(AttributeError, TypeError):
            return labels.dt.decimal_year.values
    elif len(str(values[0])) >= 7 and str(values[0])[4] == "-":
        with contextlib.suppress(ValueError):
            return np.array(values, "M8[s]")
    return None
