"""What runs on the pretend device, or on CUDA. `test_device.py` and `on_cuda.py` give these a process of their own.

`python -m tests.pretend.scenarios ARGS...` is `lsketch train ARGS...` on that device.
"""

import sys
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch

import lsketch
from lsketch.cli.main import main
from lsketch.operators.convert import as_matrix
from lsketch.training import stages, steps
from tests.commands import errors, train
from tests.dense_answers import decaying, optimum, related
from tests.pretend.runs import write_matrices
from tests.pretend.target import DEVICE, counts, needs_pretence, trainers_on_device, without_float64
from tests.ways import ACCURATE, K

stages._TUNING_STEPS = 4  # they are all alike, and slow on this device

FORMS = {"float32": np.float32, "float64": np.float64, "uint8": lambda A: np.uint8(128 + 120 * A / abs(A).max())}
FORMS["uint16"] = lambda A: np.uint16(30_000 + 20_000 * A / abs(A).max())
ANY_FORMS = {**FORMS, "complex64": lambda A: np.complex64(A + 1j * A[::-1])}
WAYS = [{"solver": "sketch", "passes": passes, "guard": guard} for passes in (1, 2, 3) for guard in (None, "check")]
WAYS += [{"solver": "two_level", "passes": 2, "guard": guard} for guard in (None, "mixed", "check")]
WAYS += [{"solver": "two_level", "passes": 4}, {"passes": 1, "guard": "mixed"}]
WAYS += [{"solver": solver, "accuracy": 0.01} for solver in ("sketch", "two_level")]


@pytest.fixture(scope="module")
def model():
    return lsketch.fit(related(), rank=3, epochs=1, search="pooled", refine=False, coarse_size=16, accelerator="cpu")


def error_of(A, U, s, Vt):
    return float(torch.linalg.norm(A.cpu().to(torch.complex128) - (U * s).cpu() @ Vt.cpu()))


@needs_pretence
def test_the_device_refuses_mixed_operands_and_counts_what_stalls():
    counts.clear()
    there = torch.ones(3).to(DEVICE)
    with pytest.raises(RuntimeError, match="both the device and the host"):
        there + torch.ones(3)
    assert float(there.sort().values.sum()) == 3
    assert [counts[event] for event in ("upload", "uploaded entries", "sort", "sync")] == [1, 3, 1, 1]


@pytest.mark.parametrize("form", ANY_FORMS)
@pytest.mark.parametrize("way", WAYS, ids=str)
def test_every_solver_answers_on_the_device_as_on_the_host(way, form, model):
    A = torch.from_numpy(ANY_FORMS[form](related()[0]))
    *factors, error = model.svd(A.to(DEVICE), return_error=True, **way)
    *expected, expected_error = model.svd(A, return_error=True, **way)
    assert {part.device for part in factors} == {DEVICE}
    assert error_of(A, *factors) == pytest.approx(error_of(A, *expected), rel=1e-2)
    assert error == pytest.approx(expected_error, rel=1e-2)


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_every_solver_takes_a_sparse_matrix_on_the_device(way, model):
    A = torch.from_numpy(related()[0] * (related()[1] > 0))
    sparse = as_matrix(A.to_sparse())
    there, here = (model.svd(sparse.to(device), **way) for device in (DEVICE, A.device))
    assert error_of(A, *there) == pytest.approx(error_of(A, *here), rel=1e-2)


@pytest.mark.parametrize("solver", ["sketch", "two_level"])
def test_stacks_tolerances_and_kmeans_stay_on_the_device(solver, model):
    stack = torch.from_numpy(related()[:2]).float()
    U, _, _, errors = model.svd(stack.to(DEVICE), solver=solver, tolerance=0.9, return_error=True)
    assert (U.device, errors.device, U.shape) == (
        DEVICE,
        DEVICE,
        model.svd(stack, solver=solver, tolerance=0.9)[0].shape,
    )
    labels, centers = model.kmeans(stack[0].to(DEVICE), solver=solver)
    assert labels.device == centers.device == DEVICE
    torch.testing.assert_close(centers.cpu()[0], stack[0][labels.cpu() == 0].mean(dim=0))


