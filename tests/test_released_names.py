"""Every public name that commit bef0df3 defined can still be imported from its module, and called as it was then."""

import importlib
import inspect
import json
from pathlib import Path

import pytest

RELEASED = json.loads((Path(__file__).parent / "fixtures/released_names.json").read_text())
# The modules of what lsketch exports, of the DataModules, and those that are kept for older programs.
PUBLIC = [
    *("errors", "model", "sketch.countsketch", "cli.main"),
    *(f"data.{name}" for name in ("base", "graphs", "hyper", "matrices", "memory", "reviews", "synthetic", "video")),
    *(f"training.{name}" for name in ("fit", "learner", "refinement", "search", "comparison", "methods", "tracking")),
]


@pytest.mark.parametrize("module", [f"lsketch.{name}" for name in PUBLIC])
def test_every_released_name_takes_its_arguments_and_needs_no_more(module):
    for name, (positional, keywords) in RELEASED[module].items():
        found = importlib.import_module(module)
        for part in name.split("."):
            found = getattr(found, part)
        if positional is not None:
            signature = inspect.signature(found)
            assert list(signature.parameters)[: len(positional)] == positional, name
            signature.bind(*positional, **dict.fromkeys(keywords))
