"""The report.html of `train` and `eval`, and its pictures."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from lsketch.data.examples import Example
from lsketch.errors import AccuracyWarning, ignoring_warnings
from lsketch.evaluation.page import Picture, as_png, element, illustration, page, table
from lsketch.evaluation.results import Results, legend, sections
from lsketch.evaluation.scoring import Solver
from lsketch.linalg.exact import exact_triplets
from lsketch.model import SketchModel
from lsketch.sketch.countsketch import CountSketch
from lsketch.solvers.choice import SolverName


def render(grid: Sequence[Results], pictures: Iterable[Picture]) -> str:
    """The page for one run: a table for each (k, m) in `grid`, then the pictures."""
    first = grid[0]
    parts = [element("p", f"Data: {first['data']['source']}")]
    parts += [element("p", note, "note") for note in [*first["data"]["notes"], *first["warnings"]]]
    for title, (header, *rows), remarks in (section for results in grid for section in sections(results)):
        parts += [element("h2", title), table(header, rows)]
        parts += [element("p", remark) for remark in remarks]
    parts.append(element("p", legend(first), "caption"))
    return page([*parts, *map(illustration, pictures)])


def run_pictures(models: Mapping[str, SketchModel], example: Example, solver: Solver) -> dict[str, Picture]:
    """Every picture that applies; `example` is the test matrix to show if it is imagery."""
    pictures = {}
    objective = models["learned"].info.get("objective")
    if curves := validation_curves(models):
        measure = f"{objective}'s loss" if objective else "Two-pass error"
        caption = f"{measure} on the validation matrices. A dashed line is a sketch that is not trained."
        pictures["curves"] = Picture("Learning curves", caption, as_png(_curves(curves), dpi=110))
    if isinstance(models["learned"].left, CountSketch):
        caption = "One dot for each non-zero, coloured by its value. Bins are sorted by the middle of their rows."
        pictures["positions"] = Picture("Learned positions", caption, as_png(_positions(models["learned"]), dpi=110))
    if example.owner.collection.channels and not objective:
        caption = f"Test matrix {example.name}. The pictures of each column share one colour scale."
        caption += " They show magnitudes." if example.owner.is_complex else ""
        figure = _reconstructions(models, example, solver)
        pictures["reconstructions"] = Picture("Reconstructions", caption, as_png(figure, dpi=90))
    return pictures


def validation_curves(models: Mapping[str, SketchModel]) -> dict[str, list[float]]:
    """Each method's validation error by epoch, under the run's objective. An untrained one has a single figure."""
    objective = models["learned"].info.get("objective")
    alike = {name: model.info for name, model in models.items() if model.info.get("objective") == objective}
    return {name: info["history"] for name, info in alike.items() if info.get("history")}


def _curves(curves: dict[str, list[float]]) -> Figure:
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    for index, (name, errors) in enumerate(curves.items()):
        if len(errors) > 1:
            axes.plot(errors, label=name, color=f"C{index}", linewidth=2.5 if name == "learned" else 1.5)
        else:
            axes.axhline(errors[0], label=name, color=f"C{index}", linestyle="--", linewidth=1.2)
    if min(min(errors) for errors in curves.values()) > 0:
        axes.set_yscale("log")
    axes.set(xlabel="epoch", ylabel="validation error")
    axes.grid(alpha=0.25, which="both")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _positions(model: SketchModel) -> Figure:
    sides = [(model.left, "S", "row of A"), (model.right, "R", "column of A")]
    sides = sides[: 1 if model.info.get("model", {}).get("sides") == "left" else 2]
    figure = Figure(figsize=(9, 2.7 * len(sides)), layout="constrained")
    for axes, (sketch, name, label) in zip(figure.subplots(len(sides), squeeze=False)[:, 0], sides, strict=True):
        positions = sketch.positions.numpy()
        m, n = sketch.shape
        middles = [np.median(rows) if len(rows := np.flatnonzero(positions == j)) else n for j in range(m)]
        heights = np.argsort(np.argsort(middles))[positions]
        colours = sketch.normalised().values.numpy()
        size = float(np.clip(8000 / n, 1, 24))
        dots = axes.scatter(np.arange(n), heights, size, colours, cmap="coolwarm", vmin=-1.5, vmax=1.5, linewidths=0)
        axes.set(xlabel=label, ylabel=f"bin of {name}", facecolor="#20242b")
        figure.colorbar(dots, label="value", pad=0.01)
    return figure


def _visible(matrix: torch.Tensor) -> torch.Tensor:
    return matrix.abs() if matrix.is_complex() else matrix


@ignoring_warnings(AccuracyWarning)
def _reconstructions(models: Mapping[str, SketchModel], example: Example, solver: Solver) -> Figure:
    A = example.matrix.rows(slice(None), torch.float32).cpu()
    colour = example.owner.collection.channels == 3
    U, s, Vt = exact_triplets(example.matrix, models["learned"].rank)
    best = ((U * s) @ Vt).to("cpu", A.dtype)
    shown = _visible(A)
    low = min(float(shown.min()), 0.0) if colour else float(shown.min())
    span = float(shown.max())

    def approximate(model: SketchModel, name: SolverName) -> torch.Tensor:
        solution = replace(solver, solver=name)(model, example.matrix)
        return (
            solution[1][solution[0]] if solver.task == "kmeans" else (solution[0] * solution[1]) @ solution[2]
        ).cpu()

    def pixels(matrix: torch.Tensor) -> np.ndarray:
        matrix = _visible(matrix)
        return (matrix.T.reshape(matrix.shape[1], -1, 3) if colour else matrix[..., None]).float().numpy()

    def photograph(matrix: torch.Tensor) -> np.ndarray:
        return np.clip((pixels(matrix) - low) / (span - low or 1), 0, 1).repeat(1 if colour else 3, axis=2)

    approximations = {name: approximate(model, "sketch") for name, model in models.items()}
    if solver.name(models["learned"]) == "two_level":
        approximations = {"two_level": approximate(models["learned"], "two_level"), **approximations}
    differences = {"residual |A − X|": A} if solver.task == "kmeans" else {"residual |A − X|": A, "|A_k − X|": best}
    height, width = pixels(A).shape[:2]
    rows = len(approximations)
    columns = 2 + len(differences)
    figure = Figure(figsize=(3.2 * columns, rows * (3.2 * min(height / width, 1.5) + 0.3)), layout="constrained")
    grid: Any = figure.subplots(rows, columns, squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for row, (name, X) in zip(grid, approximations.items(), strict=True):
        for axes, title, matrix in zip(row, ("original", name), (A, X), strict=False):
            axes.imshow(photograph(matrix))
            axes.set_title(title, fontsize=11)
    for column, (title, reference) in zip(grid.T[2:], differences.items(), strict=True):
        maps = [np.abs(pixels(reference - X)).mean(axis=2) for X in approximations.values()]
        for axes, values in zip(column, maps, strict=True):
            axes.imshow(values, cmap="magma", vmin=0, vmax=max(np.quantile(each, 0.99) for each in maps) or 1)
            axes.set_title(title, fontsize=11)
    return figure