@needs_pretence
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("solver", ["sketch", "two_level"])
def test_a_two_pass_solve_sends_only_small_matrices_and_never_sorts_again(solver, form, model):
    first, second = (torch.from_numpy(FORMS[form](A)).to(DEVICE) for A in related()[:2])
    model.svd(first, solver=solver)
    counts.clear()
    model.svd(second, solver=solver)
    assert counts["sync"] <= 12
    assert counts["uploaded entries"] < second.numel()
    assert counts["sort"] == 0


@pytest.mark.parametrize("shape", [(48, 30), (120, 90), (4096, 512)])
def test_a_stream_keeps_its_accuracy_on_the_device_and_is_saved_from_it(shape, tmp_path):
    rng, stream = np.random.default_rng(0), lsketch.Stream(rank=3)
    left = np.cumsum(rng.standard_normal((shape[0], 8)), axis=0)
    for _ in range(3):
        A = torch.from_numpy(left @ (right := rng.standard_normal((8, shape[1])))).float()
        best = np.linalg.norm(np.linalg.svdvals(np.linalg.qr(left).R @ right)[3:])
        assert error_of(A, *stream.svd(A.to(DEVICE))) ** 2 <= 1.03 * best**2
        stream.save(tmp_path / "stream.ckpt")
        stream = lsketch.Stream.load(tmp_path / "stream.ckpt")
    assert stream.kmeans(A.to(DEVICE))[1].device == DEVICE
    assert stream.to_model().shape == shape


@pytest.mark.parametrize("form", ANY_FORMS)
@pytest.mark.parametrize("way", ACCURATE, ids=str)
def test_a_given_accuracy_is_kept_on_the_device(way, form):
    shape = (401, 203)
    A = torch.from_numpy(ANY_FORMS[form](decaying(np.random.default_rng(0), *shape, decay=0.9)))
    factors = way.svd(shape, A.to(DEVICE))
    assert {part.device for part in factors} == {DEVICE}
    assert error_of(A, *factors) ** 2 <= 1.03 * optimum(A.numpy().astype(complex), K) ** 2


@pytest.mark.parametrize("form", ["float32", "complex64"])
def test_a_batch_and_its_gradient_stay_on_the_device(form):
    stack = torch.from_numpy(ANY_FORMS[form](related()[:4]))
    gradients = []
    for device in (DEVICE, stack.device):
        A = stack.to(device, copy=True).requires_grad_()
        U, s, Vt = lsketch.svd(A, K)
        gradients.append(torch.autograd.grad(((U[:, 0] * s)[..., None] * Vt).real.sum(), A)[0])
    assert gradients[0].device == DEVICE
    torch.testing.assert_close(gradients[0].cpu(), gradients[1], atol=1e-3, rtol=0)


def test_an_accumulator_is_learned_kept_and_solved_on_the_device():
    with trainers_on_device():
        model = lsketch.fit(related(8), rank=3, accumulator_size=0.5, quick=True)
    A = torch.from_numpy(related()[0])
    total = model.accumulator().add(A[:45].to(DEVICE)).add(A[45:46].to(DEVICE), row=45)
    total += model.accumulator().add(scipy.sparse.coo_array(A[46:47].numpy()), row=46)
    factors = total.add(scipy.sparse.coo_array(A[47:].numpy()), row=47).svd()
    assert {part.device for part in factors} == {DEVICE}
    torch.testing.assert_close(tuple(part.cpu() for part in factors), model.svd(A, passes=1))


def test_a_long_batch_is_decomposed_in_chunks():
    stack = torch.from_numpy(np.random.default_rng(0).standard_normal((65_536, 3, 2)))
    with mock.patch("torch.linalg.eigh", wraps=torch.linalg.eigh) as eigh:
        s = lsketch.svd(stack.to(DEVICE), 1)[1]
    assert max(len(call.args[0]) for call in eigh.call_args_list) < 32_000
    torch.testing.assert_close(s.cpu(), torch.linalg.svdvals(stack)[:, :1])


