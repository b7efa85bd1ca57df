"""Every name that commit bef0df3 defined can still be imported from its module, and called as it was then."""

import importlib
import inspect
import json
from pathlib import Path

RELEASED = json.loads((Path(__file__).parent / "fixtures/released_names.json").read_text())


def test_every_released_name_takes_its_arguments_and_needs_no_more():
    for module, names in RELEASED.items():
        for name, (positional, keywords) in names.items():
            found = importlib.import_module(module)
            for part in name.split("."):
                found = getattr(found, part)
            if positional is not None:
                signature = inspect.signature(found)
                assert list(signature.parameters)[: len(positional)] == positional, (module, name)
                signature.bind(*positional, **dict.fromkeys(keywords))
