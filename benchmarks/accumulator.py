"""The accumulator: its excess against the summary's size, and the time and memory of adding to it.

python -m benchmarks.accumulator DATA [--only accuracy speed]
"""

import json
import resource
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from matplotlib.figure import Figure

import lsketch
from benchmarks.common import arguments, cpu_job, hardware, open_dataset, race, show, verdict
from lsketch.data.base import MatrixData
from lsketch.evaluation.scoring import Scorer, Solver
from lsketch.experiment.comparison import Comparison

SHARES = {
    "Big Buck Bunny": (0.09, 0.17, 0.3),
    "Sea ice": (0.12, 0.23, 0.4),
    "Bulk water": (0.06, 0.1, 0.2),
    "Tears of Steel": (0.15, 0.25, 0.4),
    "Twitter": (0.12, 0.25, 0.4),
}
TARGETED = ("Big Buck Bunny", "Sea ice", "Bulk water")  # at their middle share
PLOT = Path("docs/images/accumulator.png")
_TESTED = 26


def published_gaussian(data: MatrixData, rank: int, share: float, tests: list[int]) -> float:
    """The two- and three-sketch methods of Tropp, Yurtsever, Udell and Cevher, at the shape that the test prefers."""
    n, d = data.shape
    examples = [data.examples[index] for index in tests[::5]]
    matrices = [
        (example.matrix.rows(slice(None), torch.float64), example.optimum(rank).residual) for example in examples
    ]
    generator = torch.Generator().manual_seed(0)

    def gaussian(*shape: int) -> torch.Tensor:
        return torch.randn(shape, dtype=torch.float64, generator=generator)

    def approximations(A: torch.Tensor, m: int) -> Iterator[tuple[str, torch.Tensor, torch.Tensor, torch.Tensor]]:
        for name, B in {"two": A, "two, transposed": A.T}.items():
            if (rows := int((share * n * d - m * len(B)) / B.shape[1])) > m + 1:
                Q = torch.linalg.qr(B @ gaussian(B.shape[1], m)).Q
                V = gaussian(rows, len(B))
                yield name, B, Q, torch.linalg.lstsq(V @ Q, V @ B).solution
        if (side := int(max(share * n * d - m * (n + d), 0) ** 0.5)) > m + 1:
            Q, P = (torch.linalg.qr(B @ gaussian(B.shape[1], m)).Q for B in (A, A.T))
            V, W = gaussian(side, n), gaussian(side, d)
            yield "three", A, Q, torch.linalg.pinv(V @ Q) @ (V @ A @ W.T) @ torch.linalg.pinv(W @ P).T @ P.T

    excesses: dict[tuple[str, int], list[float]] = {}
    for m in {round(rank * factor) for factor in (1, 1.1, 1.25, 1.5, 1.75, 2, 2.5, 3, 4, 5)}:
        for A, optimum in matrices:
            for name, B, Q, X in approximations(A, m):
                U, s, Vt = torch.linalg.svd(X, full_matrices=False)
                error = float((B - (Q @ U[:, :rank] * s[:rank]) @ Vt[:rank]).square().sum())
                excesses.setdefault((name, m), []).append(error / optimum - 1)
    return min((float(np.mean(each)) for each in excesses.values()), default=float("inf"))


