"""The solver's workloads: a few fixed matrices, and cuts of real data that a seed draws."""

import json
import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.feature_extraction.text import TfidfVectorizer

from benchmarks.common import open_dataset

DRAWS = 6  # of each of the four kinds
LEAST_SIDE, MOST_SIDE = 200, 100_000
LEAST_RANK, MOST_RANK = 5, 100
_LAYERS = ("mlp.c_fc", "mlp.c_proj", "attn.c_attn", "attn.c_proj")


class Workload(NamedTuple):
    name: str
    A: Any
    rank: int

    @property
    def title(self) -> str:
        return "{}, {}×{}, k = {}".format(self.name, *self.A.shape, self.rank)


def _weights(file: Path, name: str) -> np.ndarray:
    with open(file, "rb") as stream:
        length = int.from_bytes(stream.read(8), "little")
        entry = json.loads(stream.read(length))[f"transformer.{name}.weight"]
    return np.array(np.memmap(file, np.float32, "r", 8 + length + entry["data_offsets"][0], tuple(entry["shape"])))


def _frame(folder: Path, clip: str, number: int, width: int, height: int) -> np.ndarray:
    data, _ = open_dataset(clip, folder, width=width, height=height, start=number, max_frames=1)
    return np.ascontiguousarray(data.collection[0], np.float32)


def movie(folder: Path, clip: str, **size: int) -> np.ndarray:
    """Give each frame's green as a row."""
    frames = open_dataset(clip, folder, **size)[0].collection.matrices
    return np.float32([(frame[1::3] if size else frame).ravel() for frame in frames])


@cache
def _text(folder: Path) -> Any:
    sentences = [json.loads(line)["text"] for line in (folder / "opinosis.jsonl").read_text().splitlines()]
    return scipy.sparse.csr_array(TfidfVectorizer(dtype=np.float32).fit_transform(sentences))


def _graph(folder: Path) -> Any:
    return scipy.sparse.csr_array(scipy.sparse.load_npz(folder / "snap-graph.npz"), dtype=np.float32)


def fixed(folder: Path, weights: Path) -> Iterator[Workload]:
    rng = np.random.default_rng(0)
    yield Workload("large frame", _frame(folder, "Tears of Steel", 100, 1920, 1080), 30)
    yield Workload("small frame", _frame(folder, "Big Buck Bunny", 0, 384, 288), 20)
    yield Workload("layer", _weights(weights, "h.3.mlp.c_proj"), 16)
    yield Workload("embeddings", _weights(weights, "wte"), 50)
    yield Workload("noise", rng.standard_normal((4000, 1000), np.float32), 20)
    yield Workload("Opinosis", _text(folder), 50)
    frames = movie(folder, "Tears of Steel", width=512, height=216)
    yield Workload("centred movie", frames - frames.mean(axis=0), 20)
    rates = rng.gamma(0.3, 1, (20_000, 30)) @ (rng.gamma(0.1, 0.1, (30, 2000)) * 0.9 ** np.arange(30)[:, None])
    yield Workload("counts", scipy.sparse.csr_array(rng.poisson(rates), dtype=np.float32), 50)


def drawn(folder: Path, weights: Path, seed: int) -> Iterator[Workload]:
    """Sides and ranks are uniform in their logarithms, and half of the matrices are transposed."""
    rng = np.random.default_rng(seed)

    def between(least: int, most: int) -> int:
        return round(math.exp(rng.uniform(math.log(least), math.log(most))))

    def cut(name: str, A: Any, least_share: float = 0) -> Workload:
        sides = [between(max(LEAST_SIDE, int(least_share * side)), min(side, MOST_SIDE)) for side in A.shape]
        top, left = (rng.integers(whole - side + 1) for whole, side in zip(A.shape, sides, strict=True))
        part = A[top : top + sides[0], left : left + sides[1]]
        part = part.T if rng.random() < 0.5 else part
        part = part.tocsr() if scipy.sparse.issparse(part) else np.array(part, order="C")
        return Workload(name, part, between(LEAST_RANK, min(MOST_RANK, min(sides) // 4)))

    for _ in range(DRAWS):
        clip = str(rng.choice(["Tears of Steel", "Big Buck Bunny"]))
        yield cut("image", _frame(folder, clip, int(rng.integers(130)), 1920, 1080), least_share=0.15)
    for clip, size in {"Tears of Steel": {"width": 512, "height": 216}, "Bulk water": {}}.items():
        frames = movie(folder, clip, **size)
        frames = frames.reshape(-1, frames.shape[1] // 4) if len(frames) < LEAST_SIDE else frames
        for number in range(DRAWS // 2):
            yield cut("centred movie", frames - frames.mean(axis=0), 0.03) if number % 2 else cut("movie", frames, 0.03)
    for _ in range(DRAWS // 2):
        yield cut("layer", _weights(weights, f"h.{rng.integers(6)}.{rng.choice(_LAYERS)}"), least_share=0.4)
        yield cut("embeddings", _weights(weights, "wte"), least_share=0.02)
    for _ in range(DRAWS // 2):
        yield cut("sparse text", _text(folder), least_share=0.2)
        yield cut("sparse graph", _graph(folder), least_share=0.2)
