"""The report.html of `lsketch pca`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from lsketch.evaluation.page import Picture, as_png, element, illustration, page, table
from lsketch.formats.writers.layout import Layout

_MOST_DRAWN = 12
_MOST_LISTED = 20
_MOST_PIXELS = 1000  # of a picture's side
_WIDTH = 10  # inches
_MASKED = "#9aa0a6"


@dataclass(frozen=True, kw_only=True)
class Findings:
    """`sample` is the one at the index `shown`."""

    source: str
    notes: list[str]
    layout: Layout
    modes: np.ndarray
    scores: np.ndarray
    variances: np.ndarray
    shares: np.ndarray
    is_centred: bool
    is_weighted: bool
    shown: int
    sample: np.ndarray
    reconstruction: np.ndarray


def render(found: Findings) -> str:
    with rc_context({"text.parse_math": False}):  # the names of axes and units come from the file
        pictures = [_variances(found), _modes(found), _sample(found)]
    totals = np.cumsum(found.shares)
    rows = [
        [str(mode), f"{variance:.5g}", f"{share:.2%}", f"{total:.2%}"]
        for mode, (variance, share, total) in enumerate(zip(found.variances, found.shares, totals, strict=True))
    ]
    return page(
        [
            element("p", f"Data: {found.source}"),
            element("p", _summary(found)),
            *(element("p", note, "note") for note in found.notes),
            *map(illustration, pictures),
            element("h2", "Variances" if len(rows) <= _MOST_LISTED else f"The first {_MOST_LISTED} variances"),
            table(["mode", "variance", "share", "with those before"], rows[:_MOST_LISTED]),
        ]
    )


def _summary(found: Findings) -> str:
    shape = "×".join(map(str, found.layout.sample_shape))
    variance = f"{'weighted ' * found.is_weighted}variance about {'the mean' if found.is_centred else 'zero'}"
    held = f"{len(found.modes)} modes hold {found.shares.sum():.2%} of the {variance}"
    return f"{len(found.scores):,} samples of {shape}. {held}."


def _variances(found: Findings) -> Picture:
    figure = Figure(figsize=(_WIDTH, 2.8), layout="constrained")
    each, together = figure.subplots(1, 2)
    each.plot(100 * found.shares, "o-", markersize=4)
    each.set(ylabel="% of the variance", yscale="log" if found.shares.min() > 0 else "linear")
    each.yaxis.set_major_formatter("{x:g}")
    each.yaxis.set_minor_formatter("{x:g}" if found.shares.max() < 3 * found.shares.min() else "")
    if found.shares.max() < 1000 * found.shares.min():
        each.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    together.plot(100 * np.cumsum(found.shares), "o-", markersize=4)
    together.set(ylabel="% with those before", ylim=(0, 102))
    for axes in (each, together):
        axes.set_xlabel("mode")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.25, which="both")
    caption = "Where the left curve goes flat, further modes are mostly noise."
    return Picture("Variance of each mode", caption, as_png(figure, dpi=100))


def _modes(found: Findings) -> Picture:
    count = min(len(found.modes), _MOST_DRAWN)
    layout = found.layout
    height = float(np.clip(0.45 * _WIDTH * _proportion(found), 1.1, 2.6)) + 0.35
    figure = Figure(figsize=(_WIDTH, count * height + 0.4), layout="constrained")
    grid: Any = figure.subplots(count, 2, squeeze=False)
    for at, (pattern, course) in enumerate(grid):
        mode = _visible(found.modes[at], layout)
        _draw(pattern, mode, layout, *_limits(mode, is_signed=not np.iscomplexobj(found.modes)))
        pattern.set_title(f"mode {at}: {found.shares[at]:.2%}", fontsize=11)
        course.axhline(0, color="#888", linewidth=0.6)
        course.plot(_real(found.scores[:, at]), linewidth=1.2)
        course.xaxis.set_major_locator(MaxNLocator(integer=True))
        course.grid(alpha=0.25)
    grid[0, 1].set_title("scores", fontsize=11)
    grid[-1, 1].set_xlabel(f"index along {layout.dimensions[layout.counting[0]]}")
    title = "Modes and their scores" if count == len(found.modes) else f"The first {count} modes and their scores"
    return Picture(title, f"Each mode has a scale of its own. {_legend(found)}", as_png(figure, dpi=100))


def _sample(found: Findings) -> Picture:
    layout = found.layout
    residual = found.sample - found.reconstruction
    sample, reconstruction, left = (
        _visible(values, layout) for values in (found.sample, found.reconstruction, residual)
    )
    if _proportion(found) < 0.4:
        figure = Figure(figsize=(_WIDTH, 3 * (max(0.9 * _WIDTH * _proportion(found), 1.1) + 0.4)), layout="constrained")
        panels: Any = figure.subplots(3)
    else:
        figure = Figure(figsize=(_WIDTH, 0.3 * _WIDTH * min(_proportion(found), 1.5) + 0.6), layout="constrained")
        panels = figure.subplots(1, 3)
    limits = _limits(sample, is_signed=False)
    _draw(panels[0], sample, layout, *limits)
    _draw(panels[1], reconstruction, layout, *limits)
    _draw(panels[2], left, layout, *_limits(left, is_signed=not np.iscomplexobj(residual)))
    for axes, title in zip(panels, ("sample", f"from {len(found.modes)} modes", "residual"), strict=True):
        axes.set_title(title, fontsize=11)
    units = f" {layout.attributes['units']}" if "units" in layout.attributes else ""
    spread = np.sqrt(np.mean(np.abs(_known(residual)).astype(np.float64) ** 2))
    caption = (
        f"Sample {found.shown}. The residual has a scale of its own, and a root mean square of {spread:.3g}{units}."
    )
    return Picture("A sample and its reconstruction", caption, as_png(figure, dpi=100))


def _legend(found: Findings) -> str:
    sides = [side for side in found.layout.sample_shape if side > 1]
    remarks = {
        "Grey is zero; a colour is brighter where it is positive.": found.layout.is_colour,
        "Complex values are shown by their magnitude.": np.iscomplexobj(found.modes),
        "A volume is shown by its middle slice.": len(sides) > 2 and not found.layout.is_colour,
        "Masked features are grey.": len(sides) > 1 and np.isnan(found.modes[0]).any(),
    }
    return " ".join(remark for remark, holds in remarks.items() if holds)


def _real(values: np.ndarray) -> np.ndarray:
    return np.abs(values) if np.iscomplexobj(values) else np.asarray(values, np.float64)


def _known(values: np.ndarray) -> np.ndarray:
    known = values[np.isfinite(values)]
    return known if known.size else np.zeros(1)


def _drawn_axes(layout: Layout) -> list[int]:
    """The two longest, or the one of a curve."""
    sides = layout.sample_shape
    longest = sorted(range(len(sides)), key=lambda axis: (sides[axis], axis))[-2:]
    return [0, 1] if layout.is_colour else sorted(axis for axis in longest if sides[axis] > 1) or [0]


def _visible(values: np.ndarray, layout: Layout) -> np.ndarray:
    """A curve, a plane, or a colour picture."""
    if layout.is_colour:
        return _real(values)
    drawn = _drawn_axes(layout)
    return _real(values[tuple(slice(None) if axis in drawn else side // 2 for axis, side in enumerate(values.shape))])


def _proportion(found: Findings) -> float:
    """Height over width."""
    sides = [found.layout.sample_shape[axis] for axis in _drawn_axes(found.layout)]
    return sides[0] / sides[1] if len(sides) == 2 else 0.2


def _limits(values: np.ndarray, is_signed: bool) -> tuple[float, float, str]:
    """The ends of a colour scale, which a few outliers do not stretch, and its colours."""
    known = _known(values)
    if is_signed:
        end = float(np.quantile(np.abs(known), 0.998) or np.abs(known).max() or 1)
        return -end, end, "RdBu_r"
    low, high = np.quantile(known, [0.002, 0.998])
    return (low, high, "viridis") if high > low else (known.min(), known.max() + 1, "viridis")


def _draw(axes: Any, values: np.ndarray, layout: Layout, low: float, high: float, colours: str) -> None:
    if values.ndim == 1:
        axes.plot(values, linewidth=1.2)
        axes.grid(alpha=0.25)
        return
    step = -(-max(values.shape[:2]) // _MOST_PIXELS)
    values = values[::step, ::step]
    axes.set(xticks=[], yticks=[])
    if layout.is_colour:
        axes.imshow(np.nan_to_num((values - low) / (high - low), nan=0.6).clip(0, 1))
        return
    image = axes.imshow(
        values,
        cmap=colormaps[colours].with_extremes(bad=_MASKED),
        vmin=low,
        vmax=high,
        origin="lower" if _rises(layout) else "upper",
        aspect="equal" if 0.25 < values.shape[0] / values.shape[1] < 4 else "auto",
    )
    axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.025, 1)), format="%.3g").ax.tick_params(labelsize=8)


def _rises(layout: Layout) -> bool:
    """Whether the rows have a coordinate that grows, as a latitude from the south does."""
    rows = layout.coordinates.get(layout.sample_dimensions[_drawn_axes(layout)[0]])
    return rows is not None and rows.values.ndim == 1 and bool(rows.values[0] < rows.values[-1])
