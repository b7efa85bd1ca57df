"""What train and eval print and write once the sketches are scored."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lsketch.cli.run_dir import REPORT, RESULTS
from lsketch.data.base import MatrixData
from lsketch.evaluation import report
from lsketch.evaluation.figures import Picture, run_pictures
from lsketch.evaluation.results import Results, as_text, grid_csv, grid_markdown, legend, sections
from lsketch.evaluation.scoring import Scorer
from lsketch.experiment.comparison import Comparison
from lsketch.files import write_atomically


def describe_test(data: MatrixData, whole: bool = False) -> dict[str, Any]:
    """The "data" entry of results.json, for the test part or the `whole` collection."""
    if whole:
        counts = {"train": 0, "val": 0, "test": len(data.collection)}
    else:
        counts = {name: len(part) for name, part in data.parts._asdict().items()}
    return {
        "kind": data.kind,
        "source": data.collection.source,
        "path": data.options()["path"],
        "shape": list(data.shape),
        "split": None if whole else data.split,
        "counts": counts,
        "notes": data.collection.notes,
    }


def publish(folder: Path, grid: Sequence[Results], comparison: Comparison, scorer: Scorer) -> dict[str, Picture]:
    """Print the tables, and write the results and the report. `comparison` is that of the grid's first entry."""
    for title, rows, remarks in (section for results in grid for section in sections(results)):
        print(f"\n{title}\n\n{as_text(rows)}", *([""] + remarks if remarks else []), sep="\n")
    print(f"\n{legend(grid[0])}\nData: {grid[0]['data']['source']}\n")
    record = {**grid[0], "grid": list(grid)} if len(grid) > 1 else grid[0]
    write_atomically(folder / RESULTS, json.dumps(record, indent=2, allow_nan=False) + "\n")
    write_atomically(folder / "results.md", grid_markdown(grid))
    write_atomically(folder / "results.csv", grid_csv(grid))
    models = {name: comparison.models[name, 0] for name in grid[0]["methods"]}
    pictures = run_pictures(models, scorer.examples[scorer.indices[0]], scorer.solver)
    write_atomically(folder / REPORT, report.render(grid, pictures.values()))
    print(f"Results: {folder / RESULTS}\nReport: {folder / REPORT}")
    return pictures
