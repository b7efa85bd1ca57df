"""What Lightning users do with any module: tune it, seed it, combine loaders, and add stock callbacks."""

import copy
import dataclasses
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback, LightningDataModule, Trainer, callbacks, seed_everything
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.tuner import Tuner
from pytorch_lightning.utilities import CombinedLoader
from pytorch_lightning.utilities.seed import isolate_rng
from torch.utils.data import DataLoader, IterableDataset

import lsketch
from lsketch import LsketchError, MemoryData, PositionSearch, Refinement, ValueLearner
from lsketch.training import learner as learning
from tests.commands import same_sketches
from tests.dense_answers import optimum, rebuilt, related

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")

MATRICES = torch.from_numpy(np.float32(related(count=12)))
QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that what seed_everything sets is undone
    monkeypatch.setenv("PL_SEED_WORKERS", "0")
    with isolate_rng():
        yield


def trainer(*given, **options):
    has_checkpoints = any(isinstance(callback, callbacks.Checkpoint) for callback in given)
    return Trainer(
        callbacks=list(given), **{**QUIET, "max_epochs": 2, "enable_checkpointing": has_checkpoints, **options}
    )


def small(**options):
    return ValueLearner(**{"rank": 3, "steps_per_epoch": 2, **options})


class Steps(Callback):
    def __init__(self):
        self.rates, self.sizes = [], []

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])
        self.sizes.append(len(batch))


class Seen(lsketch.Placement):
    def place(self, matrices, rank, size, rng):
        self.sums = sorted(round(float(A.sum()), 2) for A in matrices)
        return lsketch.CountSketch.random(size, len(matrices[0]), rng)


def sums(matrices):
    return sorted(round(float(A.sum()), 2) for A in matrices)


def test_the_tuners_values_are_the_ones_that_are_trained_with():
    learner, data = small(steps_per_epoch=12), MemoryData(MATRICES)
    own = trainer(steps := Steps(), PositionSearch(), Refinement())
    rate = Tuner(own).lr_find(learner, datamodule=data, num_training=24, min_lr=1e-3).suggestion()
    size = Tuner(own).scale_batch_size(learner, datamodule=data, steps_per_trial=1, max_trials=3)
    own.fit(learner, datamodule=data)
    assert steps.rates[0] == pytest.approx(rate) != 0.1
    assert steps.sizes == [size] * 24 != [4] * 24
    by_hand = small(steps_per_epoch=12, learning_rate=rate, batch_size=size)
    trainer(PositionSearch(), Refinement()).fit(by_hand, datamodule=MemoryData(MATRICES))
    assert same_sketches(learner.to_model(), by_hand.to_model())
    assert learner.to_model().info["model"] == by_hand.to_model().info["model"]


def test_a_learning_rate_finder_sets_the_whole_cosine():
    learner = small(steps_per_epoch=12)
    finder = callbacks.LearningRateFinder(min_lr=1e-3, num_training_steps=24)
    trainer(steps := Steps(), finder).fit(learner, datamodule=MemoryData(MATRICES))
    cosine = (1 + np.cos(np.pi * np.arange(24) / 24)) / 2
    assert learner.hparams.learning_rate != 0.1
    assert steps.rates == pytest.approx(learner.hparams.learning_rate * cosine)


def test_seed_everything_seeds_a_learner_without_a_seed_and_a_resume_keeps_it():
    def start(everything, **options):
        seed_everything(everything, verbose=False)
        return small(shape=(48, 30), **options)

    assert same_sketches(start(1).to_model(), start(2, seed=1).to_model())
    assert not same_sketches(start(1).to_model(), start(2).to_model())
    (own := trainer()).fit(first := start(1, sides="left"), datamodule=MemoryData(MATRICES))
    own.save_checkpoint("end.ckpt")
    trainer().fit(again := start(2, sides="left"), datamodule=MemoryData(MATRICES), ckpt_path="end.ckpt")
    assert same_sketches(first.to_model(), again.to_model())


@pytest.mark.parametrize(
    ("parts", "options", "message"),
    [
        ([callbacks.EMAWeightAveraging()], {}, "cannot average"),
        ([callbacks.StochasticWeightAveraging(0.1)], {}, "cannot average"),
        ([], {"lr_scheduler": partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=0.1, total_steps=3)}, "to 4"),
    ],
)
def test_what_cannot_work_is_refused_before_the_search(parts, options, message):
    with pytest.raises(LsketchError, match=message):
        trainer(PositionSearch(seen := Seen()), *parts).fit(small(**options), datamodule=MemoryData(MATRICES))
    assert not hasattr(seen, "sums")


