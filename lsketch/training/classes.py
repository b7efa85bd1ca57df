"""Classes that a config names by `class_path`. Only a config that the user gave can have one imported."""

import sys
from collections.abc import Callable
from typing import Any

from lsketch.errors import InputError

_LIBRARIES = ("lsketch.", "pytorch_lightning.", "torch.optim.")


class FromConfig(dict[str, Any]):
    """A `class_path` with its `init_args`, and the way to a fresh instance. As JSON it is a plain dict, with no way."""

    make: Callable[[], Any]

    @classmethod
    def of(cls, entry: dict[str, Any], make: Callable[[], Any]) -> "FromConfig":
        made = cls(entry)
        made.make = make
        return made


def is_only_named(value: Any) -> bool:
    return isinstance(value, dict) and "class_path" in value and not isinstance(value, FromConfig)


def instance(value: Any) -> Any:
    """A fresh instance of a config's class. Anything else is returned itself."""
    if is_only_named(value):
        raise needs_config(value["class_path"])
    return value.make() if isinstance(value, FromConfig) else value


def is_library_class(class_path: str) -> bool:
    """Tell, with no import, whether the path names a class of lsketch, Lightning or torch's optimizers."""
    module, _, name = class_path.rpartition(".")
    found = getattr(sys.modules.get(module), name, None) if class_path.startswith(_LIBRARIES) else None
    return isinstance(found, type) and found.__module__.startswith(_LIBRARIES)


def needs_config(class_path: str) -> InputError:
    return InputError(
        f"This needs {class_path[:200]}, and nothing that only a checkpoint or a run's folder names is imported. "
        "If you trust the run, add --config with the path of its config.yaml."
    )


def class_path_of(value: Any) -> str:
    named = value if hasattr(value, "__qualname__") else type(value)
    return f"{named.__module__}.{named.__qualname__}"
