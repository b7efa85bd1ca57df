"""Opening a DataModule as a checkpoint describes it."""

from dataclasses import fields

from lsketch.cli.options import Options
from lsketch.cli.stored_data import check_model_shape, stored_data
from lsketch.data.base import MatrixData
from lsketch.data.kinds import KINDS
from lsketch.data.split import SPLIT_OPTIONS
from lsketch.errors import InputError
from lsketch.model import SketchModel


def open_data(model: SketchModel, options: Options) -> MatrixData:
    """The data that the options name, with the stored split and preprocessing, read and checked against the model."""
    stored = stored_data(model)
    same_kind = stored.get("kind") == options.plain()["data"]["kind"]
    data = options.data(**{key: stored["options"][key] for key in SPLIT_OPTIONS if same_kind})
    if same_kind:
        data.fitted = dict(stored["fitted"])
    check_model_shape(model, data.examples, data.kind)
    return data


def training_data(model: SketchModel) -> MatrixData:
    """The very data that the model was trained on, or an error that says why it is out of reach."""
    stored = stored_data(model)
    need = "Building a further sketch needs the checkpoint's training data"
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
    defaults = {field.name: field.default for field in fields(data)}  # of options that the checkpoint predates
    bundled = data.path is None and data.options() == defaults | stored.get("options", {})
    return data.kind == stored.get("kind") and (bundled or data.fingerprint == stored["fingerprint"])
