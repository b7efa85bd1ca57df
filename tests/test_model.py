"""Matrices that trouble other SVD tools: each gets the right finite answer, or an error that names the cause."""

import contextlib
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch

import lsketch
from lsketch import LsketchError, LsketchWarning
from tests.dense_answers import decaying, optimum, rebuilt, related
from tests.random_models import random_model

SHAPE, K = (48, 30), 4
PASSES = pytest.mark.parametrize("passes", [1, 2, 3, 4])
BASE = related()[0]


def quick_fit(matrices, **options):
    return lsketch.fit(matrices, **{"rank": K, "epochs": 2, **options})


def assert_well_formed(factors, shape, rank, dtype):
    U, s, Vt = factors
    assert (U.shape, s.shape, Vt.shape) == ((shape[0], rank), (rank,), (rank, shape[1]))
    assert U.dtype == s.dtype == Vt.dtype == dtype
    for gram in (U.T.astype(float) @ U, Vt.astype(float) @ Vt.T):
        np.testing.assert_allclose(gram, np.eye(rank), atol=30 * np.finfo(dtype).eps)
    assert (np.diff(s) <= 0).all()
    assert s[-1] >= 0
    assert (Vt[np.arange(rank), np.abs(Vt).argmax(axis=1)] > 0).all()


@pytest.fixture(scope="module")
def model():
    return quick_fit(related())


LOW_RANK = {
    "zero": np.zeros(SHAPE),
    "constant": np.full(SHAPE, 3.0),
    "duplicate rows": BASE[np.arange(48) % 3],
    "rank 2": decaying(np.random.default_rng(0), *SHAPE, rank=2),
    "steep spectrum": decaying(np.random.default_rng(1), *SHAPE, rank=4, decay=0.01),
    "repeated singular values": decaying(np.random.default_rng(2), *SHAPE, rank=4, decay=1),
    "one entry": np.eye(48, 1) @ np.eye(1, 30),
}


@PASSES
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", LOW_RANK)
def test_matrices_of_rank_at_most_k_are_reproduced(model, name, dtype, passes):
    A = LOW_RANK[name]
    for guard in (None, "mixed", "check"):
        factors = model.svd(A.astype(dtype), passes=passes, guard=guard)
        assert_well_formed(factors, SHAPE, K, dtype)
        assert np.linalg.norm(A - rebuilt(factors)) <= 2000 * np.finfo(dtype).eps * np.linalg.norm(A)


@pytest.mark.parametrize("name", LOW_RANK)
def test_degenerate_training_sets_give_a_sketch_that_reproduces_them(name):
    A = LOW_RANK[name]
    fitted = quick_fit([A.astype(np.float32)] * 3)
    assert fitted.left.values.isfinite().all()
    for passes in (1, 2):
        np.testing.assert_allclose(rebuilt(fitted.svd(A, passes=passes)), A, atol=1e-6)
    with warnings.catch_warnings(action="ignore", category=LsketchWarning):
        assert np.isfinite(fitted.kmeans(A)[1]).all()


@pytest.mark.parametrize("matrices", [related()[:1], [0 * BASE, *related()[1:], 0 * BASE]], ids=["one", "black frames"])
def test_scant_or_partly_black_training_data_still_beats_a_random_sketch(matrices):
    A = related(13)[-1]
    errors = [
        np.linalg.norm(A - rebuilt(m.svd(A))) - optimum(A, K) for m in (quick_fit(matrices), random_model(SHAPE, K, 8))
    ]
    assert errors[0] < 0.5 * errors[1]


def read_only(A):
    A = A.copy()
    A.flags.writeable = False
    return A


