"""`lsketch grid`: a run for each dataset and size, and then their table."""

import hashlib
import json
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pytorch_lightning.utilities import rank_zero_only

from lsketch.cli.config_file import find_config, flatten, read_configs, without_replaced
from lsketch.cli.options import peek, peek_all, wants_help
from lsketch.cli.result_folder import RESULTS, RUNS
from lsketch.cli.run_config import RunConfig, classes_in, definitions_of, parsed_size
from lsketch.cli.table import write_table
from lsketch.cli.train import train
from lsketch.data.split import SPLIT_OPTIONS
from lsketch.errors import InputError
from lsketch.experiment.comparison import SKETCHES
from lsketch.files import write_atomically

_HELP = """usage: lsketch grid --config CONFIG [--run_dir DIR] [options]

Train and compare every method on each dataset at each size, and write the files of `lsketch table` to DIR, by default
runs/CONFIG. Run it again to do only what is missing. The config has the keys of `lsketch train`, and two more:

  datasets: {bunny: {kind: video}, pines: {kind: hyper}}   the `data` keys of each, and perhaps `sizes` of its own
  sizes: ["10:20", "20:40"]                                each a rank and a sketch size

`trials` gives the seeds, and `baselines` the methods. The options of `lsketch train --help` hold for every run."""
_SPLIT_KEYS = [f"data.{name}" for name in SPLIT_OPTIONS]
_FINISHED = "finished.json"  # the config and the inputs that a run's results are for


class _Run(NamedTuple):
    dataset: str | None
    folder: str
    settings: dict[str, Any]


def run(args: Sequence[str]) -> None:
    if wants_help(args):
        print(_HELP)
        return
    files = list(map(find_config, peek_all(args, "config")))
    if not files:
        raise InputError("Give --config: a YAML file with datasets and sizes, or accuracy. See --help.")
    settings = read_configs(files)
    root = Path(str(peek(args, "run_dir")["run_dir"] or settings.get("run_dir") or RUNS / files[0].stem)).expanduser()
    runs = list(_runs(settings, args))
    if len({each.folder.lower() for each in runs}) < len(runs):
        raise InputError(
            "Two runs of the grid would share a folder. Give each dataset its own name, and no size twice."
        )
    records = [_checked_record(each, files, args) for each in runs]
    for number, (each, record) in enumerate(zip(runs, records, strict=True), 1):
        folder = root / each.folder
        finished = json.loads((folder / _FINISHED).read_bytes()) if (folder / _FINISHED).is_file() else None
        is_done = (folder / RESULTS).is_file() and finished == record
        rank_zero_only(print)(f"\nRun {number} of {len(runs)}: {folder}{' is done' if is_done else ''}")
        if is_done:
            continue
        try:
            if finished:
                _drop_outdated(folder, finished["code"], record["code"])
            train(each.settings, files, [*args, "--run_dir", str(folder), "--resume"], each.dataset)
        except BaseException as stop:
            stop.__notes__ = [f"The grid stopped in {folder}. The same command goes on, or anew if you delete that."]
            raise
        rank_zero_only(write_atomically)(folder / _FINISHED, json.dumps(record, indent=2))
    rank_zero_only(write_table)([root / each.folder for each in runs], root)


def _runs(settings: dict[str, Any], args: Sequence[str]) -> Iterator[_Run]:
    """A dataset's keys override those of `data`. Another kind of data takes only its split."""
    own = {key: value for key, value in settings.items() if key.partition(".")[0] in ("datasets", "sizes")}
    common = {key: value for key, value in settings.items() if key not in own}
    datasets: dict[Any, Any] = {key.partition(".")[2]: keys for key, keys in own.items() if key.startswith("datasets")}
    datasets = datasets or {None: {}}
    if not all(isinstance(keys, dict | None) for keys in datasets.values()):
        raise InputError("datasets must give each name its data keys, as in {bunny: {kind: video}}.")
    for name, keys in datasets.items():
        keys = dict(keys or {})
        sizes = keys.pop("sizes", None) or own.get("sizes")
        data = flatten({"data": keys}, f"the dataset {name}")
        general = {key: value for key, value in common.items() if key in _SPLIT_KEYS and "class_path" not in keys}
        shared = general | without_replaced(common, data) | data
        folder = re.sub(r"\W+", "-", name or "").strip("-") or "data"
        if not sizes:
            yield _Run(name, folder, shared)
            continue
        if any(peek(args, "model.rank", "model.sketch_size").values()):
            raise InputError("The grid's sizes give the rank and the sketch size. Change those, and drop the flag.")
        for rank, size in map(parsed_size, sizes if isinstance(sizes, list) else [sizes]):
            yield _Run(name, f"{folder}-k{rank}-m{size}", shared | {"model.rank": rank, "model.sketch_size": size})


def _checked_record(each: _Run, files: Sequence[Path], args: Sequence[str]) -> dict[str, Any]:
    """Find a wrong option or a missing file before the first run begins."""
    try:
        options = RunConfig(each.settings, args, [file.parent for file in files])
        baselines = definitions_of(options.values["baselines"], {})
        if options.values["trainer"]["fast_dev_run"] or "--print_config" in args:
            raise InputError("A grid takes neither trainer.fast_dev_run nor --print_config. Try them with train.")
        inputs = options.data().files() if options.kind and options.values["data"].get("path") else []
    except InputError as error:
        raise InputError(f"In {each.folder}: {error}") from error
    inputs = [*inputs, *(Path(keys["sketch"]) for keys in baselines.values() if "sketch" in keys)]
    stamps = {str(path): [path.stat().st_size, path.stat().st_mtime_ns] for path in inputs if path.exists()}
    learned = [options.values.get(key) for key in ("model", "search", "optimizer", "lr_scheduler")]
    code = {name: _digests(keys) for name, keys in {"learned": learned, **baselines}.items()}
    record = {"config": options.values, "inputs": stamps, "reader": _digests(options.values["data"]), "code": code}
    return json.loads(json.dumps(record, default=str))


def _digests(keys: Any) -> dict[str, str]:
    """Hash each file that defines a class of these keys, unless it is an installed library's."""
    modules = [sys.modules.get(entry["class_path"].rpartition(".")[0]) for entry in classes_in(keys)]
    sources = [Path(source) for module in modules if (source := getattr(module, "__file__", None))]
    own = [source for source in sources if "site-packages" not in source.parts]
    return {source.name: hashlib.sha256(source.read_bytes()).hexdigest() for source in own}


def _drop_outdated(folder: Path, before: dict[str, dict[str, str]], now: dict[str, dict[str, str]]) -> None:
    """A baseline whose code has changed is trained anew. The run's own checkpoint is never deleted."""
    for name, digests in now.items():
        if edited := [file for file, digest in digests.items() if before.get(name, {}).get(file, digest) != digest]:
            if name == "learned":
                raise InputError(f"{edited[0]} has changed since it trained this run. Delete or move {folder}.")
            for sketch in (folder / SKETCHES).glob(f"{name}-k[0-9]*-seed*.ckpt"):
                rank_zero_only(Path.unlink)(sketch)
