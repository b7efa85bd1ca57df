"""Logging a run to Weights & Biases. It never prompts, and no failure of it stops the run."""

import contextlib
import io
import netrc
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlparse

from lsketch.evaluation.figures import Picture
from lsketch.evaluation.results import Results

_CONNECT_SECONDS = 20


@dataclass
class WandbOptions:
    """Weights & Biases.

    Args:
        project: The project to log to.
        entity: The user or team that owns it. Null is your default one.
        name: The run's name. Null uses the run directory's.
        mode: "auto" goes online if you are logged in and WANDB_MODE does not say otherwise, and else writes to the run
            directory for a later `wandb sync`. "offline" always does that, and "disabled" logs nothing.
    """

    project: str = "lsketch"
    entity: str | None = None
    name: str | None = None
    mode: Literal["auto", "offline", "disabled"] = "auto"


def has_credentials() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for path in [os.environ["NETRC"]] if "NETRC" in os.environ else [Path.home() / ".netrc", Path.home() / "_netrc"]:
        with contextlib.suppress(OSError, netrc.NetrcParseError, UnicodeError):
            if host in netrc.netrc(path).hosts:
                return True
    return False


def choose_mode(wanted: str) -> str:
    if wanted == "auto":
        wanted = {"dryrun": "offline"}.get(mode := os.environ.get("WANDB_MODE", "").lower(), mode)
    if wanted in ("offline", "disabled"):
        return wanted
    return "online" if has_credentials() else "offline"


class Tracker:
    """One W&B run, through Lightning's logger. Until `start` succeeds, and after any failure, it does nothing."""

    def __init__(self, options: WandbOptions) -> None:
        self.options = options
        self._logger: Any = None
        self._healthy = True

    def start(self, run_dir: Path, config: dict[str, Any]) -> None:
        mode = choose_mode(self.options.mode)
        if mode == "online":
            self._attempt(lambda: self._open(run_dir, config, "online"), "it logs offline instead")
        if mode != "disabled" and self._logger is None:
            self._healthy = True
            self._attempt(lambda: self._open(run_dir, config, "offline"))

    def epoch(self, method: str, epoch: int, error: float) -> None:
        self._log(lambda: self._logger.log_metrics({"epoch": epoch, f"val_error/{method}": error}))

    def conclude(self, results: Results, curves: Mapping[str, list[float]], pictures: Mapping[str, Picture]) -> None:
        self._log(lambda: self._conclude(results, curves, pictures))

    def finish(self, succeeded: bool) -> None:
        """Close the run, and say where it is."""
        if self._logger is not None:
            self._attempt(lambda: self._finish(succeeded))

    def _open(self, run_dir: Path, config: dict[str, Any], mode: Any) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        os.environ.setdefault("WANDB_SILENT", "true")
        import wandb
        from pytorch_lightning.loggers import WandbLogger

        # Started here, because the logger would pass an option that W&B warns about.
        run = wandb.init(
            name=self.options.name or run_dir.name,
            project=self.options.project,
            entity=self.options.entity,
            dir=run_dir,
            mode=mode,
            config=config,
            settings=wandb.Settings(console="off", init_timeout=_CONNECT_SECONDS),
        )
        self._logger = WandbLogger(experiment=run, save_dir=run_dir)
        run.define_metric("val_error/*", step_metric="epoch")

    def _conclude(self, results: Results, curves: Mapping[str, list[float]], pictures: Mapping[str, Picture]) -> None:
        import wandb
        from PIL import Image

        epochs = max(map(len, curves.values()))
        lines = {name: errors * epochs if len(errors) == 1 else errors for name, errors in curves.items()}
        for name in (name for name, errors in curves.items() if len(errors) == 1):
            for epoch, error in enumerate(lines[name]):
                self.epoch(name, epoch, error)
        axes = [list(range(len(errors))) for errors in lines.values()]
        chart = wandb.plot.line_series(axes, list(lines.values()), list(lines), "Validation error", "epoch")
        errors = {f"test_error/{name}": method["error"] for name, method in results["methods"].items()}
        self._logger.log_metrics({**errors, "validation_error": chart})
        columns = ["error", "error_std", "relative_excess", "train_seconds", "solve_seconds"]
        rows = [[name, *(method[column] for column in columns)] for name, method in results["methods"].items()]
        self._logger.log_table("results", columns=["method", *columns], data=rows)
        if solvers := results.get("solvers"):
            columns, entries = ["error", "solve_seconds", "break_even"], solvers["contenders"]
            figures = {f"solvers/{name}/{key}": entry.get(key) for name, entry in entries.items() for key in columns}
            self._logger.log_metrics({key: value for key, value in figures.items() if value is not None})
            rows = [[name, *map(entry.get, ["setting", *columns])] for name, entry in entries.items()]
            self._logger.log_table("solver_results", columns=["solver", "setting", *columns], data=rows)
        for key, picture in pictures.items():
            self._logger.log_image(key, [Image.open(io.BytesIO(picture.png))], caption=[picture.caption])

    def _finish(self, succeeded: bool) -> None:
        run, self._logger = self._logger.experiment, None
        where = f"offline; upload it with: wandb sync {Path(run.dir).parent}" if run.offline else run.url
        run.finish(exit_code=0 if succeeded else 1)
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
