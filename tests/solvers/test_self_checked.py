"""A model's default: two passes on matrices like its training set, and a good result on any other."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.ndimage import gaussian_filter
from sklearn.cluster import KMeans

import lsketch
from lsketch.solvers.checked import Checked
from tests.dense_answers import optimum

pytestmark = pytest.mark.filterwarnings("error::lsketch.LsketchWarning")

N, D, K = 600, 120, 5


def scenes(count, seed):
    """Smooth pictures, with a border that is always black."""
    noise = np.random.default_rng(seed).standard_normal((count, N, D))
    frames = 30 * gaussian_filter(noise, (0, 25, 6)) + gaussian_filter(noise, (0, 6, 2)) + 1
    frames[:, :20] = frames[:, :, :10] = 0
    return np.float32(frames)


PAIR = scenes(2, seed=1)


@pytest.fixture(scope="module")
def trained():
    return lsketch.fit(scenes(24, seed=0), rank=K, quick=True)


@pytest.fixture(params=["two_level", "sketch"])
def model(trained, request):
    return lsketch.SketchModel(trained.sketches, K, info={"solver": request.param})


def cancelling(model, rng, count):
    """Unit columns whose sums in C's bins are zero."""
    C, columns = model.sketches.C.to_scipy(), rng.standard_normal((N, count))
    columns -= C.T @ (C @ columns)
    return columns / np.linalg.norm(columns, axis=0)


def unfamiliar(kind, model, rng):
    A, other = PAIR.astype(float)
    values = np.linalg.svdvals(A)

    def strength(excess):
        return np.sqrt(values[K - 1] ** 2 + excess * (values[K:] ** 2).sum())

    def in_the_border(left):
        A[:, 3] = left
        return A

    makers = {
        "noise": lambda: rng.standard_normal((N, D)),
        "differences": lambda: np.diff(A, axis=0, prepend=0) - np.diff(other, axis=0, prepend=0),
        "specks": lambda: scipy.sparse.random_array((N, D), density=0.005, rng=rng).tocsr(),
        "words": lambda: scipy.sparse.csr_array(rng.poisson(3 / np.arange(1, N + 1)[:, None] ** 0.7, (N, D)) * 1.0),
        "shuffled rows": lambda: rng.permutation(A),
        "stripes": lambda: A + 0.2 * np.outer((-1) ** np.arange(N), rng.standard_normal(D)),
        "only cancelling rows": lambda: cancelling(model, rng, 12) @ rng.standard_normal((12, D)),
        "cancelling rows": lambda: in_the_border(strength(4) * cancelling(model, rng, 1)[:, 0]),
        "faint cancelling rows": lambda: in_the_border(strength(0.05) * cancelling(model, rng, 1)[:, 0]),
        "a hot pixel": lambda: in_the_border(strength(0.05) * (np.arange(N) == 7)),
        "a patch": lambda: in_the_border(strength(0.05) * (np.arange(N) < 16) / 4),
        "complex": lambda: A + 1j * rng.permutation(other),
    }
    return makers[kind]()


def excess_of(A, factors):
    U, s, Vt = factors
    A = A.toarray() if scipy.sparse.issparse(A) else A
    return np.linalg.norm(A - (U * s) @ Vt) ** 2 / optimum(A, len(s)) ** 2 - 1


KINDS = "noise, differences, specks, words, shuffled rows, stripes, only cancelling rows, cancelling rows, "
KINDS += "faint cancelling rows, a hot pixel, a patch, complex"


@pytest.mark.parametrize("kind", KINDS.split(", "))
def test_an_unfamiliar_matrix_gets_a_small_excess(kind, model):
    for seed, scale in enumerate([1, 1e-25, 1e25]):
        A = unfamiliar(kind, model, np.random.default_rng(seed)) * scale
        single = A.astype(np.complex64 if kind == "complex" else np.float32)
        U, s, Vt = model.svd(single, seed=seed)
        assert excess_of(A, (U, s.astype(float), Vt)) < 0.01


