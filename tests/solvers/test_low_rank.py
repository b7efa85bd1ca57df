import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from lsketch import CountSketch, LsketchError, SketchModel
from lsketch.linalg import exact
from lsketch.operators.convert import as_matrix
from lsketch.sketch.sketches import Sketches
from tests.dense_answers import algorithm_1, best_in_row_space, decaying, dense, optimum, rebuilt, truncated
from tests.random_models import random_model, random_sketch

sizes, seeds = st.integers(8, 40), st.integers(0, 999)


@given(sizes, sizes, st.integers(1, 4), st.integers(1, 40), seeds)
def test_two_passes_give_the_best_approximation_in_the_sketchs_row_space(n, d, k, rank, seed):
    A, model = decaying(np.random.default_rng(seed), n, d, rank), random_model((n, d), k, 7, seed)
    np.testing.assert_allclose(
        rebuilt(model.svd(A, passes=2)), best_in_row_space(A, dense(model.left) @ A, k), atol=1e-10
    )


def test_each_further_pass_is_half_a_power_iteration():
    A, model = decaying(np.random.default_rng(0), 50, 30), random_model((50, 30), 4, 8)
    B = dense(model.left) @ A
    np.testing.assert_allclose(rebuilt(model.svd(A, passes=3)), best_in_row_space(A.T, B @ A.T, 4).T, atol=1e-10)
    np.testing.assert_allclose(rebuilt(model.svd(A, passes=4)), best_in_row_space(A, B @ A.T @ A, 4), atol=1e-10)
    np.testing.assert_allclose(rebuilt(model.svd(A, passes=30)), truncated(A, 4), atol=1e-9)