def test_stock_callbacks_that_only_watch_change_nothing():
    plain, watched = small(), small()
    trainer(PositionSearch(), Refinement()).fit(plain, datamodule=MemoryData(MATRICES))
    watching = [
        callbacks.DeviceStatsMonitor(cpu_stats=False),
        callbacks.EarlyStopping("val_error"),
        callbacks.LearningRateMonitor(),
        callbacks.ModelCheckpoint(monitor="val_error"),
        callbacks.ModelSummary(),
        callbacks.OnExceptionCheckpoint("."),
        callbacks.Timer("00:01:00:00"),
    ]
    own = trainer(PositionSearch(), Refinement(), *watching, logger=CSVLogger("."), enable_model_summary=True)
    own.fit(watched, datamodule=MemoryData(MATRICES))
    assert same_sketches(plain.to_model(), watched.to_model())
    assert same_sketches(plain.to_model(), copy.deepcopy(watched).to_model())


@pytest.mark.parametrize("combine", [list, lambda both: dict(zip("ab", both, strict=True)), CombinedLoader])
def test_every_loader_is_searched_trained_and_validated_on(combine, monkeypatch):
    stepped = []
    mean_error = learning.mean_error

    def recorded(sketches, batch, rank):
        stepped.extend(example.original() for example in batch)
        return mean_error(sketches, batch, rank)

    monkeypatch.setattr(learning, "mean_error", recorded)
    train, val = (combine([DataLoader(part, 2) for part in half.chunk(2)]) for half in MATRICES.split(8))
    learner = small(sides="left")
    (own := trainer(PositionSearch(seen := Seen()), max_epochs=1)).fit(learner, train, val)
    assert seen.sums == sums(stepped) == sums(MATRICES[:8])
    whole = trainer().validate(learner, DataLoader(MATRICES[8:], 4), verbose=False)[0]["val_error"]
    assert learner.info["history"][-1] == pytest.approx(whole, rel=1e-5)
    assert float(own.callback_metrics["val_error"]) == pytest.approx(whole, rel=1e-5)


class Hooked(LightningDataModule):
    """Each stage's matrices are raised by their own amount."""

    def __init__(self, folder: Path = Path("somewhere")):
        super().__init__()
        self.save_hyperparameters()

    def train_dataloader(self):
        return DataLoader(MATRICES[:8], 4, shuffle=True)

    def val_dataloader(self):
        return DataLoader(MATRICES[8:10], 4)

    def test_dataloader(self):
        return DataLoader(MATRICES[10:], 4)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch + 1 * self.trainer.training + 2 * self.trainer.validating + 3 * self.trainer.testing


def test_each_stage_gets_its_own_hook_and_a_path_among_the_hyperparameters_is_harmless():
    hooked, plain = small(sides="left"), small(sides="left")
    (own := trainer(PositionSearch(seen := Seen()))).fit(hooked, datamodule=Hooked())
    assert seen.sums == sums(MATRICES[:8] + 1)
    trainer(PositionSearch(Seen())).fit(plain, DataLoader(MATRICES[:8] + 1, 4), DataLoader(MATRICES[8:10] + 2))
    assert hooked.info["history"][0] == plain.info["history"][0]
    own.save_checkpoint("own.ckpt")
    assert same_sketches(lsketch.load("own.ckpt"), hooked.to_model())
    assert same_sketches(ValueLearner.load_from_checkpoint("own.ckpt").to_model(), hooked.to_model())


def test_the_command_gives_each_stage_its_own_hook():
    data = lsketch.data.adapter.loaded(Hooked, "hooked", 0, trainer())
    offsets = torch.tensor([1] * 8 + [2] * 2 + [3] * 2)[:, None, None]
    np.testing.assert_array_equal(list(data.collection.matrices), MATRICES + offsets)


class ReadOnce(IterableDataset):
    def __init__(self):
        self.matrices = iter(MATRICES)

    def __iter__(self):
        return self.matrices


@pytest.mark.parametrize("make", [lambda: (A for A in MATRICES.split(4)), lambda: DataLoader(ReadOnce(), 4)])
def test_data_that_can_be_read_only_once_is_refused(make):
    with pytest.raises(LsketchError, match="only once"):
        trainer().fit(small(), make())


@pytest.mark.parametrize("subclass_mode", [False, True])
def test_a_lightning_cli_fits_with_its_optimizer_and_tests_from_the_checkpoint(subclass_mode, monkeypatch):
    monkeypatch.setattr("sys.argv", ["main.py"])

    def cli(*args):
        defaults = QUIET | {"max_epochs": 1}
        options = {"subclass_mode_model": subclass_mode, "save_config_callback": None, "trainer_defaults": defaults}
        return LightningCLI(ValueLearner, Plain, args=list(args), **options)

    model = ["--model", "lsketch.ValueLearner"] * subclass_mode + ["--model.rank", "3"]
    fitted = cli("fit", *model, "--optimizer", "SGD", "--optimizer.lr", "0.01")
    assert isinstance(fitted.trainer.optimizers[0], torch.optim.SGD)
    assert fitted.model.info["history"][1] < fitted.model.info["history"][0]
    tested = cli("test", *model[:-2], "--ckpt_path", fitted.trainer.checkpoint_callback.best_model_path)
    assert same_sketches(tested.model.to_model(), fitted.model.to_model())


