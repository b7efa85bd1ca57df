"""The paper's first stage: placing a sketch's non-zeros, before its values are learned."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from pytorch_lightning import Callback, LightningModule, Trainer

from lsketch.errors import InputError, require_integer
from lsketch.matrices.matrix import Matrix, Sparse
from lsketch.placement.cluster import cluster_placement, row_features
from lsketch.placement.greedy import greedy_placement
from lsketch.placement.rivals import inner_product_sketch
from lsketch.progress import progress_bar
from lsketch.sketch.countsketch import CountSketch
from lsketch.threads import each
from lsketch.training.core import CORE_MATRICES, place_core
from lsketch.training.hosting import data_of, own_arithmetic
from lsketch.training.learner import ValueLearner, learner_of
from lsketch.training.processes import workers_of
from lsketch.training.saving import save_progress
from lsketch.training.two_level import learn_coarse

SearchMethod = Literal["greedy", "cluster", "pooled", "random", "inner_product"]

# A sparse matrix says something about few of its rows, so the search needs more of them.
_DENSE_MATRICES = 16
_SPARSE_MATRICES = 64
# With this many rows the search would be a third of training, and refinement makes up nearly all that halving it loses.
_MANY_ROWS = 4096
_TALL_MATRICES = 8
_LEAST_BATCHES = 64  # with fewer, rows that are placed together get in each other's way


@dataclass(eq=False)
class PositionSearch(Callback):
    """Places the non-zeros of S and R when fitting starts. Under DDP the processes divide the matrices between them.

    Args:
        method: "greedy" is the paper's Algorithm 2. "cluster" groups similar rows, and is far quicker on large
            matrices. "pooled" sums neighbouring rows, and costs nothing. "random" and "inner_product" are
            the baselines' starts.
        order: The order in which "greedy" takes rows: "weighted" (random, in proportion to squared norm), "norm"
            (decreasing, as in the paper's theory) or "random".
        matrices: Training matrices that the search sees. Null is 16; 8 above 4096 rows; 64 if they are sparse.
        weighting: A row's candidate values in "greedy" are ± its mean norm to this power. 0 is the paper's ±1.
        core: Also place V, the one-pass solver's core sketch, by clustering, if validation prefers it to a random one.
        progress: Show a progress bar.
        coarse: Also learn C, the two-level solver's large sketch. Without it the default solver is the paper's.
        batch: The most rows that "greedy" places together, once its bins hold as many. 1 is the paper's algorithm.
    """

    method: SearchMethod = "greedy"
    order: Literal["weighted", "norm", "random"] = "weighted"
    matrices: int | None = None
    weighting: float = 0.5
    core: bool = True
    progress: bool = True
    coarse: bool = True
    batch: int = 16

    def __post_init__(self) -> None:
        if self.method not in get_args(SearchMethod):
            raise InputError(f"The search is {self.method!r}; use one of: {', '.join(get_args(SearchMethod))}.")
        if self.matrices is not None:
            require_integer("search.matrices", self.matrices, 1)
        require_integer("search.batch", self.batch, 1)
        if not (math.isfinite(self.weighting) and 0 <= self.weighting <= 2):
            raise InputError(f"search.weighting is {self.weighting}; it must lie between 0 and 2.")

    @own_arithmetic()
    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """S, R, V and C in turn. Each is saved once it is placed, and a resumed run skips it."""
        learner = learner_of(pl_module)
        # DDP has already broadcast the parameters. Unless the processes agree, rounding could split them for good.
        agree = workers_of(trainer).agree
        for name, side in learner.sides():
            if not side.current.placed:
                sketch = side.current.snapshot() if self.method == "random" else self._place(trainer, learner, name)
                side.start_from(agree(sketch.normalised()))
                save_progress(trainer, learner)
        if self.core and not learner.core.placed:
            learner.core.place(agree(self._place_core(trainer, learner)))
            save_progress(trainer, learner)
        # A format 1 run that has begun its epochs goes on as it began, without C.
        if self.coarse and not learner.coarse.C.placed and not learner.info["history"]:
            self._learn_coarse(trainer, learner)
            save_progress(trainer, learner)

    def _place(self, trainer: Trainer, learner: ValueLearner, side: str) -> CountSketch:
        """S for the "left" side. R is placed in the same way, on the transposed matrices."""
        data = data_of(trainer)
        workers = workers_of(trainer)
        rng = learner.rng(f"search {side}")
        k, m = learner.rank, learner.size
        n = data.shape[side == "right"]
        if self.method == "pooled":
            return CountSketch.pooled(m, n)
        if self.method == "inner_product":
            everything = [data.examples[index].for_training().oriented(side) for index in data.parts.train]
            return inner_product_sketch(everything, k, m, rng)
        count = self.matrices or default_matrices(data.examples[data.parts.train[0]].oriented(side))
        matrices = _draw(trainer, learner, count, side)
        if self.method == "cluster":
            return cluster_placement(row_features(matrices, k, rng, workers), m, rng)
        with progress_bar(f"Placing {'S' if side == 'left' else 'R'}", n, "row", self._shows_bar(trainer)) as bar:
            return greedy_placement(
                matrices,
                k,
                m,
                rng,
                order=self.order,
                weighting=self.weighting,
                batch=min(self.batch, max(n // _LEAST_BATCHES, 1)),
                workers=workers,
                advance=bar.update,
            )

    def _place_core(self, trainer: Trainer, learner: ValueLearner) -> CountSketch:
        random = learner.core.snapshot()
        size, n = random.shape
        if size == n:  # the identity
            return random
        matrices = _draw(trainer, learner, CORE_MATRICES, "left")
        rng = learner.rng("core")
        return place_core(random, learner.to_model(), matrices, data_of(trainer), rng, workers_of(trainer))

    def _learn_coarse(self, trainer: Trainer, learner: ValueLearner) -> None:
        model = learner.to_model()
        size = learner.coarse.C.size
        rng = learner.rng("coarse")
        with progress_bar("Learning C", 4, "stage", self._shows_bar(trainer)) as bar:
            sketches, errors = learn_coarse(model, size, data_of(trainer), rng, workers_of(trainer), bar.update)
        learner.coarse.adopt(sketches, errors)

    def _shows_bar(self, trainer: Trainer) -> bool:
        return self.progress and trainer.is_global_zero


def default_matrices(A: Matrix) -> int:
    """How many matrices like A the search sees."""
    if isinstance(A, Sparse):
        return _SPARSE_MATRICES
    return _TALL_MATRICES if A.shape[0] > _MANY_ROWS else _DENSE_MATRICES


def _draw(trainer: Trainer, learner: ValueLearner, count: int, side: str) -> list[Matrix]:
    examples = data_of(trainer).draw(count, learner.rng("search matrices"))
    return each(lambda example: example.for_loss(side), examples)
