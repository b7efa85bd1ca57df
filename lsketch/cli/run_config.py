"""A run's config: its keys, and the recipe, the baselines and the data that it describes."""

import json
import pkgutil
import re
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from pytorch_lightning import Callback, LightningDataModule
from pytorch_lightning.callbacks import EarlyStopping, GradientAccumulationScheduler, Timer
from pytorch_lightning.cli import LRSchedulerCallable, OptimizerCallable

from lsketch.cli.config_file import flatten, packaged_names, without_replaced
from lsketch.cli.options import Options, Parser, peek
from lsketch.cli.trainer_options import declare_trainer, drop_unusable, from_config
from lsketch.data.adapter import loaded
from lsketch.data.base import MatrixData
from lsketch.data.kinds import KINDS
from lsketch.errors import InputError
from lsketch.evaluation.scoring import Solver
from lsketch.experiment.methods import BUILT_IN, RULES, overridden
from lsketch.experiment.tracking import WandbOptions
from lsketch.formats.kinds.choice import kinds_that_read
from lsketch.placement import Placement
from lsketch.sketch.objective import Objective
from lsketch.training.classes import is_library_class, needs_config
from lsketch.training.job import Job, TrainerOptions
from lsketch.training.learner import ValueLearner
from lsketch.training.pipeline import TRAINING_ARGUMENTS, Recipe
from lsketch.training.refinement import Refinement
from lsketch.training.search import PositionSearch

Baselines = list[str | dict[str, Any]]

_ABOUT = """--config CONFIG [options]

Learn a sketch, compare it with the baselines and write a run directory. Every option but the first four is also a key
of the config file, which the command line overrides."""
_ONLY_FLAGS = ("config", "run_dir", "resume", "print_config")
_CLASSES = {
    "model.objective": Objective,
    "search.method": Placement,
    "optimizer": OptimizerCallable,
    "lr_scheduler": LRSchedulerCallable,
}
# The keys whose text is never taken for a class: the readers' and W&B's options, and names of files and folders.
_PLAIN_TEXT = re.compile(
    r"(data|wandb)\.(?!class_path|init_args|dict_kwargs|help)\w+"
    r"|baselines\.(name|sketch)|trainer\.default_root_dir|.*\.init_args\.(save_dir|dirpath)"
)
_BUDGETS = (EarlyStopping, Timer, GradientAccumulationScheduler)  # a fair comparison gives every method these


def _declare(parser: Parser, kind: Any) -> None:
    parser.add_argument(
        "--config",
        help=f"A YAML file, or a packaged config: {', '.join(packaged_names())}. A further one overrides it.",
    )
    parser.add_argument("--run_dir", help="Folder to write to. By default a new one under runs/.")
    parser.add_argument(
        "--resume", action="store_true", help="Go on with the run in --run_dir, or else the latest under runs/."
    )
    parser.add_argument("--print_config", action="store_true", help="Print the whole config as YAML, and stop.")
    parser.add_argument("--seed", type=int, default=0, help="Seeds the sketches. The split has data.split_seed.")
    parser.add_argument(
        "--baselines",
        type=Baselines,
        default=["ivy19", "classical"],
        help=f"Methods to compare: any of {', '.join(BUILT_IN)}; or a `name` with the keys that differ from the run's.",
    )
    parser.add_argument("--trials", type=int, default=1, help="Times to train each method, with consecutive seeds.")
    parser.add_argument(
        "--import_from",
        type=list[str],
        default=[],
        help="Folders that hold the modules of your classes. The working folder and each config's are added.",
    )
    parser.add_class_arguments(Solver)
    if kind is None:
        parser.add_subclass_arguments(LightningDataModule, "data", fail_untyped=False)
    else:
        parser.add_data_arguments(KINDS, kind)
    _declare_method(parser)
    parser.add_class_arguments(WandbOptions, "wandb", instantiate=False)


def _declare_method(parser: Parser) -> None:
    own = {"instantiate": False, "fail_untyped": False}
    parser.add_class_arguments(ValueLearner, "model", skip={"seed", "shape", "optimizer", "lr_scheduler"}, **own)
    parser.add_class_arguments(PositionSearch, "search", skip={"progress"}, **own)
    parser.add_class_arguments(Refinement, "refinement", **own)
    parser.add_argument("--optimizer", type=OptimizerCallable | None, help="A torch optimizer in place of Adam.")
    parser.add_argument("--lr_scheduler", type=LRSchedulerCallable | None, help="One in place of the cosine.")
    declare_trainer(parser)