def gradient_of(loss, A):
    A = A.clone().requires_grad_()
    return torch.autograd.grad(loss(A), A)


CALLS = {
    "svd": lambda model, A: lsketch.svd(A, 3),
    "batch": lambda model, A: lsketch.svd(torch.stack([A, A]), tolerance=0.5, return_error=True),
    "integers": lambda model, A: lsketch.svd((100 * A).int(), 3),
    "gaps": lambda model, A: lsketch.svd(A / (A > 0) * (A > 0), 3, fill="mean"),
    "gradient": lambda model, A: gradient_of(lambda A: lsketch.svd(A, 3)[0][0].sum(), A),
    "model": lambda model, A: model.svd(A),
    "blocks": lambda model, A: model.svd(iter(A.split(20)), passes=1),
    "accumulator": lambda model, A: model.accumulator().add(A).svd(),
    "kmeans": lambda model, A: model.kmeans(A),
    "stream": lambda model, A: lsketch.Stream(rank=3).svd(A),
    "sketch": lambda model, A: gradient_of(lambda A: (model.left @ A).sum(), A),
}


@needs_pretence
@pytest.mark.parametrize("call", CALLS)
def test_a_device_without_float64_gets_the_hosts_answer(call, model):
    A = torch.from_numpy(related()[0]).float()
    with without_float64():
        answer = CALLS[call](model, A.to(DEVICE))
    assert {part.device for part in answer} == {DEVICE}
    for part, expected in zip(answer, CALLS[call](model, A), strict=True):
        torch.testing.assert_close(part.cpu(), expected.to(part.dtype))


@needs_pretence
def test_pca_takes_samples_weights_and_scores_from_a_device_without_float64():
    X = torch.from_numpy(related()[0]).float()

    def restored(X):
        pca = lsketch.PCA(3, weights=X[0].abs())
        return pca.inverse_transform(torch.from_numpy(pca.fit_transform(X)).to(X.device))

    with without_float64():
        np.testing.assert_array_equal(restored(X.to(DEVICE)), restored(X))


@needs_pretence
def test_training_on_a_device_without_float64_says_to_choose_the_cpu():
    with without_float64(), trainers_on_device(), pytest.raises(lsketch.LsketchError, match="accelerator='cpu'"):
        lsketch.fit(related(), rank=3)


@pytest.mark.parametrize(("search", "sparse"), [("greedy", False), ("greedy", True), ("cluster", False)])
def test_training_on_the_device_does_as_well_as_on_the_host(search, sparse):
    matrices = [scipy.sparse.csr_array(A * (abs(A) > abs(A).mean())) for A in related()] if sparse else related()
    # With seed 0, rounding decides whether the one round of refinement leaves a poor clustering.
    options = {"rank": 3, "epochs": 2, "search": search, "coarse_size": 16, "sides": "left", "seed": 2}
    expected = lsketch.fit(matrices, accelerator="cpu", **options).info
    with trainers_on_device(), mock.patch.object(steps, "ritz", wraps=steps.ritz) as taken:
        info = lsketch.fit(matrices, **options).info
    assert taken.call_count == 24
    for key in ("validation", "two_level_validation"):
        assert info[key]["mean"] == pytest.approx(expected[key]["mean"], rel=0.25)


def test_a_whole_kmeans_run_with_every_untrained_baseline(tmp_path):
    baselines = "[classical,exact_svd,column_sampling,one_shot,dense_pca,pooled]"
    more = ["--task", "kmeans", "--clusters", 3, "--model.sides", "left", "--baselines", baselines]
    with trainers_on_device():
        record = train(
            write_matrices(tmp_path), tmp_path / "run", *more, "--trainer.max_epochs", 1, config="matrices_lra"
        )
    assert all(0.8 < error < 3 for error in errors(record).values())


if __name__ == "__main__":
    with trainers_on_device():
        sys.exit(main(["train", *sys.argv[1:]]))
