"""`lsketch pca`: the modes of a whole movie, field or table; and `lsketch apply` on those modes."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.checkpoint import PCA_FILE
from lsketch.cli.options import Parser
from lsketch.cli.pca_files import PcaInput, read_input, read_weights, write_results
from lsketch.cli.result_folder import REPORT, RESULTS, ResultFolder
from lsketch.cli.runner import Runner, whole_input_settings
from lsketch.errors import InputError, LsketchWarning, require_integer
from lsketch.evaluation.pca_report import Findings, render
from lsketch.files import write_atomically
from lsketch.formats.migration import migrated_grid
from lsketch.formats.rule import Grid
from lsketch.pca import saving
from lsketch.pca.estimator import PCA
from lsketch.pca.fitted import DEFAULT_ACCURACY
from lsketch.progress import progress_bar, warn
from lsketch.solvers.checked import check_accuracy
from lsketch.stream import DEFAULT_RANK

_ABOUT = """INPUT --out DIR [options]
Find the principal components of INPUT, whose frames, times or rows are the samples. DIR gets report.html, the modes,
scores, mean and variances, and a checkpoint for lsketch apply. Features that are missing in every sample are left out.
For other gaps, --data.fill mean is each feature's mean."""
_RESULTS = re.compile(r"pca\.(npz|nc|ckpt)|pca-(scores|loadings)\.csv|report\.html")
_PROJECTIONS = re.compile(r"scores\.(npz|nc|csv)")
_BLOCK_ENTRIES = 1 << 23


def _declare_samples(parser: Parser) -> None:
    parser.add_argument(
        "--sample_axis",
        type=list[int | str] | int | str | None,
        help='The axis along which the samples lie, or several, by name or number: time, 1 or "[y,x]". Null follows '
        "the file.",
    )
    parser.add_argument(
        "--modes", type=int | None, help="Reconstruct from this many of the first modes. Null uses all."
    )


def _declare(parser: Parser) -> None:
    parser.add_argument(
        "--rank",
        type=int | float | None,
        help=f"The number of modes, or the share of the variance that they must hold. Null is up to {DEFAULT_RANK}.",
    )
    _declare_samples(parser)
    parser.add_argument("--center", type=bool, default=True, help="Remove the mean. False gives a truncated SVD.")
    parser.add_argument(
        "--standardize", type=bool, default=False, help="Divide each feature by its standard deviation."
    )
    parser.add_argument(
        "--weights",
        type=str | None,
        help="How much each feature's variance counts: a .npy file that broadcasts to a sample, or 'area' for the "
        "cosine of the input's latitudes.",
    )
    parser.add_argument("--accuracy", type=float, default=DEFAULT_ACCURACY, help="The relative excess to allow.")
    parser.add_argument("--seed", type=int, default=0, help="Seeds every random choice.")


def run(args: Sequence[str]) -> None:
    runner = Runner("pca", _ABOUT, args)
    config = runner.parse(_declare, whole_input_settings({}, runner.source, runner.early["data.kind"]))
    _check_counts(config, config["rank"], None)
    require_integer("--seed", config["seed"], 0)
    check_accuracy(config["accuracy"])
    weights_files = [] if config["weights"] in (None, "area") else [Path(config["weights"]).expanduser()]
    if not all(map(Path.is_file, weights_files)):
        raise InputError(f"--weights is {config['weights']!r}, which is no file. Give a .npy file, or 'area'.")
    out = ResultFolder(config["out"], _RESULTS, REPORT, ".unfinished-pca")
    if (out.path / RESULTS).exists():
        raise InputError(f"{out.path} holds a run of train or eval, with a report of its own. Choose another --out.")
    runner.begin(out, *weights_files)

    data = read_input(runner)
    most = min(data.labels.count, math.prod(data.labels.shape))
    rank = config["rank"] or min(DEFAULT_RANK, most)
    _check_counts(config, rank, most)
    weights = read_weights(config["weights"], data)
    pca = PCA(
        rank,
        **{name: config[name] for name in ("center", "standardize", "accuracy")},
        weights=None if weights is None else weights.ravel(),
        fill=runner.reader.fill,
        random_state=config["seed"],
    )
    with out.replacing() as folder:
        notes = _fit(pca, data)
        scores = _scores(pca, data, config["modes"])
        written = write_results(folder, "pca", data.labels, scores, pca, weights)
        described = runner.reader.describe() | {"sample_axis": config["sample_axis"]}
        del described["options"]["path"]
        depth = data.labels.array.dtype.name
        saving.save(pca, folder / PCA_FILE, data.layout, data=described, type=depth)
        middle = len(scores) // 2
        pair = data.dense(slice(middle, middle + 1))[0], next(_approximations(pca, scores[middle : middle + 1], data))
        found = Findings(runner.source, data.description, data.notes + notes, data.labels, pca, scores, middle, *pair)
        write_atomically(folder / REPORT, render(found))
        _write_back(runner, pca, scores, data)
    print(f"{pca.n_components_} modes hold {pca.explained_variance_ratio_.sum():.2%} of the variance.")
    print(f"Results: {', '.join(str(out.path / name) for name in (*written, PCA_FILE))}\nReport: {out.path / REPORT}")


