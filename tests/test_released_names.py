"""The released names that the manual shows can still be imported, and called as they were then."""

import importlib
import inspect
import json
from pathlib import Path

import pytest

RELEASED = json.loads((Path(__file__).parent / "fixtures/released_names.json").read_text())


@pytest.mark.parametrize("module", RELEASED)
def test_every_released_name_takes_its_arguments_and_needs_no_more(module):
    for name, (positional, keywords) in RELEASED[module].items():
        found = importlib.import_module(module)
        for part in name.split("."):
            found = getattr(found, part)
        if positional is not None:
            signature = inspect.signature(found)
            assert list(signature.parameters)[: len(positional)] == positional, name
            signature.bind(*positional, **dict.fromkeys(keywords))
