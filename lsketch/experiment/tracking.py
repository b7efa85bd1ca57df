"""Logging a run to Weights & Biases. It never prompts, and no failure of it stops the run."""

import contextlib
import io
import json
import os
import shlex
import shutil
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from PIL import Image
from pytorch_lightning.loggers import Logger, WandbLogger
from pytorch_lightning.loggers.logger import DummyLogger

from lsketch.data.samples import CLIP_SOURCE, CUBE_SOURCE
from lsketch.evaluation.page import Picture
from lsketch.evaluation.results import Results
from lsketch.experiment.wandb_settings import choose_mode, user_settings
from lsketch.files import write_atomically

# Seconds, unless WANDB_INIT_TIMEOUT or WANDB_FINISH_TIMEOUT says otherwise. W&B's own wait at the end has no limit.
_TIMEOUTS = {"init_timeout": 20, "finish_timeout": 30}
_RUN_RECORD = "wandb/lsketch.json"
_AXES = {"val_error": "epoch", "rows_moved": "epoch", "train_loss": "step", "learning_rate": "step"}
# By itself W&B records the console, command line, folders, machine, packages, code and git state.
_DISCREET: dict[str, Any] = {
    "console": "off",
    "host": "",
    "program": "lsketch",
    "disable_git": True,
    "save_code": False,
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "x_disable_stats": True,
    "x_save_requirements": False,
}
_PATH_KEYS = ("path", "import_from", "sketch", "checkpoint", "config", "run_dir", "default_root_dir")
_WITHHELD = "(withheld)"


@dataclass
class WandbOptions:
    """Weights & Biases.

    Args:
        project: The project to log to. Null is W&B's own setting, such as WANDB_PROJECT, or else "lsketch".
        entity: The user or team that owns it. Null is your default one.
        name: The run's name. Null is WANDB_NAME, or else the run directory's.
        mode: "auto" obeys `wandb offline`, `wandb disabled` and WANDB_MODE. Otherwise it goes online if you are logged
            in, and else writes to the run directory for a later `wandb sync`. "offline" always does that, and
            "disabled" logs nothing.
        group: Gathers related runs. Null is W&B's own setting, such as WANDB_RUN_GROUP.
        tags: Labels of the run. Null is W&B's own setting, such as WANDB_TAGS.
        log_pictures: Also send the report's pictures of your data and of the sketch that was learned from it.
        log_model: Also send best.ckpt, which holds the sketches, the data's path and any vocabulary.
    """

    project: str | None = None
    entity: str | None = None
    name: str | None = None
    mode: Literal["auto", "offline", "disabled"] = "auto"
    group: str | None = None
    tags: list[str] | None = None
    log_pictures: bool = False
    log_model: bool = False


def without_private(value: Any, key: str = "", is_free: bool = False) -> Any:
    """Copy a config without its paths. Of a class's arguments, which `is_free` marks, only the numbers are kept."""
    if isinstance(value, list):
        return [without_private(entry, key, is_free) for entry in value]
    if isinstance(value, dict) and not is_free:
        return {
            name: without_private(entry, name, key in ("init_args", "dict_kwargs")) for name, entry in value.items()
        }
    if isinstance(value, int | float | None):
        return value
    return _WITHHELD if is_free or key in _PATH_KEYS or os.path.isabs(str(value)) else value


def _is_public(data: Mapping[str, Any]) -> bool:
    """Tell whether the sketches were trained and tested on a bundled sample. New data in `eval` has no split."""
    return data["source"] in (CLIP_SOURCE, CUBE_SOURCE) and data["split"] is not None


def _earlier_run(run_dir: Path) -> dict[str, Any]:
    """The W&B run of the attempt that is being resumed. Format 1 has only W&B's folders, whose names end in its id."""
    with contextlib.suppress(OSError, ValueError):
        return json.loads((run_dir / _RUN_RECORD).read_text())
    folders = sorted(run_dir.glob("wandb/*run-2*-*"), key=lambda folder: folder.name.partition("run-")[2])
    return {"id": folders[-1].name.partition("run-")[2].partition("-")[2]} if folders else {}