def project(runner: Runner, content: dict[str, Any], path: Path) -> None:
    """`lsketch apply` with the `content` of a PCA's checkpoint."""
    pca = saving.restore(PCA, content, path)
    stored = content["lsketch"].get("data", {})
    settings = whole_input_settings(stored, runner.source, runner.early["data.kind"], pca)
    config = runner.parse(_declare_samples, settings)
    _check_counts(config, pca.n_components_, None)
    out = ResultFolder(config["out"], _PROJECTIONS, "scores.npz", ".unfinished-scores")
    runner.begin(out, path)
    if stored.get("kind") == runner.reader.kind:
        runner.reader.fitted = dict(stored["fitted"])
    layout = saving.for_bare_samples(pca, runner.reader.fill)
    grid = Grid("the fitted PCA", layout.shape, layout.labels, layout.measured)
    data = read_input(runner, migrated_grid(grid, content["lsketch"]["format_version"], runner.reader), layout.axes)
    _require_same_depth(content["lsketch"].get("type"), pca, data)
    with out.replacing() as folder:
        scores = _scores(pca, data, config["modes"])
        written = write_results(folder, "scores", data.labels, scores, pca)
        _write_back(runner, pca, scores, data)
    print(f"Scores on {pca.n_components_} modes: {', '.join(str(out.path / name) for name in written)}")


def _require_same_depth(fitted: str | None, pca: PCA, data: PcaInput) -> None:
    """Refuse 16-bit values beside 8-bit ones, unless they too stay within 8 bits."""
    given = data.labels.array.dtype.name
    if {fitted, given} == {"uint8", "uint16"}:
        deep = data.values.max() if given == "uint16" else np.nanmax(pca.mean_)
        if deep > np.iinfo(np.uint8).max:
            raise InputError(
                f"The PCA was fitted on {fitted} values, and these are {given}, on another scale. Convert one of them."
            )


def _check_counts(config: dict[str, Any], rank: float | None, most: int | None) -> None:
    is_share = isinstance(rank, float) and 0 < rank < 1
    if rank is not None and not is_share:
        if not (isinstance(rank, int) and rank > 0):
            raise InputError(
                f"--rank is {rank}; it must be an integer of at least 1, or a share below 1, such as 0.95."
            )
        require_integer("--rank", rank, 1, most, ", the lesser of the samples and their features")
    if config["modes"] is not None:
        require_integer("--modes", config["modes"], 1, rank if isinstance(rank, int) else None, ", the number of modes")
        if config["reconstruct"] is None and config["residual"] is None:
            raise InputError("--modes has an effect only with --reconstruct or --residual. Add one, or use --rank.")


@contextmanager
def _reading(data: PcaInput, first: str) -> Iterator[Callable[[int, int], None]]:
    """A progress bar that starts again with each read of the samples. An error gets the command's words."""

    def advance(read: int, length: int) -> None:
        if bar.n >= data.labels.count:
            bar.set_description(f"Read {read}", refresh=False)
            bar.reset()
        bar.update(length)

    try:
        with progress_bar(first, data.labels.count, "sample", show=True) as bar:
            yield advance
    except InputError as failure:
        failure.add_note("Here X is the input, and fill is --data.fill.")
        raise


def _fit(pca: PCA, data: PcaInput) -> list[str]:
    """Returns what the user should hear, which it has printed too."""
    with _reading(data, "Read 1") as progress, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LsketchWarning)
        pca.fit(data.values, progress=progress)
    notes = [str(warning.message) for warning in caught]
    if pca.n_masked_features_:
        notes.append(f"Left out {pca.n_masked_features_:,} features that are missing in every sample.")
    warn(*notes)
    return notes


def _scores(pca: PCA, data: PcaInput, modes: int | None) -> np.ndarray:
    require_integer("--modes", modes or 1, 1, pca.n_components_, ", the number of modes")
    with _reading(data, "Scoring") as progress:
        return pca.transform(data.values, progress=progress)


def _parts(count: int, data: PcaInput) -> Iterator[slice]:
    length = max(_BLOCK_ENTRIES // math.prod(data.labels.shape), 1)
    return (slice(start, start + length) for start in range(0, count, length))


def _approximations(pca: PCA, scores: np.ndarray, data: PcaInput) -> Iterator[np.ndarray]:
    for part in _parts(len(scores), data):
        yield from pca.inverse_transform(scores[part]).reshape(-1, *data.labels.shape)


def _write_back(runner: Runner, pca: PCA, scores: np.ndarray, data: PcaInput) -> None:
    def originals() -> Iterator[np.ndarray]:
        return (sample for part in _parts(len(scores), data) for sample in data.dense(part))

    approximations = partial(_approximations, pca, scores[:, : runner.config["modes"]], data)
    runner.write_back.write(data.labels, scores.dtype, approximations, originals)
