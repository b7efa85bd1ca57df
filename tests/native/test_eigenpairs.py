"""The eigenpairs of matrices whose values are tied, or only a few roundings apart."""

import numpy as np
import pytest

kernel_sets = pytest.importorskip("_lsketch_native").kernels
each_width = pytest.mark.parametrize("kernels", kernel_sets.values(), ids=list(kernel_sets))


def reflected(values, rng):
    G = np.diag(values)
    for v in rng.standard_normal((6, len(values))):
        G -= 2 * np.outer(v, v @ G) / (v @ v)
        G -= 2 * np.outer(G @ v, v) / (v @ v)
    return G


def assert_solved(kernels, G, count):
    values, rows = np.full((1, count), np.nan), np.full((1, count, len(G)), np.nan)
    assert kernels.eigenpairs(G[None], False, values, rows, 1)
    exact, V = np.linalg.eigvalsh(G)[::-1], rows[0].T
    rounding = 64 * np.finfo(float).eps * exact[0]
    np.testing.assert_allclose(values[0], exact[:count], rtol=0, atol=rounding)
    np.testing.assert_allclose(V.T @ V, np.eye(count), rtol=0, atol=1e-13)
    np.testing.assert_allclose(G @ V, V * values, rtol=0, atol=rounding)


@each_width
def test_nearly_tied_values_converge_at_every_size(kernels):
    for n in range(1, 130):
        assert_solved(kernels, reflected(1 + 1e-15 * np.arange(n), np.random.default_rng([6, n])), n)


@each_width
def test_clusters_of_any_spacing_converge_for_any_count(kernels):
    rng = np.random.default_rng(0)
    for _ in range(400):
        n, clusters = rng.integers(2, 80), rng.integers(1, 4)
        values = 1 + np.arange(n) % clusters + 10 ** rng.uniform(-17, -13) * np.arange(n)
        assert_solved(kernels, reflected(values, rng), rng.choice([n, rng.integers(1, n)]))
