"""Learning a sketch from matrices in memory."""

from typing import Any, Literal

from lsketch.data.memory import MemoryData
from lsketch.eager import uncompiled
from lsketch.errors import require_integer
from lsketch.model import SketchModel
from lsketch.operators.missing import Fill
from lsketch.placement import Placement
from lsketch.sketch.loss import Objective, is_proxy_loss
from lsketch.training.job import Job
from lsketch.training.pipeline import DEFAULT_EPOCHS, train_sketch

_FULL: dict[str, Any] = {"sides": "both", "search": "greedy", "refine": True, "epochs": DEFAULT_EPOCHS}
_QUICK: dict[str, Any] = {"sides": "left", "search": "pooled", "refine": False, "epochs": 1}  # as configs/quick.yaml
_OTHER_OBJECTIVE: dict[str, Any] = {"sides": "left", "refine": False}


@uncompiled
def fit(
    matrices: Any,
    rank: int = 20,
    sketch_size: int | None = None,
    *,
    quick: bool = False,
    sides: Literal["both", "left", "auto"] = "auto",
    seed: int = 0,
    search: Literal["greedy", "cluster", "pooled", "random", "auto"] | Placement = "auto",
    refine: bool | Literal["auto"] = "auto",
    epochs: int | Literal["auto"] = "auto",
    accelerator: Literal["auto", "cpu", "cuda"] = "auto",
    progress: bool = False,
    coarse_size: int | None = None,
    fill: Fill = None,
    objective: Objective | None = None,
    accumulator_size: float | None = None,
    nonzeros: int | Literal["all"] | None = None,
) -> SketchModel:
    """Learn sketches for matrices like these, in this process. It writes no file and changes no global random state.

    Args:
        matrices: an (N, n, d) array, also on disk, or a sequence or torch Dataset of dense or sparse matrices of one
            shape, real or complex. 15 % of them (32 at most) are held out to choose the sketch that is kept.
        rank: k.
        sketch_size: m, by default 2k.
        quick: learn only what the default solver needs, in seconds. It changes the defaults to `sides="left"`,
            `search="pooled"`, `refine=False` and `epochs=1`; any of these that is given wins.
        sides: "both" by default. "left" learns only S, in about half the time; R matters only to `svd(A, passes=1)`.
        seed: the same seed gives the same sketch, on the same machine with the same number of threads.
        search: how positions start, by default "greedy". "cluster" is far quicker on matrices with many rows. It may
            be a `Placement`.
        refine: whether positions keep moving while the values are learned, as they do by default.
        epochs: 50 by default, of 12 steps each, however many matrices there are.
        accelerator: "auto" uses one GPU for matrices of a million entries or more, if there is one.
        progress: whether to show progress bars, and which accelerator "auto" chose.
        coarse_size: M, the rows of the two-level solver's large sketch, by default 12m.
        fill: what replaces NaN, masked and no-data entries, here and in the model: a number, or each matrix's "mean".
        objective: an `Objective` in place of the proxy loss. The stages that serve only that loss are then left out.
        accumulator_size: the share of a matrix's entries that `model.accumulator()` may hold, such as 0.2. Validation
            then chooses between dense bases and CountSketches, and their sizes.
        nonzeros: in each column of S and R, or "all" for dense ones. By default 1, except for an accumulator.
    """
    given = {"sides": sides, "search": search, "refine": refine, "epochs": epochs}
    is_proxy = is_proxy_loss(objective, rank) if isinstance(objective, Objective) else True
    defaults = (_QUICK if quick else _FULL) | ({} if is_proxy else _OTHER_OBJECTIVE)
    defaults |= {} if accumulator_size is None else {"sides": "both"}
    chosen = defaults | {name: value for name, value in given.items() if value != "auto"}
    model: dict[str, Any] = {
        "rank": require_integer("rank", rank, 1),
        "sketch_size": None if sketch_size is None else require_integer("sketch_size", sketch_size, 1),
        "sides": chosen["sides"],
        "coarse_size": None if coarse_size is None else require_integer("coarse_size", coarse_size, 1),
        "objective": objective,
        "accumulator_size": accumulator_size,
        "nonzeros": nonzeros,
    }
    placement = {"method": chosen["search"]}
    if quick and chosen["sides"] == "left":
        placement["core"] = False  # like R, V serves only the one-pass solver
    if not is_proxy:
        placement |= {"core": False, "coarse": False}
    config: dict[str, Any] = {
        "seed": require_integer("seed", seed, 0),
        "model": model,
        "search": placement,
        "refinement": {"enabled": bool(chosen["refine"])},
        "trainer": {"max_epochs": require_integer("epochs", chosen["epochs"], 1), "enable_progress_bar": progress},
    }
    data = MemoryData(matrices, split_seed=config["seed"], fill=fill)
    job = Job({"accelerator": accelerator, "devices": 1, "num_nodes": 1}, data.shape)
    if progress and job.choice:
        print(job.choice)
    return train_sketch(config, data, job)
