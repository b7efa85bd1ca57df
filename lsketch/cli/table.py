"""`lsketch table`: gather runs and grids into the paper's table."""

import json
from collections.abc import Sequence
from pathlib import Path

from lsketch.cli.options import Parser
from lsketch.cli.result_folder import lock_folder
from lsketch.cli.run_dir import RESULTS
from lsketch.errors import InputError, MissingFileError
from lsketch.evaluation.gathered import Trial, as_latex, error_plot, gather, long_csv, trials_in, wide_table
from lsketch.evaluation.results import RESULTS_VERSION, as_markdown
from lsketch.files import make_folder, write_atomically
from lsketch.formats.failures import reading

_ABOUT = """Gather the results of train and eval into one table: a row for each method, a column for each dataset and
(k, m), and the mean ± standard deviation over trials. It is printed, and written as Markdown, LaTeX and CSV, with a
plot of the error against m."""


def run(args: Sequence[str]) -> None:
    parser = Parser(prog="lsketch table", description=_ABOUT, allow_abbrev=False)
    parser.add_argument(
        "runs", nargs="+", metavar="RUN", help="A run directory, its results.json, or a folder of runs."
    )
    parser.add_argument("--out", default="table", help="Folder for table.md, table.tex, table.csv and error.png.")
    options = parser.parse_args(list(args))
    files = dict.fromkeys(file.resolve() for run in options.runs for file in _results_in(Path(run).expanduser()))
    cells = gather([trial for file in files for trial in _read(file)])
    markdown = as_markdown(wide_table(cells))
    out = Path(options.out).expanduser()
    make_folder(out)
    lock_folder(out, "--out")
    written: dict[str, str | bytes] = {"table.md": markdown, "table.tex": as_latex(cells), "table.csv": long_csv(cells)}
    written["error.png"] = error_plot(cells)
    for name, content in written.items():
        write_atomically(out / name, content)
    print(f"{markdown}\nWrote {', '.join(written)} to {out}")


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