class RunConfig:
    """The `settings` of config files, which lie in `folders`, overridden by the command line `args`.

    Attributes:
        values: every key, as plain values.
        definitions: by name, what each baseline that has keys of its own overrides.
    """

    def __init__(self, settings: dict[str, Any], args: Sequence[str], folders: Sequence[Path]) -> None:
        early = peek(args, "data.kind", "data.path", "data.class_path", "import_from")
        choice = {key: early[key] for key in ("data.kind", "data.class_path") if early[key]}
        if "data.class_path" in choice.keys() | settings.keys():
            settings = without_replaced(settings, choice)
        imports = []
        if "class_path" in f"{settings if folders else ''}{args}":
            given = yaml.safe_load(early["import_from"] or "[]") or settings.get("import_from") or []
            imports = _allow_imports([*(given if isinstance(given, list) else [given]), Path.cwd(), *folders])
        self.kind = None if early["data.class_path"] or "data.class_path" in settings else _kind(early, settings)
        self._options = Options("train", _ABOUT, partial(_declare, kind=self.kind), settings, args)
        self.values = {key: value for key, value in self._options.plain().items() if key not in _ONLY_FLAGS}
        self.values["import_from"] = imports or self.values["import_from"]
        drop_unusable(self.values["trainer"])
        self.values["baselines"] = list(map(checked_baseline, self.values["baselines"]))
        self.baselines, self.definitions = names_and_definitions(self.values["baselines"], trusted=True)

    def recipe(self) -> Recipe:
        trainer = {key: self.values["trainer"][key] for key in ("max_epochs", "callbacks", *TRAINING_ARGUMENTS)}
        method = {key: self.values[key] for key in ("model", "search", "refinement", "optimizer", "lr_scheduler")}
        recipe = overridden(Recipe({}), _with_classes({**method, "trainer": trainer}))
        callbacks = recipe.trainer.pop("callbacks") or []
        recipe.trainer["callbacks"] = [each for each in callbacks if issubclass(_class_of(each), _BUDGETS)]
        recipe.trainer["own_callbacks"] = [each for each in callbacks if not issubclass(_class_of(each), _BUDGETS)]
        return recipe

    def data(self) -> MatrixData:
        if self.kind is not None:
            return self._options.data()
        entry = self.values["data"]
        arguments = ", ".join(f"{name}={value!r}" for name, value in entry.get("init_args", {}).items())
        source = f"{entry['class_path']}({arguments})"
        alone = Job(TrainerOptions(accelerator="cpu", devices=1, num_nodes=1)).trainer(1, [])
        data = loaded(from_config(entry, LightningDataModule).make, source, self.values["seed"], alone)
        data.fingerprint = data.fingerprint or data.collection.fingerprint()
        return data


def without_imports(stored: dict[str, Any], args: Sequence[str]) -> dict[str, Any]:
    """Check a run's config that the user did not give, and drop its folders of modules.

    The parser imports any dotted name where a class or a function may stand, also from within a text of YAML. So each
    text with a dot or an escape must be plain by its key, a library's class, or typed by the user.
    """
    overridden = {"import_from", *(arg[2:].partition("=")[0] for arg in args if arg.startswith("--"))}
    settings = {key: value for key, value in stored.items() if key not in overridden}
    typed = {*args, *re.findall(r"[\w./-]+", " ".join(args))}
    for key, text in _texts(settings):
        may_import = key == "data" or re.search(r"[.\\]", text)  # "data" may name a further config file
        is_harmless = _PLAIN_TEXT.fullmatch(key) or (key.endswith(".class_path") and is_library_class(text))
        if may_import and not is_harmless and text not in typed:
            raise needs_config(text)
    return settings