class Tracker(Logger):
    """One W&B run for all methods. Until `start` succeeds, and after any failure, it does nothing."""

    name = version = ""

    def __init__(self, options: WandbOptions, command: str = "train") -> None:
        self.options = options
        self.command = command
        self._logger: Any = None
        self._healthy = True
        self._record: dict[str, Any] = {}

    def start(self, run_dir: Path, config: dict[str, Any]) -> None:
        """Open the run, or go on with the one that `run_dir` has had."""
        self._run_dir = run_dir
        self._record = _earlier_run(run_dir)
        modes = list[str]()
        self._attempt(lambda: modes.append(choose_mode(self.options.mode)))
        if modes == ["online"]:
            self._attempt(lambda: self._open(run_dir, config, "online"), "it logs offline instead")
        if modes and modes != ["disabled"] and self._logger is None:
            self._healthy = True
            self._attempt(lambda: self._open(run_dir, config, "offline"))

    def epoch(self, method: str, epoch: int, error: float) -> None:
        self._log(lambda: self._epoch(method, epoch, error))

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """A Trainer's. Validation errors come through `epoch` instead, which knows those that a resume has sent."""
        named = {key if "/" in key else f"{key}/learned": value for key, value in metrics.items() if key != "epoch"}
        if row := {key: value for key, value in named.items() if not key.startswith("val_error/")}:
            axes = {"epoch": metrics["epoch"], "step": step} if "epoch" in metrics else {}
            self._log(lambda: self._logger.log_metrics(row | axes))

    def log_hyperparams(self, params: Any, *args: Any, **options: Any) -> None:
        """`start` has sent the whole config."""

    @property
    def experiment(self) -> Any:
        """W&B's run, for a user's callback."""
        return self._logger.experiment if self._logger else DummyLogger().experiment

    def keep(self, checkpoint: Path) -> None:
        """Log the checkpoint, if the user has asked for that."""
        if self.options.log_model:
            self._log(lambda: self._keep(checkpoint))

    def conclude(self, results: Results, curves: Mapping[str, list[float]], pictures: Mapping[str, Picture]) -> None:
        if not (self.options.log_pictures or _is_public(results["data"])):
            pictures = {key: picture for key, picture in pictures.items() if key == "curves"}
        self._log(lambda: self._conclude(results, curves, pictures))

    def finish(self, succeeded: bool) -> None:
        """Close the run, and say where it is."""
        if self._logger is not None:
            self._attempt(lambda: self._finish(succeeded))

    def _open(self, run_dir: Path, config: dict[str, Any], mode: Any) -> None:
        own = user_settings()
        earlier = self._record
        options = self.options
        import wandb

        waits: Any = {
            key: getattr(own, key) if key in own.model_fields_set else wait for key, wait in _TIMEOUTS.items()
        }
        # Started here, because the logger would pass an option that W&B warns about.
        run = wandb.init(
            name=options.name or own.run_name or earlier.get("name") or run_dir.name,
            project=options.project or earlier.get("project") or own.project or "lsketch",
            entity=options.entity or earlier.get("entity") or None,
            group=options.group,
            tags=options.tags,
            job_type=self.command,
            id=earlier.get("id"),
            resume="allow" if earlier and mode == "online" else None,
            dir=run_dir.absolute(),  # W&B's service keeps the working directory that it was started in
            mode=mode,
            config=without_private(config),
            settings=wandb.Settings(base_url=own.base_url, finish_timeout_raises=True, **_DISCREET, **waits),
        )
        self._logger = WandbLogger(experiment=run, save_dir=run_dir)
        # The epochs that need not be sent again. An offline run cannot be appended to, so it repeats them all.
        self._epochs_sent: dict[str, int] = dict(earlier.get("delivered", {})) if run.resumed else {}
        self._record = {**earlier, **{key: getattr(run, key) for key in ("id", "name", "project", "entity")}}
        write_atomically(run_dir / _RUN_RECORD, json.dumps(self._record))
        for metric, axis in _AXES.items():
            run.define_metric(f"{metric}/*", step_metric=axis)

    def _keep(self, checkpoint: Path) -> None:
        run = self.experiment
        if run.offline:  # an artifact would wait outside the run directory
            run.save(shutil.copy(checkpoint, run.dir), run.dir, policy="now")
        else:
            run.log_artifact(str(checkpoint), f"model-{run.id}", type="model", aliases=["best"])

    def _epoch(self, method: str, epoch: int, error: float) -> None:
        if epoch >= self._epochs_sent.get(method, 0):
            self._logger.log_metrics({"epoch": epoch, f"val_error/{method}": error})
            self._epochs_sent[method] = epoch + 1

    def _conclude(self, results: Results, curves: Mapping[str, list[float]], pictures: Mapping[str, Picture]) -> None:
        import wandb

        epochs = max(map(len, curves.values()), default=0)
        lines = {name: errors * epochs if len(errors) == 1 else errors for name, errors in curves.items()}
        for name, errors in lines.items():  # the flat ones, and those that were trained before a resume
            for epoch, error in enumerate(errors):
                self._epoch(name, epoch, error)
        figures = {f"test_error/{name}": method["error"] for name, method in results["methods"].items()}
        entries = results.get("solvers", {}).get("contenders", {})
        compared = ["error", "solve_seconds", "break_even"]
        for name, entry in entries.items():
            figures |= {f"solvers/{name}/{key}": entry[key] for key in compared if entry.get(key) is not None}
        # The numbers go first: a table waits for the server, and fails without it.
        self._logger.log_metrics(figures | ({"best_val_error": min(curves["learned"])} if "learned" in curves else {}))
        if axes := [list(range(len(errors))) for errors in lines.values()]:
            chart = wandb.plot.line_series(axes, list(lines.values()), list(lines), "Validation error", "epoch")
            self._keep_inside("validation_error_table", chart.table)
            self._logger.log_metrics({"validation_error": chart})
        columns = ["error", "error_std", "relative_excess", "train_seconds", "solve_seconds"]
        rows = [
            [name, *(method[column] for column in columns), each["sizes"]["rank"]]
            + [method.get("sizes", each["sizes"])["sketch_size"], method.get("summary")]
            for each in results.get("grid", [results])
            for name, method in each["methods"].items()
        ]
        self._table("results", ["method", *columns, "rank", "sketch_size", "summary"], rows)
        if rows := [[name, *map(entry.get, ["setting", *compared])] for name, entry in entries.items()]:
            self._table("solver_results", ["solver", "setting", *compared], rows)
        for key, picture in pictures.items():
            self._logger.log_image(key, [Image.open(io.BytesIO(picture.png))], caption=[picture.caption])

    def _table(self, key: str, columns: list[Any], rows: list[Any]) -> None:
        import wandb

        table = wandb.Table(columns=columns, data=rows)
        self._keep_inside(key, table)
        self._logger.log_metrics({key: table})

    def _keep_inside(self, key: str, table: Any) -> None:
        """Make a table a file of an offline run. W&B would also stage it as an artifact, outside the run directory."""
        if self.experiment.offline:
            table.bind_to_run(self.experiment, key, self.experiment.step)

    def _finish(self, succeeded: bool) -> None:
        run = self._logger.experiment
        self._logger = None
        sync = f"wandb sync {shlex.quote(str(Path(run.dir).parent))}"
        where = f"offline; upload it with: {sync}" if run.offline else run.url
        try:
            online = not run.offline
            run.finish(exit_code=0 if succeeded else 1)
            if online:
                write_atomically(
                    self._run_dir / _RUN_RECORD, json.dumps({**self._record, "delivered": self._epochs_sent})
                )
        except TimeoutError:
            where = f"the server did not take everything in time; upload the rest with: {sync}"
        print(f"W&B: {where}")

    def _log(self, action: Callable[[], None]) -> None:
        if self._logger is not None and self._healthy:
            self._attempt(action)

    def _attempt(self, action: Callable[[], None], then: str = "the run goes on without it") -> None:
        try:
            action()
        except Exception as error:  # whatever W&B raises, the run's own files matter more
            self._healthy = False
            print(f"warning: W&B failed ({type(error).__name__}: {error}); {then}.", file=sys.stderr)