WHOLE = np.round(BASE * 8 + 100)  # exact in every type below
FORMS = {
    "uint8": (WHOLE.astype(np.uint8), np.float32),
    "int16": (WHOLE.astype(np.int16), np.float32),
    "int64": (WHOLE.astype(np.int64), np.float64),
    "bool": (WHOLE > 100, np.float32),
    "half": (WHOLE.astype(np.float16), np.float32),
    "transposed": (np.ascontiguousarray(WHOLE.T).T, np.float64),
    "strided": (np.repeat(WHOLE, 2, axis=1)[:, ::2], np.float64),
    "reversed": (WHOLE[::-1, ::-1], np.float64),
    "big-endian": (WHOLE.astype(">f4"), np.float32),
    "read-only": (read_only(WHOLE), np.float64),
    "lists": (WHOLE.tolist(), np.float64),
    "sparse int": (scipy.sparse.coo_matrix(WHOLE.astype(np.int32)), np.float64),
    "torch bfloat16": (torch.from_numpy(WHOLE).bfloat16(), np.float32),
    "torch with grad": (torch.from_numpy(WHOLE).requires_grad_(), np.float64),
}


def plain(A):
    if isinstance(A, torch.Tensor):
        return A.detach().double().numpy().copy()
    return np.array(A.toarray() if scipy.sparse.issparse(A) else A, dtype=np.float64)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FORMS)
def test_every_type_and_layout_gives_the_plain_arrays_answer_and_is_left_alone(model, name):
    A, dtype = FORMS[name]
    reference = plain(A)
    for passes in (1, 2, 3):
        factors = model.svd(A, passes=passes)
        assert isinstance(factors[0], torch.Tensor if "torch" in name else np.ndarray)
        assert_well_formed([np.asarray(factor) for factor in factors], SHAPE, K, dtype)
        np.testing.assert_allclose(rebuilt(factors), rebuilt(model.svd(reference, passes=passes)), atol=5e-3)
    labels, centers = (np.asarray(part) for part in model.kmeans(A))
    np.testing.assert_allclose(centers[0], reference[labels == 0].mean(axis=0), rtol=1e-5)
    fitted = quick_fit([A], epochs=1, sides="left")
    assert np.linalg.norm(reference - rebuilt(fitted.svd(A))) < 1.1 * optimum(reference, K)
    np.testing.assert_array_equal(plain(A), reference)


@pytest.mark.parametrize("shape", [SHAPE, (400, 200)], ids=["torch", "kernels"])
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        (np.float32, 1e-25),
        (np.float32, 1e25),
        (np.float32, 1e-36),
        (np.float32, 2e35),
        (np.float64, 1e-200),
        (np.float64, 1e200),
    ],
)
def test_extreme_scales_only_scale_the_answer(shape, dtype, scale):
    A, model = related(1, *shape)[0], random_model(shape, K, 8)
    scaled = (A * scale).astype(dtype)
    for passes in (1, 2, 3):
        for guard in (None, "check"):
            U, s, Vt = model.svd(scaled, passes=passes, guard=guard)
            expected = rebuilt(model.svd(A, passes=passes, guard=guard))
            np.testing.assert_allclose(rebuilt((U, s.astype(float) / scale, Vt)), expected, atol=1e-3)
    labels, centers = model.kmeans(scaled, guard="check")
    np.testing.assert_allclose(centers[0].astype(float) / scale, A[labels == 0].mean(axis=0), atol=1e-4)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_training_ignores_the_scale(model, scale):
    fitted = quick_fit((related() * scale).astype(np.float32))
    assert fitted.info["validation"]["mean"] == pytest.approx(model.info["validation"]["mean"], rel=0.2)


def test_a_singular_value_beyond_float32_is_an_error(model):
    with pytest.raises(LsketchError, match="too large for torch.float32"):
        model.svd(np.full(SHAPE, 3e38, np.float32))