def measured(name: str, share: float, folder: Path, out: Path) -> dict[str, float]:
    file = out / f"accumulator-{name}-{share}.json"
    if not file.exists():
        data, rank = open_dataset(name, folder, split="ordered")
        tests = data.parts.test[:: -(-len(data.parts.test) // _TESTED)]
        model = {"rank": rank, "accumulator_size": share}
        config = {"seed": 0, "passes": 1, "model": model, "search": {"coarse": False}}
        comparison = Comparison(config, data.shape, cpu_job(), lambda: data)
        scorer = Scorer(data.examples, tests, Solver(passes=1))
        found = {method: scorer(comparison.model(method)).relative_excess for method in ("learned", "gaussian")}
        found["published"] = published_gaussian(data, rank, share, tests)
        out.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps({**found, "m": comparison.model("learned").sketch_size}))
    return json.loads(file.read_text())


def accuracy(folder: Path, out: Path) -> None:
    rows = [["data", "summary", "m", "learned", "Gaussian", "Gaussian, as published", "ratio", "target"]]
    figure = Figure(figsize=(13, 2.9), layout="constrained")
    for axes, (name, shares) in zip(figure.subplots(1, len(SHARES), sharey=True), SHARES.items(), strict=True):
        points = [measured(name, share, folder, out) for share in shares]
        best = [min(point["gaussian"], point["published"]) for point in points]
        for share, point, gaussian in zip(shares, points, best, strict=True):
            ratio = gaussian / point["learned"]
            is_targeted = name in TARGETED and share == shares[1]
            target = f"5: {verdict(ratio >= 5)}; 20: {verdict(ratio >= 20)}" if is_targeted else ""
            if is_targeted and name == "Big Buck Bunny":
                target += f"; 4 %: {verdict(point['learned'] <= 0.04)}; 2.5 %: {verdict(point['learned'] <= 0.025)}"
            figures = [f"{point[key]:.1%}" for key in ("learned", "gaussian", "published")]
            rows.append([name, f"{share:.0%}", str(point["m"]), *figures, f"{ratio:.1f}", target])
        percent = 100 * np.array(shares)
        axes.semilogy(percent, 100 * np.array(best), "s--", color="grey", label="best Gaussian")
        axes.semilogy(percent, [100 * point["learned"] for point in points], "o-", label="learned")
        axes.set(title=name, xlabel="summary, % of the entries", xticks=percent)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.25, which="both")
    figure.axes[0].set_ylabel("excess, %")
    figure.axes[-1].legend(frameon=False)
    figure.savefig(PLOT, dpi=90)
    show("Excess on the ordered split", rows)


def speed() -> None:
    shape = (5760, 1080)
    rng = np.random.default_rng(0)
    model = lsketch.ValueLearner(30, 60, accumulator_size=0.17, shape=shape).to_model()  # the time needs no training
    model.info["accumulator"] = {"share": 0.17, "ridge": 0.1}
    total = model.accumulator()
    frames = [rng.random(shape, np.float32) for _ in range(4)]

    def scattered(count: int) -> list[scipy.sparse.coo_array]:
        places = [[rng.integers(side, size=count, dtype=np.int32) for side in shape] for _ in range(4)]
        return [scipy.sparse.coo_array((rng.random(count, np.float32), each), shape) for each in places]

    whole = race({"add": total.add, "peer": lambda A: model.left @ A}, frames)
    many = race({"add": total.add, "peer": lambda A: A.tocsr()}, scattered(10**6))
    few = race({"add": total.add}, scattered(10))
    solve = race({"svd": lambda _: total.svd()}, [None], rounds=2)
    rows = [["work", "ms", "beside", "its ms", "ratio", "target"]]
    for work, times, peer, most in (("a whole frame", whole, "S @ A", 4), ("a million entries", many, "tocsr", 1)):
        ratio = times["add"] / times["peer"]
        cells = [f"{1e3 * times['add']:.1f}", peer, f"{1e3 * times['peer']:.1f}", f"{ratio:.1f}"]
        rows.append([work, *cells, f"{most}: {verdict(ratio <= most)}"])
    rows += [
        [work, f"{1e3 * time:.2f}", *[""] * 4] for work, time in (("ten entries", few["add"]), ("svd", solve["svd"]))
    ]
    show(f"Adding to a summary of {total.size:,} numbers at 5760×1080", rows)

    updates = scattered(10**4)
    peaks = []
    for _ in range(3):
        for at in range(1000):
            total.add(updates[at % 4])
        peaks.append(_resident_megabytes())
    show("Memory", [["after updates", "1,000", "2,000", "3,000"], ["resident MB", *(f"{peak:.0f}" for peak in peaks)]])


def _resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


if __name__ == "__main__":
    options = arguments(__doc__, ("accuracy", "speed")).parse_args()
    print(hardware())
    if "accuracy" in options.only:
        accuracy(options.data, options.out)
    if "speed" in options.only:
        speed()