class Plain(Hooked):
    def __init__(self):
        LightningDataModule.__init__(self)


def test_the_callbacks_are_no_dataclasses_which_hydra_would_take_for_configs():
    assert not any(map(dataclasses.is_dataclass, [PositionSearch(), Refinement()]))


def test_a_trainer_without_a_progress_bar_gets_none_from_the_search(capsys):
    trainer(PositionSearch()).fit(small(), datamodule=MemoryData(MATRICES))
    assert "Placing" not in (printed := capsys.readouterr().err)
    assert "Learning" not in printed
    trainer(PositionSearch(), enable_progress_bar=True).fit(small(), datamodule=MemoryData(MATRICES))
    assert "Placing" in capsys.readouterr().err


def test_a_further_fit_of_an_accumulator_on_a_new_scene_learns_all_sketches_anew():
    scene = MATRICES[:, np.random.default_rng(0).permutation(48)].flip(2)

    def excess_after(*fits):
        learner = small(accumulator_size=0.7, sketch_size=4, core_size=14, core_columns=10)
        for matrices in fits:
            trainer(PositionSearch(coarse=False)).fit(learner, datamodule=MemoryData(matrices[:10]))
        model = learner.to_model()
        errors = [np.linalg.norm(A - rebuilt(model.svd(A, passes=1))) / optimum(A, 3) for A in scene[10:].numpy()]
        return np.mean(np.square(errors)) - 1

    assert excess_after(MATRICES, scene) < 1.1 * excess_after(scene) < 0.8 * excess_after(MATRICES)


def test_a_fit_that_failed_leaves_no_data_behind():
    learner = small(shape=(48, 30))
    with pytest.raises(LsketchError, match="shape"):
        trainer().fit(learner, DataLoader(MATRICES[:, :20], 4))
    trainer().fit(learner, DataLoader(MATRICES, 4))
    assert len(learner.info["history"]) == 3


@pytest.mark.parametrize("limit", [0, 1.0])
def test_the_validation_loader_chooses_the_sketch_however_little_the_trainer_validates(limit):
    data, learner = MemoryData(MATRICES), small()
    trainer(limit_val_batches=limit).fit(learner, data.train_dataloader(), data.val_dataloader())
    untrained = trainer().validate(small(shape=(48, 30)), datamodule=data, verbose=False)
    assert learner.info["history"][0] == pytest.approx(untrained[0]["val_error"])


class Noisy:
    """A loader that draws anew at each read, and has a state."""

    restored = None

    def __iter__(self):
        return iter((MATRICES + 0.01 * torch.randn(48, 30)).split(4))

    def __len__(self):
        return 3

    def state_dict(self):
        return {"mark": 7}

    def load_state_dict(self, state):
        self.restored = state


def test_a_fit_resumes_from_an_epochs_last_step_with_its_loaders_state_rate_and_validation():
    saving = callbacks.ModelCheckpoint(".", "{step}", every_n_train_steps=3, save_top_k=-1)
    trainer(saving, max_epochs=1).fit(small(), Noisy(), DataLoader(MATRICES))
    own = trainer(steps := Steps())
    own.fit(learner := small(), loader := Noisy(), DataLoader(MATRICES), ckpt_path="step=3.ckpt")
    assert loader.restored == {"mark": 7}
    assert steps.rates[0] == pytest.approx(0.05)
    assert len(learner.info["history"]) == 3
    assert own.reload_dataloaders_every_n_epochs == 0


class Decaying(ValueLearner):
    def __init__(self, decay=0.0):
        super().__init__(rank=3, steps_per_epoch=2)
        self.decay = decay


def test_a_subclass_loads_with_its_own_arguments():
    (own := trainer()).fit(learner := Decaying(decay=0.5), datamodule=MemoryData(MATRICES))
    own.save_checkpoint("own.ckpt")
    loaded = Decaying.load_from_checkpoint("own.ckpt")
    assert loaded.decay == 0.5
    assert same_sketches(loaded.to_model(), learner.to_model())


def test_a_subclass_that_drops_the_stages_and_a_tuned_rate_without_effect_are_refused():
    dropping = type("Dropping", (ValueLearner,), {"configure_callbacks": lambda self: []})(rank=3)
    tuned = small(optimizer=torch.optim.Adam)
    tuned.hparams.learning_rate = 0.2
    for learner, message in ((dropping, r"super\(\)"), (tuned, "no effect")):
        with pytest.raises(LsketchError, match=message):
            trainer().fit(learner, datamodule=MemoryData(MATRICES))
