"""Learning a sketch from matrices in memory."""

from typing import Any, Literal

from lsketch.data.memory import MemoryData
from lsketch.eager import uncompiled
from lsketch.errors import require_integer
from lsketch.matrices.missing import Fill
from lsketch.model import SketchModel
from lsketch.training.job import DEFAULT_EPOCHS, Job, TrainerOptions
from lsketch.training.pipeline import Recipe, train_sketch


@uncompiled
def fit(
    matrices: Any,
    rank: int = 20,
    sketch_size: int | None = None,
    *,
    sides: Literal["both", "left"] = "both",
    seed: int = 0,
    search: Literal["greedy", "cluster", "pooled", "random"] = "greedy",
    refine: bool = True,
    epochs: int = DEFAULT_EPOCHS,
    accelerator: Literal["auto", "cpu", "cuda"] = "auto",
    progress: bool = False,
    coarse_size: int | None = None,
    fill: Fill = None,
) -> SketchModel:
    """Learn sketches for matrices like these, in this process. It writes no file and changes no global random state.

    Args:
        matrices: an (N, n, d) array, also on disk, or a sequence or torch Dataset of dense or sparse matrices of one
            shape. 15 % of them (32 at most) are held out to choose the sketch that is kept.
        rank: k.
        sketch_size: m, by default 2k.
        sides: "left" learns only S, in about half the time; R matters only to `svd(A, passes=1)`.
        seed: the same seed gives the same sketch, on the same machine with the same number of threads.
        search: how positions start. "cluster" is far quicker than "greedy" on matrices with many rows.
        refine: whether positions keep moving while the values are learned.
        epochs: of 12 steps each, however many matrices there are.
        accelerator: "auto" uses one GPU if there is any.
        progress: whether to show progress bars.
        coarse_size: M, the rows of the two-level solver's large sketch, by default 12m.
        fill: what replaces NaN, masked and no-data entries, here and in the model: a number, or each matrix's "mean".
    """
    size = None if sketch_size is None else require_integer("sketch_size", sketch_size, 1)
    model = {"rank": require_integer("rank", rank, 1), "sketch_size": size, "sides": sides}
    model["coarse_size"] = None if coarse_size is None else require_integer("coarse_size", coarse_size, 1)
    recipe = Recipe(model, {"method": search}, {"enabled": bool(refine)}, require_integer("epochs", epochs, 1))
    data = MemoryData(matrices, split_seed=require_integer("seed", seed, 0), fill=fill)
    job = Job(TrainerOptions(accelerator=accelerator, devices=1, num_nodes=1, enable_progress_bar=progress))
    return train_sketch(recipe, seed, data, job)