def test_a_direction_that_is_just_strong_enough_to_matter_is_found(trained):
    rng = np.random.default_rng(0)
    values = np.linalg.svdvals(PAIR[0])
    for excess in np.linspace(0.02, 0.2, 40):
        u, v = rng.standard_normal(N), rng.standard_normal(D)
        strength = np.sqrt(values[K - 1] ** 2 + excess * (values[K:] ** 2).sum())
        A = PAIR[0] + strength * np.outer(u / np.linalg.norm(u), v / np.linalg.norm(v))
        assert excess_of(A, trained.svd(A)) < 0.02


def with_a_new_direction(seed):
    rng, (A,) = np.random.default_rng(seed), scenes(1, seed)
    values = np.linalg.svdvals(A)
    u, v = rng.standard_normal(N), rng.standard_normal(D)
    strength = np.sqrt(values[K - 1] ** 2 + rng.uniform(0.02, 0.06) * (values[K:] ** 2).sum())
    return A + strength * np.outer(u / np.linalg.norm(u), v / np.linalg.norm(v))


@pytest.mark.parametrize("seed", [1081, 1356, 1552, 1587, 1717, 1820, 2043])
def test_a_direction_that_lies_partly_in_a_spare_vector_is_found(seed, trained):
    A = with_a_new_direction(seed)
    assert excess_of(A, trained.svd(A)) < 0.015


def test_a_basis_that_is_a_little_off_is_mended_without_the_checked_solver(trained):
    model = lsketch.SketchModel(trained.sketches, K, info={"solver": "sketch"})
    with mock.patch.object(Checked, "decompose", autospec=True, side_effect=Checked.decompose) as decompose:
        assert max(excess_of(A, model.svd(A)) for A in scenes(20, seed=2)) < 0.01
    assert decompose.call_count <= model.failed_checks - 5


@pytest.mark.parametrize("rank", [1, K])
def test_the_factors_hold_no_spare_vectors(rank, trained):
    for factor in trained.svd(torch.from_numpy(PAIR[1]).double(), rank=rank):
        assert factor.untyped_storage().nbytes() == factor.nbytes


def test_familiar_matrices_keep_their_two_passes(trained):
    model = lsketch.SketchModel(trained.sketches, K, info=trained.info)
    frames = scenes(20, seed=2)
    are_fixed = [np.allclose(model.svd(A)[0], model.svd(A, passes=2)[0], rtol=0, atol=1e-6) for A in frames]
    assert sum(are_fixed) == len(frames) - model.failed_checks >= 18


@pytest.mark.parametrize("named", [{"passes": 2}, {"solver": "two_level"}, {"solver": "sketch"}])
def test_what_is_named_is_not_checked(named, trained):
    model = lsketch.SketchModel(trained.sketches, K, info=trained.info)
    A = unfamiliar("only cancelling rows", model, np.random.default_rng(0)) + PAIR[0] / 100
    assert excess_of(A, model.svd(A, **named)) > 0.1
    assert model.failed_checks == 0
    assert excess_of(A, model.svd(A)) < 0.01
    assert model.failed_checks == 1


def test_a_failed_check_is_solved_as_with_an_accuracy(trained):
    A = unfamiliar("only cancelling rows", trained, np.random.default_rng(0)) + PAIR[0] / 100
    for default, bounded in zip(trained.svd(A), trained.svd(A, accuracy=0.01), strict=True):
        np.testing.assert_array_equal(default, bounded)


def test_clusters_whose_rows_cancel_are_found(model):
    rng, C = np.random.default_rng(0), model.sketches.C
    sides = np.sign(cancelling(model, rng, 2))
    A = PAIR[0] / 10 + (sides - C.to_scipy().T @ (C @ sides)) @ rng.standard_normal((2, D))
    labels, centers = model.kmeans(A, 4)
    assert ((A - centers[labels]) ** 2).sum() < 1.05 * KMeans(4, n_init=5, random_state=0).fit(A).inertia_


@pytest.mark.parametrize("rank", [0, 1, K])
def test_a_matrix_of_low_rank_is_reproduced(rank, model):
    rng = np.random.default_rng(0)
    A = cancelling(model, rng, rank) @ rng.standard_normal((rank, D))
    U, s, Vt = model.svd(np.float32(A))
    np.testing.assert_allclose((U * s) @ Vt, A, atol=1e-5)
