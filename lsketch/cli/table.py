"""`lsketch table`: gather runs and grids into the paper's table."""

import json
from collections.abc import Sequence
from pathlib import Path

from lsketch.cli.options import Parser
from lsketch.cli.result_folder import RESULTS, lock_folder
from lsketch.errors import InputError, MissingFileError
from lsketch.evaluation.gathered import Trial, gather, trials_in
from lsketch.evaluation.publishing import files_of
from lsketch.evaluation.results import RESULTS_VERSION
from lsketch.files import make_folder, write_atomically
from lsketch.formats.failures import reading

_ABOUT = """Gather the results of train and eval into one table: a row for each method, a column for each dataset and
(k, m), and the mean ± standard deviation over trials. It is printed, and written as Markdown, LaTeX and CSV, with
each method's costs, and plots of the error against m, training time and multiplications."""


def run(args: Sequence[str]) -> None:
    parser = Parser(prog="lsketch table", description=_ABOUT, allow_abbrev=False)
    parser.add_argument(
        "runs", nargs="+", metavar="RUN", help="A run directory, its results.json, or a folder of runs."
    )
    parser.add_argument("--out", default="table", help="Folder for table.md, table.tex, table.csv and the others.")
    options = parser.parse_args(list(args))
    write_table([Path(run).expanduser() for run in options.runs], Path(options.out).expanduser())


def write_table(runs: Sequence[Path], out: Path) -> None:
    files = dict.fromkeys(file.resolve() for run in runs for file in _results_in(run))
    written = files_of(gather([trial for file in files for trial in _read(file)]))
    make_folder(out)
    lock_folder(out, "--out")
    for name, content in written.items():
        write_atomically(out / name, content)
    print(f"{written['table.md']!s}\nWrote {', '.join(written)} to {out}")


def _results_in(path: Path) -> list[Path]:
    found = sorted(path.rglob(RESULTS)) if path.is_dir() else [path] if path.is_file() else []
    if not found:
        cause = f"holds no {RESULTS}" if path.exists() else "does not exist"
        raise MissingFileError(f"{path} {cause}. Give the directory of a finished train or eval.")
    return found


def _read(file: Path) -> list[Trial]:
    with reading(file, "a run's results", "Give the results.json of train or eval."):
        record = json.loads(file.read_text(encoding="utf-8"))
        if record["format_version"] > RESULTS_VERSION:
            raise InputError(f"{file} was written by a newer lsketch. Upgrade lsketch.")
        run = f"{file.parent.parent.name}/{file.parent.name}"
        return [trial for results in record.get("grid", [record]) for trial in trials_in(results, run)]
