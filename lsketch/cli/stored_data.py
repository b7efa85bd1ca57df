"""Opening data the way that a checkpoint's training data was opened."""

from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from lsketch.cli.options import Options, peek
from lsketch.data.base import MatrixData
from lsketch.data.kinds import KINDS, kinds_that_read
from lsketch.errors import InputError
from lsketch.evaluation.scoring import Solver
from lsketch.model import SketchModel

# These decided which matrices the sketch was trained on, so they cannot change afterwards.
SPLIT_OPTIONS = ("split", "test_fraction", "val_fraction", "max_train", "split_seed")


def stored_data(model: SketchModel | None) -> dict[str, Any]:
    """What the checkpoint says of its data files; nothing for a model from `lsketch.fit`."""
    stored = model.info.get("data", {}) if model else {}
    return stored if stored.get("kind") in KINDS else {}


def stored_solver(config: dict[str, Any], args: Sequence[str]) -> Solver:
    """The solver that the options name. One pass overrides a two-level solver that only the checkpoint asks for."""
    solver = Solver(**{field.name: config[field.name] for field in fields(Solver)})
    return replace(solver, solver=None) if solver.passes == 1 and not peek(args, "solver")["solver"] else solver


def data_settings(model: SketchModel | None, path: str | None, kind: str | None) -> dict[str, Any]:
    """The "data." settings for `path`: the checkpoint's own, unless the input is plainly of another kind."""
    stored = stored_data(model)
    if not kind:
        suitable = kinds_that_read(Path(path).expanduser(), model.shape if model else None) if path else []
        kind = suitable[0] if suitable and stored.get("kind") not in suitable else stored.get("kind", "matrices")
    options = stored["options"] if stored.get("kind") == kind else {}
    options = {**options, "fill": model.fill if model else None}
    return {"data.kind": kind, **{f"data.{key}": value for key, value in options.items() if key not in SPLIT_OPTIONS}}


def whole_input_settings(model: SketchModel | None, path: str, kind: str | None) -> dict[str, Any]:
    """`data_settings` for a command that takes every matrix of the input that it is given."""
    settings = data_settings(model, path, kind)
    settings.pop("data.path", None)
    if known := KINDS.get(settings["data.kind"]):
        settings |= {f"data.{key}": value for key, value in known.selects_all.items()}
    return settings


def open_data(model: SketchModel, options: Options, **fixed: Any) -> MatrixData:
    """The data that the options name, with the stored split and preprocessing, read and checked against the model."""
    stored = stored_data(model)
    same_kind = stored.get("kind") == options.section("data")["kind"]
    data = options.data(**fixed, **{key: stored["options"][key] for key in SPLIT_OPTIONS if same_kind})
    if same_kind:
        data.fitted = dict(stored["fitted"])
    if data.shape != model.shape:
        n, d = model.shape
        scale = f"Scale its frames with --data.width {n // 3} --data.height {d}, or train" if n % 3 == 0 else "Train"
        raise InputError(
            f"The matrices of {data.collection.source} have shape {data.shape}, but the sketch was learned for shape "
            f"{model.shape}. {scale if data.kind == 'video' else 'Train'} a sketch for this shape."
        )
    return data


def training_data(model: SketchModel) -> MatrixData:
    """The very data that the model was trained on, or an error that says why it is out of reach."""
    stored, need = stored_data(model), "Building a further sketch needs the checkpoint's training data"
    if not stored:
        raise InputError(f"{need}, and it was fitted from memory. Run `lsketch train` on the data instead.")
    data = KINDS[stored["kind"]](**stored["options"])
    data.fitted = dict(stored["fitted"])
    try:
        if not is_training_data(model, data):
            raise InputError(f"{stored['source']} has changed since.")
    except InputError as error:
        raise InputError(f"{need}: {error}") from error
    return data


def is_training_data(model: SketchModel, data: MatrixData) -> bool:
    stored = stored_data(model)
    # The bundled clip may decode a little differently on another machine, so its options vouch for it.
    bundled = data.path is None and data.options() == {"fill": None, **stored.get("options", {})}
    return data.kind == stored.get("kind") and (bundled or data.fingerprint == stored["fingerprint"])