@pytest.mark.parametrize("shape", [SHAPE, (400, 200)], ids=["torch", "kernels"])
@pytest.mark.parametrize("form", [np.float32, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_nan_and_infinity_are_errors_that_name_the_matrix(shape, form, bad):
    stack, model = related(3, *shape), random_model(shape, K, 8)
    stack[2, 5, 7], model.left.values[5] = bad, 0  # even where the sketch ignores the row
    stack = [form(A) for A in stack]
    calls = [lambda p=p: model.svd(stack, passes=p) for p in (1, 2, 3)] + [
        lambda: model.kmeans(stack),
        lambda: quick_fit(stack),
    ]
    for call in calls:
        with pytest.raises(LsketchError, match="Matrix 2 .*NaN or infinity"):
            call()


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (BASE + 0j, "complex"),
        (torch.from_numpy(BASE + 0j), "complex"),
        (scipy.sparse.csr_array(BASE + 1j), "complex"),
        (BASE.astype(str), "must hold numbers"),
        (np.ma.masked_less(BASE, 0), "masked"),
        (BASE[:, :0], "two dimensions"),
        (BASE[:-1], r"shape \(47, 30\), but .*\(48, 30\)"),
    ],
)
def test_unusable_matrices_are_errors_in_every_call(model, A, message):
    for call in (model.svd, lambda A: model.svd(A, passes=1), model.kmeans, lambda A: quick_fit([BASE, A])):
        with pytest.raises(LsketchError, match=message):
            call(A)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.svd(BASE.T), "Transpose it"),
        (lambda model: model.svd(BASE[0]), "two dimensions"),
        (lambda model: model.svd([]), "empty"),
        (lambda model: model.svd(BASE, passes=0), "passes is 0"),
        (lambda model: model.svd(BASE, rank=9), "rank is 9.* 1 to 8"),
        (lambda model: model.svd(BASE, guard="both"), "guard is 'both'"),
        (lambda model: quick_fit(related(), sketch_size=3), r"rank \(4\) is above the sketch size \(3\)"),
        (lambda model: quick_fit(related(), rank=31), "smaller dimension of the 48×30"),
        (lambda model: quick_fit(related(), rank=2.5), "rank is 2.5"),
        (lambda model: quick_fit(related(), sides="right"), "sides is 'right'"),
        (lambda model: quick_fit(BASE), r"as \[A\]"),
        (lambda model: quick_fit([]), "no matrices"),
        (lambda model: quick_fit("clip.mp4"), "lsketch train"),
    ],
)
def test_bad_arguments_name_the_cause(model, call, message):
    with pytest.raises(LsketchError, match=message):
        call(model)


@pytest.mark.parametrize("shape", [(3, 3000), (600, 3), (5, 6), (1, 1)])
def test_a_sketch_larger_than_a_dimension_is_exact(shape):
    matrices, rank = np.random.default_rng(0).standard_normal((4, *shape)), min(2, *shape)
    fitted, A = (
        quick_fit(matrices[1:], rank=rank, sketch_size=8, search="cluster" if max(shape) > 999 else "greedy"),
        matrices[0],
    )
    for passes in (1, 2, 3):
        factors = fitted.svd(A, passes=passes)
        assert_well_formed(factors, shape, rank, np.float64)
        assert np.linalg.norm(A - rebuilt(factors)) == pytest.approx(
            optimum(A, rank), rel=0.05 if passes == 1 else 1e-9
        )
    assert fitted.kmeans(A)[1].shape == (rank, shape[1])


@pytest.mark.parametrize("context", [lambda: torch.autocast("cpu"), torch.inference_mode, torch.no_grad])
def test_the_callers_torch_mode_changes_nothing(context):
    matrices, results = torch.from_numpy(related()).float(), []
    for mode in (context(), contextlib.nullcontext()):
        with mode:
            fitted = quick_fit(matrices)
            results.append([fitted.left @ matrices[0], *fitted.kmeans(matrices[0]), *fitted.svd(matrices[0], passes=1)])
    torch.testing.assert_close(*results, atol=0, rtol=0)


def test_a_stack_is_solved_as_a_batch(model):
    stack = related(3)
    for batch in (stack, list(stack), torch.from_numpy(stack), [scipy.sparse.csr_array(A) for A in stack]):
        for solve in (model.svd, model.kmeans):
            for together, alone in zip(solve(batch), solve(stack[2]), strict=True):
                assert len(together) == 3
                np.testing.assert_allclose(together[2], alone, atol=1e-10)
