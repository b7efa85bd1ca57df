import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from lsketch import PCA, LsketchError
from tests.pca.movies import K, assert_fits, movie, table
from tests.pca.test_fit import Labelled

pytestmark = pytest.mark.filterwarnings("error")
SHAPES = [(10, 9), (30, 25)]  # summarised by a Gram matrix, and by rows


def in_blocks(pca, X, cuts):
    for block in np.split(X, sorted(cuts)):
        pca.partial_fit(block)
    return pca


@given(
    st.sets(st.integers(1, 199), max_size=12),
    st.sampled_from(SHAPES),
    st.sampled_from([np.uint8, np.float32, np.float64, np.complex64]),
    st.booleans(),
)
def test_blocks_of_any_length_give_the_exact_svds_answer(cuts, shape, dtype, center):
    X = movie(200, shape, dtype=dtype)
    pca = in_blocks(PCA(K, center=center), X, cuts)
    assert_fits(pca, table(X, center), accuracy=0.001)
    np.testing.assert_allclose(pca.mean_, center * X.mean(axis=0, dtype=complex).ravel(), rtol=1e-5)
    assert pca.n_samples_seen_ == 200


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["noise", "offset", "drift", "late mode", "tiny"])
def test_hard_movies_in_one_read(shape, kind):
    X = movie(200, shape, noise=0.5 if kind == "noise" else 0.02)
    if kind == "late mode":
        X[-3:] += (-1) ** np.arange(shape[1])
    X = np.float32({"offset": X + 3e4, "drift": X + 20 * np.arange(200)[:, None, None], "tiny": 1e-18 * X}.get(kind, X))
    assert_fits(in_blocks(PCA(K), X, range(7, 200, 19)), table(X))


@pytest.mark.parametrize("shape", SHAPES)
def test_masks_weights_and_gaps(shape):
    X, weights = movie(120, shape), np.linspace(0, 2, shape[1])
    X[:, :2] = np.nan
    pca = in_blocks(PCA(K, weights=weights), X, [1, 50])
    assert_fits(pca, table(X, weights=weights))
    assert pca.n_masked_features_ == 2 * shape[1]
    with pytest.raises(LsketchError, match="fill"):
        pca.partial_fit(np.nan_to_num(X))
    assert pca.n_samples_seen_ == 120
    X[30:70, 5, 5] = np.nan
    filled = X.copy()
    filled[30:70, 5, 5] = 3
    assert_fits(in_blocks(PCA(K, fill=3), X, [40, 60]), table(filled))
    filled[30:70, 5, 5] = np.nanmean(X[:, 5, 5])
    assert_fits(in_blocks(PCA(K, fill="mean"), X, [40, 60]), table(filled))


@pytest.mark.parametrize("shape", SHAPES)
def test_it_goes_on_from_a_fit_a_look_and_a_pickle(shape):
    X = movie(600, shape).reshape(600, -1)
    pca = PCA(9).fit(X[:100]).partial_fit(scipy.sparse.csr_array(X[100:200]))
    assert pca.transform(X[:1]).shape == (1, 9)
    early = pickle.dumps(pca.partial_fit(X[200:300]))
    pca = pickle.loads(early).partial_fit(X[300:])
    assert_fits(pca, table(X))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("length", [1, 5, 200])
def test_many_gaps_on_a_trend_get_the_mean(shape, length):
    X = movie(200, shape) + np.linspace(0, 3, 200)[:, None, None]
    X[np.random.default_rng(0).random(X.shape) < 0.3] = np.nan
    pca = in_blocks(PCA(1, fill="mean"), X, range(length, 200, length))
    exact = np.linalg.norm(table(np.where(np.isnan(X), np.nanmean(X, axis=0), X)), 2)
    assert pca.singular_values_[0] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("fill", ["mean", 0.0])
def test_features_that_a_fit_lacked_count_once_they_appear(shape, fill):
    X = movie(200, shape)
    X[:100, :3] = np.nan
    X[100:, :3] *= 20
    pca = PCA(9, fill=fill).fit(X[:100]).partial_fit(X[100:]).partial_fit(X[:0])
    assert_fits(pca, table(np.where(np.isnan(X), np.nanmean(X, axis=0) if fill else 0, X)))


def test_all_components_do_not_depend_on_the_first_block():
    X = movie(shape=(20,))
    assert in_blocks(PCA(), X, [1]).n_components_ == 20
    with pytest.raises(LsketchError, match="n_components is None"):
        PCA().partial_fit(movie(9, (5000,)))


def test_each_sample_is_read_once():
    X = Labelled(movie(150))
    PCA(K).partial_fit(X)
    assert X.taken <= 150 + 2  # the first also tells the shape and the type


def test_a_first_block_may_be_shorter_than_the_rank():
    pca = PCA(K).partial_fit(movie(2, SHAPES[1]))
    np.testing.assert_allclose(pca.singular_values_[1:], 0, atol=1e-12)
    with pytest.raises(LsketchError, match="has changed"):
        pca.set_params(n_components=3).partial_fit(movie(2, SHAPES[1]))


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize(("shape", "dtype"), [((50, 100), float), ((50, 1000), complex), ((700, 1500), np.float32)])
@pytest.mark.parametrize("rank", [0, 3])
def test_components_beyond_the_rank_are_orthonormal_beside_a_mask(method, shape, dtype, rank):
    rng = np.random.default_rng(0)
    X = (1 + rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))).astype(dtype)
    X[:, :3] = X[:, ::7] = np.nan
    pca = getattr(PCA(10), method)(X)
    V = pca.components_
    np.testing.assert_allclose(V @ V.conj().T, np.eye(10), atol=1e-5)
    assert not V[:, np.isnan(X[0])].any()
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(X)), X, atol=1e-4)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("features", [100, 1000])
@pytest.mark.parametrize(("scale", "dtype", "center"), [(1e153, float, False), (1e37, np.float32, True)])
def test_singular_values_that_would_overflow_are_refused(method, features, scale, dtype, center):
    noise = np.random.default_rng(0).standard_normal((200, features))
    X = (scale * (noise if center else 1 + 1e-3 * noise)).astype(dtype)
    with pytest.raises(LsketchError, match="scale X down"):
        getattr(PCA(2, center=center), method)(X)