@given(sizes, sizes, st.integers(1, 4), st.integers(1, 40), st.sampled_from([None, 12, 60]), seeds)
def test_algorithm_1_solves_its_small_problem_also_with_rank_deficient_factors(n, d, k, rank, core_columns, seed):
    rng = np.random.default_rng(seed)
    S, R, V = random_sketch(rng, 6, n), random_sketch(rng, 6, d), random_sketch(rng, 30, n)
    W = core_columns and random_sketch(rng, core_columns, d)
    A, dense_W = decaying(rng, n, d, rank), dense(W) if W else np.eye(d)
    X = rebuilt(SketchModel(Sketches(S, R, V, W), k).svd(A, passes=1))
    expected = algorithm_1(A, dense(S), dense(R), dense(V), dense_W, k)
    # Where V or W loses rank the minimiser is not unique, but what they see of it is.
    np.testing.assert_allclose(dense(V) @ X @ dense_W.T, dense(V) @ expected @ dense_W.T, atol=1e-8)
    kept = [
        np.linalg.matrix_rank(M)
        for M in (dense(V) @ A @ dense(R).T, A @ dense(R).T, dense(S) @ A @ dense_W.T, dense(S) @ A)
    ]
    if kept[0] == kept[1] and kept[2] == kept[3]:
        np.testing.assert_allclose(X, expected, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_fused_kernel_gives_algorithm_1(dtype):
    A, model = decaying(np.random.default_rng(1), 401, 203), random_model((401, 203), 5, 10, core=100)
    expected = algorithm_1(A, dense(model.left), dense(model.right), dense(model.sketches.V), np.eye(203), 5)
    np.testing.assert_allclose(rebuilt(model.svd(A.astype(dtype), passes=1)), expected, atol=100 * np.finfo(dtype).eps)


@given(st.lists(st.integers(0, 60), max_size=6), st.sampled_from([None, "mixed", "check"]), st.booleans(), seeds)
def test_streamed_and_whole_input_agree(cuts, guard, sparse, seed):
    A, model = decaying(np.random.default_rng(seed), 60, 25), random_model((60, 25), 3, 6, seed, core=40)
    blocks = (scipy.sparse.csr_array(block) if sparse else block for block in np.split(A, sorted(cuts)))
    for streamed, whole in zip(
        model.svd(blocks, passes=1, guard=guard), model.svd(A, passes=1, guard=guard), strict=True
    ):
        np.testing.assert_allclose(streamed, whole, atol=1e-9)


@pytest.mark.parametrize("scale", [1, 1e-30, 1e35])
def test_a_stream_keeps_float32_and_holds_one_block_at_a_time(scale):
    A, model = decaying(np.random.default_rng(2), 60, 25), random_model((60, 25), 3, 6)
    buffer = torch.empty(10, 25)
    U, s, Vt = model.svd((buffer.copy_(torch.from_numpy(block * scale)) for block in np.split(A, 6)), passes=1)
    assert U.dtype == s.dtype == Vt.dtype == torch.float32
    np.testing.assert_allclose(rebuilt((U, s, Vt)) / scale, rebuilt(model.svd(A, passes=1)), atol=1e-5)


@pytest.mark.parametrize(
    ("blocks", "passes", "message"),
    [
        ([np.ones((59, 25))], 1, "ended after 59 rows"),
        ([], 1, "ended after 0 rows"),
        ([np.ones((40, 25))] * 2, 1, "Row block 1 .* starts at row 40"),
        ([np.ones((60, 24))], 1, r"shape \(60, 24\)"),
        ([np.ones((30, 25)), np.full((30, 25), np.nan)], 1, "Row block 1 contains NaN"),
        ([np.ones((60, 25))], 2, "use passes=1"),
    ],
)
def test_a_bad_stream_is_refused(blocks, passes, message):
    with pytest.raises(LsketchError, match=message):
        random_model((60, 25), 3, 6).svd(iter(blocks), passes=passes)


@given(sizes, sizes, st.integers(1, 4), seeds)
def test_adding_rows_to_a_sketch_never_hurts_two_passes(n, d, k, seed):
    A, model = decaying(np.random.default_rng(seed), n, d), random_model((n, d), k, 5, seed)
    plain, checked, mixed = (
        np.linalg.norm(A - rebuilt(model.svd(A, passes=2, guard=guard))) for guard in (None, "check", "mixed")
    )
    assert optimum(A, k) - 1e-12 <= mixed <= checked + 1e-12 <= plain + 2e-12


def test_sparse_input_is_never_densified():
    n = 300_000  # 720 GB if it were
    A = scipy.sparse.diags_array(np.r_[9.0, 7, np.full(n - 2, 1e-6)]).tocsr()
    model = random_model((n, n), 2, 8, seed=1, core=40)
    for passes in (1, 2, 3):
        np.testing.assert_allclose(model.svd(A, passes=passes)[1], [9, 7], rtol=1e-3)


@pytest.mark.parametrize("limit", [2048, 8], ids=["gram", "lanczos"])
@pytest.mark.parametrize("shape", [(40, 25), (25, 40)])
def test_exact_spectrum_matches_numpy(monkeypatch, limit, shape):
    monkeypatch.setattr(exact, "MAX_GRAM_SIDE", limit)
    A = decaying(np.random.default_rng(3), *shape)
    np.testing.assert_allclose(exact.top_energies(as_matrix(A), 4)[:4], 0.64 ** np.arange(4), rtol=1e-12)
    np.testing.assert_allclose(rebuilt(exact.exact_triplets(as_matrix(A), 4)), truncated(A, 4), atol=1e-10)
    assert not exact.top_energies(as_matrix(0 * A), 4).any()


def test_solvers_make_no_tensor_on_the_default_device():
    """With no GPU at hand, this finds tensors that are created without `device=`."""
    A, S = (
        torch.from_numpy(decaying(np.random.default_rng(4), 40, 20, rank=2)),
        CountSketch(np.arange(40) % 6, np.ones(40), 6),
    )
    model = random_model((40, 20), 3, 6, core=20, core_columns=15)
    with torch.device("meta"):
        for matrix in (A, A.float(), A.to_sparse(), 0 * A):
            for guard in (None, "mixed", "check"):
                results = [model.svd(matrix, passes=passes, guard=guard) for passes in (1, 2, 3)]
                assert all(factor.is_cpu for factors in results for factor in factors)
        assert model.kmeans(A, guard="check")[1].is_cpu
        assert model.svd(iter([A]), passes=1)[0].is_cpu
        assert (S @ A).is_cpu
