"""The paper's first stage: placing a sketch's non-zeros, before its values are learned."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

from pytorch_lightning import Callback, LightningModule, Trainer

from lsketch import threads
from lsketch.errors import InputError, require_integer, warn_caller
from lsketch.operators.matrix import Matrix, Sparse
from lsketch.placement import Clustered, Greedy, InnerProduct, Placement, Pooled, Random
from lsketch.placement.cluster import principal_start, row_features
from lsketch.placement.methods import BuiltIn, Search, checked_placement
from lsketch.progress import progress_bar
from lsketch.sketch.base import DenseSketch
from lsketch.sketch.countsketch import CountSketch
from lsketch.sketch.sparse import Pattern
from lsketch.training.hosting import OWN_LABEL, learner_of, log_point, own_arithmetic, save_progress, shows_progress
from lsketch.training.job import workers_of

if TYPE_CHECKING:
    from lsketch.training.learner import ValueLearner

SearchMethod = Literal["greedy", "cluster", "pooled", "random", "inner_product"]

# A sparse matrix says something about few of its rows, so the search needs more of them.
_DENSE_MATRICES = 16
_SPARSE_MATRICES = 64
# With this many rows the search would be a third of training, and refinement makes up nearly all that halving it loses.
_MANY_ROWS = 4096
_TALL_MATRICES = 8
_PRINCIPAL_MATRICES = 32
_SPARE_VECTORS = 6
_PROGRESS_POINTS = 20  # that the loggers get for each side


class PositionSearch(Callback):
    """Places the non-zeros of S and R when fitting starts. Under DDP the processes divide the matrices between them.

    With several `nonzeros` in a column it places the first, and `Refinement` finds the others' bins. A dense sketch
    starts from the matrices' principal directions. "random" is random throughout.

    Args:
        method: A `Placement`, or the name of one of lsketch's. "greedy" is the paper's Algorithm 2. "cluster" groups
            similar rows, and is far quicker on large matrices. "pooled" sums neighbouring rows, and costs nothing.
            "random" and "inner_product" are the baselines' starts.
        order: The order in which "greedy" takes rows: "weighted" (random, in proportion to squared norm), "norm"
            (decreasing, as in the paper's theory) or "random".
        matrices: Training matrices that the search sees. Null is 16; 8 above 4096 rows; 64 if they are sparse.
        weighting: A row's candidate values in "greedy" are ± its mean norm to this power. 0 is the paper's ±1.
        core: Also place V, the one-pass solver's core sketch, and an accumulator's W: by clustering, if
            validation prefers that.
        progress: Show progress bars, if the Trainer does.
        coarse: Also learn C, the two-level solver's large sketch. Without it the default solver is the paper's.
        batch: The most rows that "greedy" places together, once its bins hold as many. 1 is the paper's algorithm.
    """

    def __init__(
        self,
        method: SearchMethod | Placement = "greedy",
        order: Literal["weighted", "norm", "random"] = "weighted",
        matrices: int | None = None,
        weighting: float = 0.5,
        core: bool = True,
        progress: bool = True,
        coarse: bool = True,
        batch: int = 16,
    ) -> None:
        named = {
            "greedy": Greedy(order, weighting, batch),
            "cluster": Clustered(),
            "pooled": Pooled(),
            "random": Random(),
            "inner_product": InnerProduct(),
        }
        if not isinstance(method, Placement) and not (isinstance(method, str) and method in named):
            raise InputError(
                f"The search is {method!r}; use one of: {', '.join(named)}; or an instance of lsketch.Placement."
            )
        self.placement = method if isinstance(method, Placement) else named[method]
        self.matrices = None if matrices is None else require_integer("search.matrices", matrices, 1)
        self.core = core
        self.coarse = coarse
        self.progress = progress

    @own_arithmetic()
    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Each side is saved once it is placed, and a resumed run skips it. An accumulator's follow new data."""
        learner = learner_of(pl_module)
        # DDP has already broadcast the parameters. Unless the processes agree, rounding could split them for good.
        agree = workers_of(trainer).agree
        for name, side in learner.sides():
            if not side.current.placed or (learner.share and learner.has_new_data):
                values = side.current.values
                side.start_from(agree(self._place(trainer, learner, name, side.current.snapshot())))
                if name == "left":
                    learner.sketches.start.place(side.kept.snapshot())
                if side.current.values is not values:  # the optimizer and DDP were made for another pattern
                    trainer.strategy.model = learner
                    trainer.strategy.setup(trainer)
                save_progress(trainer, learner)

    def _place(self, trainer: Trainer, learner: ValueLearner, side: str, random: Pattern) -> Pattern:
        """Place S for the "left" side, or R on the transposed matrices. `random` has the non-zeros that are wanted."""
        is_built_in = isinstance(self.placement, BuiltIn) and type(self.placement).place is BuiltIn.place
        if is_built_in and isinstance(self.placement, Random):
            return random.normalised()
        if is_built_in and isinstance(random, DenseSketch):
            matrices = draw_for_search(learner, self.matrices or _PRINCIPAL_MATRICES, side)
            features = row_features(matrices, learner.rank + _SPARE_VECTORS, learner.rng(side), workers_of(trainer))
            return principal_start(features, random)
        classical = random if isinstance(random, CountSketch) else CountSketch.random(*random.shape, learner.rng(side))
        placed = self._search(trainer, learner, side, classical, is_built_in)
        if (nonzeros := learner.hparams.get("nonzeros")) not in (None, 1) and not isinstance(placed, CountSketch):
            name = type(self.placement).__name__
            warn_caller(f"{name} gives a pattern of its own, which takes the place of nonzeros {nonzeros}.")
        if isinstance(placed, CountSketch) and not isinstance(random, CountSketch):
            placed = placed.widened(random)
        return placed.normalised() if is_built_in or learner.uses_proxy_loss else placed

    def _search(
        self, trainer: Trainer, learner: ValueLearner, side: str, classical: CountSketch, is_built_in: bool
    ) -> Pattern:
        data = learner.data
        placement = self.placement
        rng = learner.rng(f"search {side}")
        count = self.matrices or default_matrices(data.examples[data.parts.train[0]].oriented(side))
        count = 1 if trainer.fast_dev_run else count  # type: ignore[attr-defined]
        m, n = classical.shape

        def everything() -> list[Matrix]:
            return [data.examples[index].for_training().oriented(side) for index in data.parts.train]

        title = f"Placing the {'rows' if side == 'left' else 'columns'} for {learner.label}"
        sketch: Pattern
        with progress_bar(title, n, "row", self.progress and shows_progress(trainer)) as bar:
            before = 0 if side == "left" else data.shape[0]
            advance = _logging(trainer, learner.label, before, n, bar.update)
            if is_built_in and isinstance(placement, BuiltIn):
                search = Search(
                    lambda: draw_for_search(learner, count, side), everything, classical, workers_of(trainer), advance
                )
                sketch = placement.search(search, learner.rank, m, rng)
            else:
                matrices = [example.original(side) for example in data.draw(count, learner.rng("search matrices"))]
                with threads.together():
                    sketch = checked_placement(placement, matrices, learner.rank, m, rng)
            advance(n)
        return sketch


def _logging(
    trainer: Trainer, label: str, before: int, rows: int, show: Callable[[int], object]
) -> Callable[[int], None]:
    """Make a function that passes placed rows on to a bar, and to the loggers as a count over both sides."""
    key = "rows_placed" if label == OWN_LABEL else f"rows_placed/{label}"
    placed = 0

    def advance(more: int) -> None:
        nonlocal placed
        earlier, placed = placed, min(placed + more, rows)
        show(placed - earlier)
        if placed * _PROGRESS_POINTS // rows > earlier * _PROGRESS_POINTS // rows:
            log_point(trainer, {key: before + placed}, step=before + placed)

    return advance


def default_matrices(A: Matrix) -> int:
    """How many matrices like A the search sees."""
    if isinstance(A, Sparse):
        return _SPARSE_MATRICES
    return _TALL_MATRICES if A.shape[0] > _MANY_ROWS else _DENSE_MATRICES


def draw_for_search(learner: ValueLearner, count: int, side: str) -> list[Matrix]:
    examples = learner.data.draw(count, learner.rng("search matrices"))
    return threads.each(lambda example: example.for_loss(side), examples)