def _texts(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Yield each text in a config with its dotted key."""
    if isinstance(value, dict):
        for name, entry in value.items():
            yield from _texts(entry, f"{key}.{name}" if key else name)
    elif isinstance(value, list | tuple | set):
        for entry in value:
            yield from _texts(entry, key)
    elif not isinstance(value, int | float | None):
        yield key, str(value)


def _allow_imports(folders: Sequence[Any]) -> list[str]:
    """They come last, and so hide no installed module."""
    paths = list(dict.fromkeys(str(Path(str(folder)).expanduser().resolve()) for folder in folders))
    sys.path += [path for path in paths if path not in sys.path]
    return paths


def _kind(early: dict[str, Any], settings: dict[str, Any]) -> Any:
    """Video, unless another is named or the path is plainly something else."""
    if named := early["data.kind"] or settings.get("data.kind"):
        return named
    path = early["data.path"] or settings.get("data.path")
    suitable = kinds_that_read(Path(str(path)).expanduser()) if path else []
    return suitable[0] if suitable and "video" not in suitable else "video"


def _class_of(entry: dict[str, Any]) -> type:
    return pkgutil.resolve_name(entry["class_path"])


def _with_classes(keys: dict[str, Any]) -> dict[str, Any]:
    """A method's keys, in which each `class_path` can be instantiated."""
    keys = json.loads(json.dumps(keys))
    for dotted, kind in _CLASSES.items():
        section, _, name = dotted.rpartition(".")
        holder = keys.get(section, {}) if section else keys
        if isinstance(holder.get(name), dict):
            holder[name] = from_config(holder[name], kind)
    if callbacks := keys.get("trainer", {}).get("callbacks"):
        if staged := [each for each in callbacks if issubclass(_class_of(each), PositionSearch | Refinement)]:
            raise InputError(
                f"trainer.callbacks holds {staged[0]['class_path']}, but the run has that stage already. Set it up "
                "with the keys of search and refinement: search.method takes a subclass of lsketch.Placement."
            )
        keys["trainer"]["callbacks"] = [from_config(each, Callback) for each in callbacks]
    return keys


def checked_baseline(entry: str | dict[str, Any]) -> str | dict[str, Any]:
    """A name, or a name with its keys as the parser reads them."""
    if isinstance(entry, str):
        return entry
    keys = dict(entry)
    name = keys.pop("name", None)
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]{0,59}", name) or name == "learned":
        raise InputError(f"One of the baselines has the name {name!r}. Give each its own, of letters, digits and _.+-")
    if not keys:
        return name
    if "sketch" in keys:
        if len(keys) > 1 or name in BUILT_IN:
            raise InputError(f"The baseline {name} scores a file's sketch as it is. Give it a new name, and no more.")
        return {"name": name, "sketch": str(Path(str(keys["sketch"])).expanduser().absolute())}
    if name in RULES:
        raise InputError(f"The baseline {name} is not trained, so it takes no keys. Choose another name for yours.")
    settings = flatten(keys, f"the baseline {name}")
    for key in settings:
        section, option = (*key.split("."), "")[:2]
        is_of_trainer = section == "trainer" and option in ("max_epochs", "callbacks", *TRAINING_ARGUMENTS)
        is_of_method = section in ("model", "search", "refinement", "optimizer", "lr_scheduler")
        if key in ("model.rank", "model.sketch_size", "model.accumulator_size") or not (is_of_trainer or is_of_method):
            raise InputError(
                f"The baseline {name} sets {key}. It may differ from the run only in how it is trained: in model (not "
                "the sizes), search, refinement, optimizer, lr_scheduler and the trainer's limits and callbacks."
            )
        if ".init_args." in key and f"{key.partition('.init_args.')[0]}.class_path" not in settings:
            raise InputError(f"The baseline {name} sets {key}. A class is replaced whole, so give its class_path too.")
    try:
        parsed = Options("train", _ABOUT, _declare_method, settings, []).plain()
    except InputError as error:
        raise InputError(f"In the baseline {name}: {error}") from error
    checked: dict[str, Any] = {"name": name}
    for section, option in (key.split(".")[:2] if "." in key else (key, "") for key in settings):
        if section in _CLASSES:
            checked[section] = parsed[section]
        elif option:
            checked.setdefault(section, {})[option] = parsed[section][option]
    return checked


def names_and_definitions(baselines: Baselines, trusted: bool) -> tuple[list[str], dict[str, dict[str, Any]]]:
    """The classes of baselines that are not `trusted`, as a checkpoint's, remain mere names."""
    names = [entry if isinstance(entry, str) else entry["name"] for entry in baselines]
    definitions = {}
    for entry in baselines:
        if isinstance(entry, dict):
            if names.count(entry["name"]) > 1:
                raise InputError(f"Two baselines are called {entry['name']}. Give each a name of its own.")
            keys = {key: value for key, value in entry.items() if key != "name"}
            definitions[entry["name"]] = _with_classes(keys) if trusted else keys
    return names, definitions


def require_known(names: Sequence[str], definitions: dict[str, Any]) -> None:
    for name in names:
        if name not in BUILT_IN and name not in definitions:
            raise InputError(
                f"baselines has {name!r}, which is none of: {', '.join(BUILT_IN)}. For a method of your own, give "
                "its keys too, as in {name: mine, search: {method: cluster}}."
            )
