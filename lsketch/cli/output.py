"""What train and eval print, write and log."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import WandbLogger

from lsketch.cli.run_dir import REPORT, RESULTS
from lsketch.cli.trainer_options import loggers_of
from lsketch.data.base import MatrixData
from lsketch.evaluation import report
from lsketch.evaluation.figures import run_pictures, validation_curves
from lsketch.evaluation.results import Results, as_text, grid_csv, grid_markdown, legend, sections
from lsketch.evaluation.scoring import Scorer
from lsketch.experiment.comparison import Comparison
from lsketch.experiment.tracking import Tracker, WandbOptions, without_private
from lsketch.files import write_atomically
from lsketch.progress import warn
from lsketch.training.job import Job


@contextlib.contextmanager
def tracking(config: dict[str, Any], job: Job, folder: Path, command: str) -> Iterator[Tracker]:
    """In this block the job's Trainers log to the user's loggers and to W&B."""
    options = WandbOptions(**config["wandb"])
    tracker = Tracker(options, command)
    own = loggers_of(config["trainer"], folder)
    # A process has one W&B run, so a WandbLogger of the user's takes the place of ours.
    is_replaced = any(isinstance(logger, WandbLogger) for logger in own)
    is_tracked = options.mode != "disabled" and not is_replaced and not config["trainer"].get("fast_dev_run")
    job.loggers = [*own, tracker] if is_tracked else own
    finished = False
    try:
        if job.leads:
            for logger in own:
                logger.log_hyperparams(without_private(config) if isinstance(logger, WandbLogger) else config)
            if is_tracked:
                tracker.start(folder, config)
        yield tracker
        finished = True
    finally:
        for logger in own if job.leads else ():
            logger.finalize("success" if finished else "failed")
        tracker.finish(finished)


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
    folder: Path | None, grid: Sequence[Results], comparison: Comparison, scorer: Scorer, tracker: Tracker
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
    models = {name: comparison.models[name, 0] for name in grid[0]["methods"]}
    pictures = run_pictures(models, scorer.examples[scorer.indices[0]], scorer.solver)
    write_atomically(folder / REPORT, report.render(grid, pictures.values()))
    print(f"Results: {folder / RESULTS}\nReport: {folder / REPORT}")
    errors = {f"test_error/{name}": method["error"] for name, method in grid[0]["methods"].items()}
    for logger in comparison.job.loggers:
        if logger is not tracker:
            logger.log_metrics(errors, step=0)
    tracker.conclude(record, validation_curves(models), pictures)


def announce(data: MatrixData) -> None:
    n, d = data.shape
    print(f"Data: {data.collection.source}\n      {len(data.collection)} matrices of {n}×{d}")
    warn(*data.collection.notes)
