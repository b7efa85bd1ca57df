"""Inside `torch.compile`, every call gives what it gives outside."""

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
