"""What train and eval print, write and log."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, WandbLogger
from pytorch_lightning.loggers.logger import DummyLogger

from lsketch.cli.result_folder import REPORT, RESULTS
from lsketch.cli.run_config import RunConfig
from lsketch.data.base import MatrixData
from lsketch.evaluation import report
from lsketch.evaluation.report import run_pictures, validation_curves
from lsketch.evaluation.results import Results, as_text, grid_csv, grid_markdown, legend, sections
from lsketch.evaluation.scoring import Scorer
from lsketch.experiment.comparison import Comparison
from lsketch.experiment.tracking import finish, log_results, open_wandb, without_private
from lsketch.files import write_atomically
from lsketch.progress import warn
from lsketch.training.job import Job
from lsketch.training.pipeline import Config


@contextlib.contextmanager
def logging_to(
    options: RunConfig, config: Config, job: Job, folder: Path, command: str
) -> Iterator[WandbLogger | None]:
    """Give the job the user's loggers and lsketch's W&B run, which this yields if the process has one."""
    is_logged = not config["trainer"].get("fast_dev_run")
    given = is_logged and options.made("trainer.logger", config["trainer"]["logger"]) or []
    own = [CSVLogger(folder)] if given is True else given if isinstance(given, list) else [given]
    # A process has one W&B run, so a WandbLogger of the user's takes the place of ours.
    is_replaced = any(isinstance(logger, WandbLogger) for logger in own)
    is_tracked = is_logged and config["wandb"]["mode"] != "disabled" and not is_replaced
    for logger in own if job.leads else ():
        logger.log_hyperparams(without_private(config) if isinstance(logger, WandbLogger) else config)
    tracker = open_wandb(config, folder, command) if is_tracked and job.leads else None
    job.loggers = [*own, tracker] if tracker else own
    if is_tracked and not job.leads:
        job.loggers = [*own, DummyLogger()]  # a callback may insist on a logger in every process
    status = "failed"
    try:
        yield tracker
        status = "success"
    finally:
        for logger in own if job.leads else ():
            logger.finalize(status)
        if tracker:
            finish(tracker, status == "success")


def describe_test(data: MatrixData, tested: Sequence[int], whole: bool = False) -> dict[str, Any]:
    """The "data" entry of results.json. The `whole` of new data is tested."""
    indices = {"train": [], "val": []} if whole else data.parts._asdict()
    indices["test"] = list(tested)
    options = {} if data.is_split_by_user else data.options()
    return {
        "kind": data.kind,
        "source": data.collection.source,
        "path": data.options()["path"],
        "options": {key: value for key, value in options.items() if isinstance(value, str | int | float)},
        "shape": list(data.shape),
        "split": None if whole else "own" if data.is_split_by_user else data.split,
        "counts": {name: len(part) for name, part in indices.items()},
        "indices": indices,
        "notes": data.collection.notes,
    }


def conclude(
    folder: Path | None, grid: Sequence[Results], comparison: Comparison, scorer: Scorer, tracker: WandbLogger | None
) -> None:
    """Print the tables, write the results and the report, and log them. `comparison` is the grid's first."""
    for title, rows, remarks in (section for results in grid for section in sections(results)):
        print(f"\n{title}\n\n{as_text(rows)}", *([""] + remarks if remarks else []), sep="\n")
    print(f"\n{legend(grid[0])}\nData: {grid[0]['data']['source']}\n")
    if folder is None:
        return
    record = {**grid[0], "grid": list(grid)} if len(grid) > 1 else grid[0]
    write_atomically(folder / RESULTS, json.dumps(record, indent=2, allow_nan=False) + "\n")
    write_atomically(folder / "results.md", grid_markdown(grid))
    write_atomically(folder / "results.csv", grid_csv(grid))
    models = {name: comparison.method(name) for name in grid[0]["methods"]}
    pictures = run_pictures(grid[0], models, scorer.examples[scorer.indices[0]], scorer.solver)
    write_atomically(folder / REPORT, report.render(grid, pictures.values()))
    print(f"Results: {folder / RESULTS}\nReport: {folder / REPORT}")
    log_results(record, validation_curves(models), pictures, comparison, tracker)


def announce(data: MatrixData, job: Job) -> None:
    n, d = data.shape
    print(f"Data: {data.collection.source}\n      {len(data.collection)} matrices of {n}×{d}")
    if job.choice:
        print(job.choice)
    warn(*data.collection.notes)
