"""The settings that read an input the way that a checkpoint's training data was read."""

from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from lsketch.cli.options import peek
from lsketch.data.examples import Examples
from lsketch.data.split import SPLIT_OPTIONS
from lsketch.errors import InputError
from lsketch.evaluation.scoring import Solver
from lsketch.formats.kinds.choice import READERS, kinds_that_read
from lsketch.formats.migration import migrated
from lsketch.model import SketchModel


def stored_data(model: SketchModel | None) -> dict[str, Any]:
    """What the checkpoint says of its data files; nothing for a model from `lsketch.fit`."""
    stored = model.info.get("data", {}) if model else {}
    return stored if stored.get("kind") in (*READERS, "spiked", "zipf") else {}


def stored_options(stored: dict[str, Any], path: str | None = None) -> dict[str, Any]:
    """Give those that read the training data again. For another `path`, what they resolved is open again."""
    options = stored["options"]
    options = migrated(stored["kind"], options, path or options.get("path"), is_pca="sample_axis" in stored)
    return options | dict.fromkeys(stored.get("resolved", []) if path else [])


def stored_solver(config: dict[str, Any], args: Sequence[str]) -> Solver:
    """The solver that the options name. One pass overrides a two-level solver that only the checkpoint asks for."""
    solver = Solver(**{field.name: config[field.name] for field in fields(Solver)})
    return replace(solver, solver=None) if solver.passes == 1 and not peek(args, "solver")["solver"] else solver


def data_settings(stored: dict[str, Any], path: str | None, kind: str | None, model: Any = None) -> dict[str, Any]:
    """The "data." settings for `path`: those `stored` with a model or PCA, unless the input is of another kind."""
    if not kind:
        suitable = kinds_that_read(Path(path).expanduser(), getattr(model, "shape", None)) if path else []
        kind = suitable[0] if suitable and stored.get("kind") not in suitable else stored.get("kind", "matrices")
    options = stored_options(stored, path) if stored.get("kind") == kind else {}
    options = {**options, "fill": model and model.fill}
    return {"data.kind": kind, **{f"data.{key}": value for key, value in options.items() if key not in SPLIT_OPTIONS}}


def whole_input_settings(stored: dict[str, Any], path: str, kind: str | None, model: Any = None) -> dict[str, Any]:
    """`data_settings` for a command that takes every matrix of the input that it is given."""
    settings = data_settings(stored, path, kind, model)
    settings.pop("data.path", None)
    if known := READERS.get(settings["data.kind"]):
        settings |= {f"data.{key}": value for key, value in known.selects_all.items()}
    return settings


def check_model_shape(model: SketchModel, examples: Examples, kind: str) -> None:
    if examples.shape != model.shape:
        n, d = model.shape
        scalable = kind == "video" and n % 3 == 0
        fix = f"Scale its frames with --data.width {n // 3} --data.height {d}, or train" if scalable else "Train"
        raise InputError(
            f"The matrices of {examples.collection.source} have shape {examples.shape}, but the sketch was learned for "
            f"shape {model.shape}. {fix} a sketch for this shape."
        )
