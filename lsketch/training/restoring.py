"""Making a learner from any checkpoint: one of a run, or one from `model.save`, which has no training state."""

from typing import Any

from lsketch import checkpoint
from lsketch.errors import CheckpointError
from lsketch.evaluation.metrics import Summary
from lsketch.sketch.sketches import Sketches


def restored(kind: Any, path: checkpoint.FilePath, overrides: dict[str, Any]) -> Any:
    """A `kind` of ValueLearner. `overrides` replace the arguments that the checkpoint stores."""
    content = checkpoint.read(path)
    sketches, rank, seed, info = checkpoint.decode(content, path)
    overrides = {key: value for key, value in overrides.items() if key not in ("strict", "weights_only")}
    try:
        options = {"rank": rank, "sketch_size": sketches.S.shape[0], "seed": seed, **info.get("model", {})}
        learner = kind(**{**options, "shape": sketches.shape, **overrides})
        learner.info.update(info)
        if "state_dict" in content:
            learner.load_state_dict(content["state_dict"])
        else:
            _adopt(learner, sketches, info.get("validation"), info.get("two_level_validation"))
    except (TypeError, RuntimeError, AttributeError) as error:
        raise CheckpointError(f"{path} does not fit this ValueLearner: {error}") from error
    return learner


def _adopt(
    learner: Any, sketches: Sketches, validation: dict[str, float] | None, two_level: dict[str, float] | None
) -> None:
    for name, side in learner.sides():
        side.start_from(sketches.S if name == "left" else sketches.R)
        if name == "left" and validation:
            side.keep_if_better(Summary(**validation))
    learner.core.assign(sketches.V)
    learner.core.placed.fill_(True)
    learner.coarse.adopt(sketches, Summary(**two_level) if two_level else None)
