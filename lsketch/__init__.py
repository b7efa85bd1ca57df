"""Learned sketches for fast low-rank approximation and k-means."""

import importlib
from typing import TYPE_CHECKING, Any

from lsketch.accumulator import Accumulator
from lsketch.baselines import Baseline
from lsketch.decompose import svd
from lsketch.errors import AccuracyWarning, LsketchError, LsketchWarning
from lsketch.model import SketchModel, load
from lsketch.placement import Placement
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.layer import SketchLayer
from lsketch.sketch.loss import Objective, ProxyLoss
from lsketch.stream import Stream

if TYPE_CHECKING:
    from lsketch.data.memory import MemoryData
    from lsketch.pca.estimator import PCA
    from lsketch.training.fit import fit
    from lsketch.training.learner import ValueLearner
    from lsketch.training.refinement import Refinement
    from lsketch.training.search import PositionSearch

__version__ = "0.4.0"
__all__ = [
    "PCA",
    "Accumulator",
    "AccuracyWarning",
    "Baseline",
    "CountSketch",
    "LsketchError",
    "LsketchWarning",
    "MemoryData",
    "Objective",
    "Placement",
    "PositionSearch",
    "ProxyLoss",
    "Refinement",
    "SketchLayer",
    "SketchModel",
    "Stream",
    "ValueLearner",
    "fit",
    "load",
    "svd",
]

# These need Lightning or scikit-learn, which take seconds to import and which the solvers do without.
_IMPORTED_LATE = {
    "PCA": "pca.estimator",
    "fit": "training.fit",
    "ValueLearner": "training.learner",
    "Refinement": "training.refinement",
    "PositionSearch": "training.search",
    "MemoryData": "data.memory",
}


def __getattr__(name: str) -> Any:
    if name not in _IMPORTED_LATE:
        raise AttributeError(f"module 'lsketch' has no attribute {name!r}")
    return getattr(importlib.import_module(f"lsketch.{_IMPORTED_LATE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
