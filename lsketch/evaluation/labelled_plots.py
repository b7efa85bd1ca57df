"""Drawing values over some axes of a labelled array: a curve, a plane or a colour picture, under its own labels."""

import contextlib
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, dates
from matplotlib.ticker import MaxNLocator

from lsketch.evaluation.pca_tables import as_words, is_dated, is_text, own_labels, title_of
from lsketch.formats.labelled import Dims

Limits = tuple[float, float, str]
_MOST_PIXELS = 1000  # of a picture's side
_MOST_TICKS = 16  # that are all named
_MOST_BARS = 100
_MASKED = "#9aa0a6"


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
