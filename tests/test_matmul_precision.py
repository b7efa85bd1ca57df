"""A caller's TF32 or bfloat16 setting reaches none of lsketch's products, and is as it was afterwards."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from torch.utils._python_dispatch import TorchDispatchMode

import lsketch
from lsketch import native
from lsketch.placement import InnerProduct
from lsketch.precision import full_precision
from tests.dense_answers import decaying, optimum, related
from tests.random_models import random_model

pytestmark = pytest.mark.skipif(torch.__version__ < "2.9", reason="each backend has its own setting from torch 2.9 on")

CPU = torch.device("cpu")
STACK = torch.from_numpy(related(8)).float()
SETTINGS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "every backend": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    "cuBLAS": lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    "oneDNN": lambda: setattr(torch.backends.mkldnn.matmul, "fp32_precision", "bf16"),
}


def backends():
    return torch.backends.cuda.matmul, torch.backends.mkldnn.matmul


def is_lowered():
    return any(backend.fp32_precision in ("tf32", "bf16") for backend in backends())


def settings():
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # once a backend's own setting is lower
        overall = None
    return overall, [backend.fp32_precision for backend in (torch.backends, *backends())]


@pytest.fixture(autouse=True)
def default_settings_afterwards():
    yield
    torch.set_float32_matmul_precision("highest")
    for backend in (torch.backends, *backends()):
        backend.fp32_precision = "none"


class TensorCores(TorchDispatchMode):
    """Cuts the inputs of float32 products to TF32's 10 bits where the settings allow it, and counts the products."""

    def __init__(self):
        super().__init__()
        self.full = self.rounded = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        is_product = operator.overloadpacket.__name__.rstrip("_") in ("mm", "bmm", "addmm", "baddbmm", "matmul")
        if is_product and args[-1].dtype == torch.float32:
            if is_lowered():
                self.rounded += 1
                args = (*args[:-2], *((X.view(torch.int32) & -(1 << 13)).view(X.dtype) for X in args[-2:]))
            else:
                self.full += 1
        return operator(*args, **kwargs or {})


@pytest.fixture
def tensor_cores(monkeypatch):
    """As on a GPU, all products are torch's. They stay on the calling thread, where they are seen."""
    monkeypatch.setattr(native, "kernels", None)
    torch.set_float32_matmul_precision("high")
    with lsketch.threads.plain(), torch.enable_grad(), TensorCores() as cores:
        yield cores


class GramNorm(lsketch.Objective):
    def loss(self, S, A):
        return ((S @ A).T @ (S @ A) - A.T @ A).square().mean()


def in_own_trainer(**options):
    callbacks = [lsketch.PositionSearch("pooled", progress=False, coarse=False), lsketch.Refinement(start=0)]
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer, data = Trainer(accelerator="cpu", max_epochs=1, callbacks=callbacks, **quiet), lsketch.MemoryData(STACK)
    learner = lsketch.ValueLearner(rank=3, steps_per_epoch=1, **options)
    trainer.fit(learner, datamodule=data)
    trainer.validate(learner, datamodule=data, verbose=False)


def streamed(model, A):
    stream = lsketch.Stream(rank=3)
    return stream.svd(A), stream.kmeans(A), stream.to_model()


def projected(fit, model, A):
    pca = fit(lsketch.PCA(3), A)
    return pca.inverse_transform(pca.transform(A)), pca.components_


CALLS = {
    "gradient": lambda model, A: lsketch.svd(A.clone().requires_grad_(), 3)[0][0].sum().backward(),
    "batch": lambda model, A: lsketch.svd(STACK, tolerance=0.5),
    "model": lambda model, A: [model.svd(A), model.svd(A, passes=1), model.svd(iter(A.split(20)), passes=1)],
    "kmeans": lambda model, A: model.kmeans(A),
    "stream": streamed,
    "accumulator": lambda model, A: model.accumulator().add(A).svd(),
    "PCA.fit": partial(projected, lsketch.PCA.fit),
    "PCA.partial_fit": partial(projected, lsketch.PCA.partial_fit),
    "loss": lambda model, A: lsketch.ProxyLoss(3).loss(model.left, A),
    "placement": lambda model, A: InnerProduct().place(list(STACK), 3, 6, np.random.default_rng(0)),
    "fit": lambda model, A: lsketch.fit(STACK, rank=3, quick=True),
    "a Trainer": lambda model, A: in_own_trainer(),
    "an objective": lambda model, A: in_own_trainer(objective=GramNorm()),
}


@pytest.mark.filterwarnings("ignore::lsketch.LsketchWarning")
@pytest.mark.parametrize("call", CALLS)
def test_no_product_is_rounded(call, tensor_cores):
    CALLS[call](random_model(STACK.shape[1:], 3, 6), STACK[0])
    assert tensor_cores.rounded == 0
    assert torch.get_float32_matmul_precision() == "high"


def test_the_claimed_excess_holds_while_the_callers_products_are_rounded(tensor_cores):
    A = torch.from_numpy(decaying(np.random.default_rng(0), 400, 300, decay=0.5)).float()
    U, s, Vt, info = lsketch.svd(A, 12, return_info=True)
    assert tensor_cores.full > 0
    exact = A.double().numpy()

    def excess(X):
        return np.linalg.norm(exact - X.numpy()) ** 2 / optimum(exact, 12) ** 2 - 1

    assert excess((U * s).double() @ Vt.double()) <= info.excess <= 0.01
    assert excess((U * s) @ Vt) > 0.1


@pytest.mark.parametrize("setting", SETTINGS)
def test_each_way_to_set_it_is_undone_and_restored_also_after_an_error(setting):
    SETTINGS[setting]()
    before = settings()
    with full_precision(CPU):
        assert not is_lowered()
        assert not torch.backends.cuda.matmul.allow_tf32
    assert settings() == before
    with pytest.raises(lsketch.LsketchError, match="NaN"):
        lsketch.svd(STACK[0] * torch.nan, 3)
    assert settings() == before


def test_backends_still_follow_the_setting_for_all_of_them():
    torch.backends.fp32_precision = "tf32"
    lsketch.svd(STACK[0], 3)
    torch.backends.fp32_precision = "ieee"
    assert not is_lowered()


def test_precision_stays_full_until_the_last_thread_leaves():
    torch.set_float32_matmul_precision("medium")
    second_is_in, first_has_left = threading.Event(), threading.Event()

    def second():
        with full_precision(CPU):
            second_is_in.set()
            first_has_left.wait(60)
            return is_lowered()

    with ThreadPoolExecutor(1) as pool:
        with full_precision(CPU):
            was_lowered = pool.submit(second)
            second_is_in.wait(60)
        first_has_left.set()
        assert not was_lowered.result()
    assert torch.get_float32_matmul_precision() == "medium"


def test_a_setting_that_a_callback_makes_is_kept_and_reaches_no_later_product():
    with full_precision(CPU):
        torch.set_float32_matmul_precision("high")
        with full_precision(CPU):
            assert not is_lowered()
    assert torch.get_float32_matmul_precision() == "high"
