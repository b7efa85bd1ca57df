"""The paper's first stage: placing a sketch's non-zeros, before its values are learned."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from pytorch_lightning import Callback, LightningModule, Trainer

from lsketch import threads
from lsketch.errors import InputError, require_integer
from lsketch.operators.matrix import Matrix, Sparse
from lsketch.placement import Clustered, Greedy, InnerProduct, Placement, Pooled, Random
from lsketch.placement.methods import BuiltIn, Search, checked_placement
from lsketch.progress import progress_bar
from lsketch.sketch.base import Sketch
from lsketch.sketch.countsketch import CountSketch
from lsketch.training.core import CORE_MATRICES, place_both_cores, place_core
from lsketch.training.hosting import log_metrics, own_arithmetic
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
_PROGRESS_POINTS = 20  # that the loggers get for each side


@dataclass(eq=False)
class PositionSearch(Callback):
    """Places the non-zeros of S and R when fitting starts. Under DDP the processes divide the matrices between them.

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
        progress: Show a progress bar.
        coarse: Also learn C, the two-level solver's large sketch. Without it the default solver is the paper's.
        batch: The most rows that "greedy" places together, once its bins hold as many. 1 is the paper's algorithm.
    """

    method: SearchMethod | Placement = "greedy"
    order: Literal["weighted", "norm", "random"] = "weighted"
    matrices: int | None = None
    weighting: float = 0.5
    core: bool = True
    progress: bool = True
    coarse: bool = True
    batch: int = 16

    def __post_init__(self) -> None:
        self.placement()
        if self.matrices is not None:
            require_integer("search.matrices", self.matrices, 1)

    def placement(self) -> Placement:
        named: dict[str, Placement] = {
            "greedy": Greedy(self.order, self.weighting, self.batch),
            "cluster": Clustered(),
            "pooled": Pooled(),
            "random": Random(),
            "inner_product": InnerProduct(),
        }
        if isinstance(self.method, Placement):
            return self.method
        if not isinstance(self.method, str) or self.method not in named:
            raise InputError(
                f"The search is {self.method!r}; use one of: {', '.join(named)}; or an instance of lsketch.Placement."
            )
        return named[self.method]

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if sum(isinstance(callback, PositionSearch) for callback in trainer.callbacks) > 1:  # type: ignore[attr-defined]
            raise InputError("The Trainer has two PositionSearch callbacks, and only the first would place. Keep one.")
        places = {"sides": not isinstance(self.placement(), Random), "core": self.core}
        learner_of(pl_module).will_place = {part for part, is_placed in places.items() if is_placed}

    @own_arithmetic()
    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """S, R, V and C in turn. Each is saved once it is placed, and a resumed run skips it."""
        learner = learner_of(pl_module)
        # DDP has already broadcast the parameters. Unless the processes agree, rounding could split them for good.
        agree = workers_of(trainer).agree
        for name, side in learner.sides():
            if not side.current.placed:
                side.start_from(agree(self._place(trainer, learner, name, side.current.snapshot())))
                save_progress(trainer, learner)
        if self.core and learner.suits("placing V (search.core)") and not learner.core.placed:
            V, W = agree(self._place_cores(trainer, learner))
            learner.core.place(V)
            if learner.core_right:
                learner.core_right.place(W)
            save_progress(trainer, learner)
        # A format 1 run that has begun its epochs goes on as it began, without C.
        is_due = not learner.coarse.C.placed and not learner.info["history"]
        if self.coarse and learner.suits("learning C (search.coarse)") and is_due:
            self._learn_coarse(trainer, learner)
            save_progress(trainer, learner)

    def _place(self, trainer: Trainer, learner: ValueLearner, side: str, classical: CountSketch) -> CountSketch:
        """S for the "left" side. R is placed in the same way, on the transposed matrices."""
        data = learner.data
        placement = self.placement()
        rng = learner.rng(f"search {side}")
        count = self.matrices or default_matrices(data.examples[data.parts.train[0]].oriented(side))
        count = 1 if trainer.fast_dev_run else count  # type: ignore[attr-defined]
        m, n = classical.shape

        def everything() -> list[Matrix]:
            return [data.examples[index].for_training().oriented(side) for index in data.parts.train]

        title = f"Placing the {'rows' if side == 'left' else 'columns'} for {learner.label}"
        with progress_bar(title, n, "row", self._shows_bar(trainer)) as bar:
            advance = _Progress(trainer, learner, 0 if side == "left" else data.shape[0], n, bar.update)
            if isinstance(placement, BuiltIn) and type(placement).place is BuiltIn.place:
                search = Search(
                    lambda: _draw(learner, count, side), everything, classical, workers_of(trainer), advance
                )
                sketch = placement.search(search, learner.rank, m, rng).normalised()
            else:
                matrices = [example.original(side) for example in data.draw(count, learner.rng("search matrices"))]
                with threads.together():
                    sketch = checked_placement(placement, matrices, learner.rank, m, rng)
            advance(n - advance.placed)
        return sketch.normalised() if learner.uses_proxy_loss and not isinstance(placement, BuiltIn) else sketch

    def _place_cores(self, trainer: Trainer, learner: ValueLearner) -> tuple[Sketch, Sketch | None]:
        """V, and for an accumulator W."""
        model = learner.to_model()
        workers = workers_of(trainer)
        if learner.share:
            return place_both_cores(model, learner.data, workers)
        random = learner.core.snapshot()
        size, n = random.shape
        if size == n:  # the identity
            return random, None
        matrices = _draw(learner, CORE_MATRICES, "left")
        return place_core(random, model, matrices, learner.data, learner.rng("core"), workers), None

    def _learn_coarse(self, trainer: Trainer, learner: ValueLearner) -> None:
        model = learner.to_model()
        size = learner.coarse.C.size
        rng = learner.rng("coarse")
        with progress_bar("Learning the two-level solver's sketch", 4, "stage", self._shows_bar(trainer)) as bar:
            sketches, errors = learn_coarse(model, size, learner.data, rng, workers_of(trainer), bar.update)
        learner.coarse.adopt(sketches, errors)

    def _shows_bar(self, trainer: Trainer) -> bool:
        return self.progress and trainer.is_global_zero


@dataclass
class _Progress:
    """Passes the rows that are placed on to a bar, and to the loggers as a count over both sides."""

    trainer: Trainer
    learner: ValueLearner
    before: int
    rows: int
    show: Callable[[int], object]
    placed: int = 0

    def __call__(self, more: int) -> None:
        self.show(more)
        points = self.placed * _PROGRESS_POINTS // self.rows
        self.placed += more
        if self.placed * _PROGRESS_POINTS // self.rows > points:
            total = self.before + self.placed
            log_metrics(self.trainer, {self.learner.key("rows_placed"): total}, step=total)


def default_matrices(A: Matrix) -> int:
    """How many matrices like A the search sees."""
    if isinstance(A, Sparse):
        return _SPARSE_MATRICES
    return _TALL_MATRICES if A.shape[0] > _MANY_ROWS else _DENSE_MATRICES


def _draw(learner: ValueLearner, count: int, side: str) -> list[Matrix]:
    examples = learner.data.draw(count, learner.rng("search matrices"))
    return threads.each(lambda example: example.for_loss(side), examples)
