"""Inside `torch.compile`, every call gives what it gives outside. What would record constants is refused."""

from functools import partial

import numpy as np
import pytest
import torch

import lsketch
from lsketch.operators.matrix import Dense
from tests.commands import same_sketches
from tests.dense_answers import related
from tests.random_models import random_model

SHAPE = (2880, 800)

CALLS = {
    "three passes": lambda model, A: model.svd(A, solver="sketch", rank=5, passes=3),
    "two levels": lambda model, A: model.svd(A, solver="two_level"),
    "an accuracy": lambda model, A: model.svd(A, accuracy=0.01),
    "kmeans": lambda model, A: model.kmeans(A),
    "a stream": lambda model, A: lsketch.Stream(rank=5).svd(A),
    "a product": lambda model, A: model.left @ A,
    "a product with a Matrix": lambda model, A: model.left.apply(Dense(A)),
}


def compiled(function):
    torch.compiler.reset()
    return torch.compile(function, backend="aot_eager")


@pytest.fixture(scope="module")
def A():
    return torch.from_numpy(related(1, *SHAPE)[0]).float()


@pytest.mark.parametrize("name", CALLS)
def test_a_compiled_call_gives_the_plain_result_every_time(name, A):
    model = random_model(SHAPE, 6, 12)

    def call(A):
        return CALLS[name](model, 2 * A)

    expected, inside = call(A), compiled(call)
    for _ in range(2):
        torch.testing.assert_close(inside(A), expected, rtol=0, atol=0)


def test_a_compiled_product_is_differentiable(A):
    S, A = random_model(SHAPE, 6, 12).left, A.clone().requires_grad_()
    compiled(lambda A: (S @ (2 * A)).sum())(A).backward()
    torch.testing.assert_close(A.grad, 2 * S.to_dense().sum(dim=0).float()[:, None].expand(SHAPE))


def test_a_compiled_fit_learns_the_same_sketches():
    stack, fit = torch.from_numpy(np.float32(related(6, 200, 100))), lsketch.fit

    def learn(stack):
        return fit(2 * stack, rank=3, epochs=1, search="cluster", sides="left")

    assert same_sketches(compiled(learn)(stack), learn(stack))


TENSOR_CALLS = {
    "svd": lambda model, A: lsketch.svd(A, 3),
    "a list": lambda model, A: lsketch.svd([A, A], 3),
    "model.svd": lambda model, A: model.svd(A),
    "row blocks": lambda model, A: model.svd(iter([A]), passes=1),
    "kmeans": lambda model, A: model.kmeans(A),
    "a stream": lambda model, A: lsketch.Stream(rank=3).svd(A),
    "an accumulator": lambda model, A: model.accumulator().add(A).svd(),
    "a product": lambda model, A: model.left @ A,
    "a loss": lambda model, A: lsketch.ProxyLoss(3).loss(model.left, A),
    "PCA": lambda model, A: torch.from_numpy(lsketch.PCA(3).fit_transform(A)),
    "fit": lambda model, A: lsketch.fit([A, A, A], rank=3, quick=True).left.values,
}


class Calling(torch.nn.Module):
    def __init__(self, name):
        super().__init__()
        self.call = partial(TENSOR_CALLS[name], random_model((12, 8), 3, 6))

    def forward(self, A):
        return self.call(A)


@pytest.fixture(scope="module")
def distributed_tensor():
    from torch.distributed.tensor import DTensor, Shard, init_device_mesh
    from torch.testing._internal.distributed.fake_pg import FakeStore

    torch.distributed.init_process_group("fake", store=FakeStore(), rank=0, world_size=2)
    yield DTensor.from_local(torch.ones(6, 8), init_device_mesh("cpu", (2,)), [Shard(0)])
    torch.distributed.destroy_process_group()


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
@pytest.mark.parametrize("name", TENSOR_CALLS)
def test_tracing_exporting_and_a_distributed_tensor_are_refused(name, distributed_tensor):
    with pytest.raises(lsketch.LsketchError, match="cannot record"):
        torch.jit.trace(Calling(name), torch.ones(12, 8))
    with pytest.raises(lsketch.LsketchError, match="cannot record"):
        torch.export.export(Calling(name), (torch.ones(12, 8),), strict=False)
    with pytest.raises(lsketch.LsketchError, match=r"DTensor.*full_tensor\(\)"):
        Calling(name)(distributed_tensor)


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace", "ignore::torch.jit.TracerWarning")
def test_a_traced_layer_follows_its_input():
    S, A = random_model((12, 8), 3, 6).left, torch.from_numpy(related(1, 12, 8)[0])
    traced = torch.jit.trace(lsketch.SketchLayer(S), torch.ones_like(A))
    torch.testing.assert_close(traced(A), S.to_dense() @ A)
