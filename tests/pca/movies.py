"""Small movies, and their PCA by NumPy's exact SVD."""

import numpy as np
from scipy.ndimage import gaussian_filter

K = 4


def movie(count=90, shape=(20, 15), noise=0.02, seed=0, dtype=np.float64):
    rng = np.random.default_rng(seed)
    modes = gaussian_filter(rng.standard_normal((9, *shape)), (0, *[1.5] * len(shape)))
    scores = rng.standard_normal((count, 9)) * 0.7 ** np.arange(9)
    if np.dtype(dtype).kind == "c":
        modes, scores = modes + 1j * modes[::-1], scores * np.exp(1j * rng.uniform(0, 7, scores.shape))
    X = 0.5 + np.tensordot(scores, modes, 1) + noise * rng.standard_normal((count, *shape))
    return (100 + 30 * X).astype(dtype) if np.dtype(dtype).kind in "iu" else X.astype(dtype)


def table(X, center=True, weights=1.0):
    X = np.asarray(X)
    X = X.astype(np.result_type(X, float))
    X = np.nan_to_num(X - X.mean(axis=0) * center + 0 * X) * np.sqrt(weights)
    return X.reshape(len(X), -1)


def assert_fits(pca, A, accuracy=0.01):
    """A is the table that should have been decomposed."""
    exact, k = np.linalg.svd(A, compute_uv=False), pca.n_components_
    V = pca.components_.astype(A.dtype)
    np.testing.assert_allclose(V @ V.conj().T, np.eye(k), atol=1e-5)
    assert np.linalg.norm(A - A @ V.conj().T @ V) ** 2 <= (1 + 3 * accuracy) * (exact[k:] ** 2).sum()
    np.testing.assert_allclose(pca.singular_values_, exact[:k], rtol=3 * accuracy)
    np.testing.assert_allclose(pca.explained_variance_, exact[:k] ** 2 / (len(A) - 1), rtol=7 * accuracy)
    np.testing.assert_allclose(pca.explained_variance_ratio_, exact[:k] ** 2 / (exact**2).sum(), rtol=7 * accuracy)


def assert_bounded(pca, A):
    """Every bound in `info_` holds for the table A."""
    _, exact, Vh = np.linalg.svd(A, full_matrices=False)
    k, info = pca.n_components_, pca.info_
    assert (exact[:k] <= info.upper + 1e-13 * exact[0]).all()
    Q = np.linalg.qr(pca.components_.astype(A.dtype).conj().T).Q
    assert np.linalg.norm(A - A @ Q @ Q.conj().T) ** 2 <= (1 + info.excess + 1e-9) * (exact[k:] ** 2).sum()
    assert (abs((Vh[:k] @ Q).diagonal()) >= np.cos(info.angles) - 1e-12).all()
    if info.converged:
        np.testing.assert_allclose(pca.singular_values_, exact[:k], rtol=3 * pca.accuracy)
