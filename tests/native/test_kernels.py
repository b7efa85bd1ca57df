"""Every C++ kernel at every vector width against NumPy.

This file needs neither torch nor lsketch's Python, so that it also runs under the sanitizers and on an emulated ARM.
"""

import ctypes
import ctypes.util
import sys

import _lsketch_native
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

if "torch" in sys.modules:
    _lsketch_native.share_threads_of(sys.modules["torch"]._C.__file__)
elif openmp := ctypes.util.find_library("gomp"):
    _lsketch_native.share_threads_of(ctypes.CDLL(openmp)._name)

each_width = pytest.mark.parametrize("kernels", _lsketch_native.kernels.values(), ids=list(_lsketch_native.kernels))
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=30)

SIDES = st.integers(1, 70) | st.sampled_from([95, 96, 97, 127, 129, 193, 257, 513, 1153])
WIDTHS = st.integers(1, 70)
ENTRIES, FLOATS = st.sampled_from(["f4", "f8", "u1", "i2", "u2"]), st.sampled_from(["f4", "f8"])
LAYOUTS, INDICES = st.sampled_from(["rows", "columns", "padded"]), st.sampled_from(["i4", "i8"])


def data(n, d, dtype="f8", layout="rows"):
    """Of the type's whole range if it is an integer. A padded one lies off the vectors' alignment."""
    rng = np.random.default_rng([n, d])
    shape = (n, d + 3) if layout == "padded" else (n, d)
    if np.dtype(dtype).kind == "f":
        A = rng.standard_normal(shape, dtype)
    else:
        A = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    return np.asfortranarray(A) if layout == "columns" else A[:, shape[1] - d :]


def unwritten(shape, dtype="f8"):
    return np.full(shape, np.nan, dtype)


def assert_product(found, A, B, dtype):
    A, B = A.astype(float), B.astype(float)
    bound = 16 * np.finfo(dtype).eps * (abs(A) @ abs(B))
    assert (abs(found - A @ B) <= bound).all()


def alike_on_any_threads(run):
    alone, together = run(1), run(3)
    np.testing.assert_array_equal(alone, together)
    return alone


def count_sketch(m, n, dtype):
    rng = np.random.default_rng(m)
    positions, values = rng.integers(m, size=n), rng.standard_normal(n, dtype)
    S = np.zeros((m, n))
    S[positions, np.arange(n)] = values
    return (positions, values, None), S


def ragged_sketch(m, n, dtype):
    """Its columns have from none to several entries."""
    rng = np.random.default_rng(m)
    S = rng.standard_normal((m, n), dtype) * (rng.random((m, n)) < 2.5 / m)
    S[0, 0] = 1
    sources, positions = map(np.ascontiguousarray, S.T.nonzero())
    return (positions, S[positions, sources], sources), S.astype(float)


SKETCHES = st.sampled_from([count_sketch, ragged_sketch])


def csr_of(A, index_type="i8"):
    rows, columns = A.nonzero()
    return np.searchsorted(rows, np.arange(len(A) + 1)).astype(index_type), columns.astype(index_type), A[rows, columns]


def thinned(n, d, dtype):
    rng = np.random.default_rng(n)
    return data(n, d, dtype) * (rng.random((n, d)) < 0.3) * (rng.random((n, 1)) < 0.8)


@each_width
@seeded
@given(WIDTHS, SIDES, SIDES, ENTRIES, FLOATS, LAYOUTS, LAYOUTS)
@example(48, 1080, 5760, "u1", "f4", "columns", "rows")
@example(9, 270_000, 13, "f4", "f4", "columns", "rows")
@example(5, 20, 270_000, "f4", "f4", "rows", "columns")
@example(1300, 100, 50, "f8", "f8", "rows", "columns")
@example(4, 0, 5, "f8", "f8", "rows", "rows")
@example(0, 3, 5, "f8", "f8", "rows", "rows")
@example(4, 3, 0, "f8", "f8", "rows", "rows")
def test_matmul(kernels, w, d, n, entries, dtype, layout, thin_layout):
    a, B = data(w, d, dtype, thin_layout), data(d, n, entries, layout)

    def product(threads):
        kernels.matmul(a, B, out := unwritten((w, n), dtype), 1, False, threads)
        return out

    out = alike_on_any_threads(product)
    assert_product(out, a, B, dtype)
    kernels.matmul(a, B, out, -3, True, 2)
    assert_product(out / -2, a, B, "f4")


@each_width
@seeded
@given(st.integers(1, 16), st.integers(128, 160) | st.sampled_from([2049, 40_001]), st.integers(1, 40), FLOATS)
def test_thin_factors_that_lie_along_the_terms_count_each_once(kernels, w, d, n, dtype):
    """Small whole numbers, whose sums are exact."""
    a, lines = (data(count, d + 3, dtype).round()[:, 3:] for count in (w, n))
    kernels.matmul(a, lines.T, out := unwritten((w, n), dtype), 1, False, 2)
    np.testing.assert_array_equal(out, a @ lines.T)

    def gram(threads):
        kernels.gram(a.T, None, dtype == "f4", out := unwritten((w, w)), threads)
        return out

    np.testing.assert_array_equal(alike_on_any_threads(gram), a @ a.T)


@each_width
@seeded
@given(st.integers(0, 20), FLOATS, LAYOUTS, st.sampled_from([1, 1e-3]))
def test_cholesky_qr(kernels, w, dtype, layout, spread):
    Z, epsilon = data(130, w, dtype, layout), np.finfo(dtype).eps
    Z[:, 1:] = Z[:, :1] + spread * Z[:, 1:]
    rows, (R, inverse) = unwritten((w, 130), dtype), unwritten((2, w, w))
    assert kernels.cholesky_qr(Z, (3, epsilon, 100 * epsilon, 8), False, rows, R, inverse, 2)
    np.testing.assert_allclose(rows @ rows.T, np.eye(w), atol=100 * epsilon)
    np.testing.assert_allclose(rows.T @ R, Z, atol=1000 * epsilon)
    np.testing.assert_allclose(inverse @ R, np.eye(w), atol=1e-9)
    assert not kernels.cholesky_qr(Z * np.nan, (3, epsilon, 100 * epsilon, 8), False, rows, R, inverse, 2) or w == 0


@each_width
@seeded
@given(SIDES, SIDES, ENTRIES, FLOATS, LAYOUTS)
@example(270_000, 20, "f4", "f4", "columns")
def test_a_copy(kernels, n, d, entries, dtype, layout):
    kernels.copy(A := data(n, d, entries, layout), out := unwritten((n, d), dtype), 2)
    np.testing.assert_array_equal(out, A.astype(dtype))


@each_width
@seeded
@given(WIDTHS, SIDES, SIDES, ENTRIES, FLOATS, LAYOUTS)
@example(8, 5760, 1080, "u1", "f4", "rows")
@example(8, 200, 40_000, "f4", "f4", "columns")
def test_the_fused_step(kernels, w, n, d, entries, dtype, layout):
    x, A = data(w, d, dtype), data(n, d, entries, layout)

    def product(threads):
        kernels.gram_times(x, A, out := unwritten((w, d), dtype), threads)
        return out

    found, A = alike_on_any_threads(product), A.astype(float)
    assert (abs(found - x @ A.T @ A) <= 16 * np.finfo(dtype).eps * (abs(x) @ abs(A.T) @ abs(A))).all()


@each_width
@seeded
@given(SIDES, SIDES.filter(lambda side: side < 600), ENTRIES, FLOATS, LAYOUTS)
@example(300, 2048, "f4", "f4", "rows")
@example(270_000, 21, "f4", "f4", "columns")
@example(5000, 50, "u1", "f4", "rows")
@example(0, 3, "f4", "f4", "rows")
@example(3, 0, "f4", "f4", "rows")
def test_the_gram_matrix(kernels, n, d, entries, dtype, layout):
    A = data(n, d, entries, layout)

    def gram(threads):
        kernels.gram(A, None, dtype == "f4", out := unwritten((d, d)), threads)
        return out

    found = alike_on_any_threads(gram)
    np.testing.assert_array_equal(found, found.T)
    assert_product(found, A.T, A, "f8" if entries == "u1" else dtype)


@each_width
@seeded
@given(SIDES, st.integers(1, 70), FLOATS, LAYOUTS)
@example(5000, 50, "f4", "columns")
def test_a_gram_matrix_of_shifted_rows_loses_no_digits_to_the_shifts(kernels, n, d, dtype, layout):
    shifts = 1000.0 + np.arange(n)
    A = data(n, d, dtype, layout)
    A += shifts[:, None]

    def gram(threads):
        kernels.gram(A, shifts, dtype == "f4", out := unwritten((d, d)), threads)
        return out

    centred = A - shifts[:, None]
    assert_product(alike_on_any_threads(gram), centred.T, centred, dtype)


@each_width
@seeded
@given(st.integers(1, 17), st.sampled_from([128, 131, 1025, 5003]), SIDES, FLOATS, st.booleans())
def test_a_product_of_factors_that_both_lie_along_their_terms(kernels, w, terms, n, dtype, adds):
    a, B = data(w, terms, dtype, "padded"), data(n, terms, dtype).T

    def product(threads):
        kernels.matmul(a, B, out := np.zeros((w, n), dtype) if adds else unwritten((w, n), dtype), -1, adds, threads)
        return out

    assert_product(-alike_on_any_threads(product), a, B, dtype)


def growth_limits(dtype):
    epsilon = float(np.finfo(dtype).eps)
    return 3, epsilon, 100 * epsilon, 8, 16, 2, 4


@each_width
@seeded
@given(st.integers(1, 17), st.integers(0, 90), FLOATS, LAYOUTS, st.sampled_from([(0, 1), (0, 1000), (4, 1)]))
def test_a_basis_grows_by_what_a_block_has_outside_it(kernels, w, known, dtype, layout, case):
    n, (witnesses, inside) = 1153, case
    old = np.ascontiguousarray(np.linalg.qr(data(n, 90)).Q.T[:known], dtype)
    Z = data(n, w, dtype, layout)
    Z += inside * old.T @ data(known, w)

    def extend(threads):
        basis, coordinates = np.vstack([old, unwritten((w, n), dtype)]), unwritten((w, known + w))
        arguments = Z, max(known - w, 0), unwritten((witnesses, n), dtype), 0, growth_limits(dtype), coordinates
        assert kernels.extend_basis(basis, *arguments, threads)
        return np.hstack([basis, coordinates.T])

    basis, coordinates = np.split(alike_on_any_threads(extend), [n], axis=1)
    rounding = 32 * np.finfo(dtype).eps
    np.testing.assert_array_equal(basis[:known], old)
    np.testing.assert_allclose(basis @ basis.T, np.eye(known + w), atol=rounding)
    assert np.linalg.norm(basis.T @ coordinates - Z) <= rounding * np.linalg.norm(Z)


@each_width
@pytest.mark.parametrize("entry", [0, np.nan])
def test_a_block_with_nothing_outside_the_basis_is_given_back(kernels, entry):
    basis, Z = np.eye(3, 9), np.full((9, 1), float(entry))
    Z[0] = 1
    assert not kernels.extend_basis(basis, Z, 0, np.empty((0, 9)), 0, growth_limits("f8"), unwritten((1, 3)), 1)


@each_width
@seeded
@given(st.integers(1, 300), SIDES, SIDES, ENTRIES, FLOATS, LAYOUTS, SKETCHES)
@example(640, 2000, 1080, "u1", "f4", "rows", count_sketch)
@example(40, 1080, 5760, "f4", "f4", "columns", count_sketch)
@example(40, 5000, 300, "u1", "f4", "rows", ragged_sketch)
@example(2, 3, 270_000, "f4", "f4", "rows", count_sketch)
def test_a_sketch_and_the_rows_norms(kernels, m, n, d, entries, dtype, layout, drawn):
    (arrays, S), A = drawn(m, n, dtype), data(n, d, entries, layout)

    def sketch(threads):
        out, beside, alone = unwritten((m, d), dtype), unwritten(n), unwritten(n)
        kernels.sketch(arrays, A, out, beside, threads)
        kernels.squared_row_norms(A, dtype == "f4", alone, threads)
        np.testing.assert_allclose([beside, alone], [(A.astype(float) ** 2).sum(axis=1)] * 2, 64 * np.finfo(dtype).eps)
        return np.concatenate([out.ravel(), beside, alone])

    found = alike_on_any_threads(sketch)[: m * d].reshape(m, d)
    assert_product(found, S, A, dtype)
    kernels.sketch(arrays, A, without_norms := unwritten((m, d), dtype), None, 2)
    np.testing.assert_array_equal(without_norms, found)


@each_width
@seeded
@given(SIDES, SIDES, st.booleans(), st.booleans())
def test_sketching_a_list_of_entries(kernels, n, d, has_left, has_right):
    A = thinned(n, d, "f8")
    (left, L), (right, M) = (
        count_sketch(7, side, "f4") if has else (None, np.eye(side)) for side, has in ((n, has_left), (d, has_right))
    )
    rows, columns = (np.tile(places, 2) for places in A.nonzero())
    kernels.sketch_entries(left, right, rows, columns, A[rows, columns], out := np.ones((len(L), len(M))))
    np.testing.assert_allclose(out, 1 + 2 * L @ A @ M.T, atol=1e-9)


@each_width
@seeded
@given(SIDES, SIDES, st.integers(1, 150), FLOATS, INDICES, LAYOUTS)
@example(20_000, 100, 8, "f4", "i4", "columns")
@example(30, 90_000, 16, "f4", "i4", "columns")
def test_sparse_matrices(kernels, n, d, w, dtype, index_type, layout):
    A, X = thinned(n, d, dtype), data(d, w, dtype, layout)
    csr = csr_of(A, index_type)

    def product(threads):
        kernels.sparse_times(csr, X, out := unwritten((n, w), dtype), threads)
        return out

    assert_product(alike_on_any_threads(product), A, X, dtype)
    for arrays, S in (count_sketch(w, n, dtype), ragged_sketch(w, n, dtype)):
        kernels.sparse_sketch(arrays, csr, out := unwritten((w, d), dtype))
        assert_product(out, S, A, dtype)
    expected = csr_of(A.T, index_type)
    kernels.sparse_transpose(csr, *(transposed := [np.ones_like(part) for part in expected]))
    for found, wanted in zip(transposed, expected, strict=True):
        np.testing.assert_array_equal(found, wanted)


@each_width
@seeded
@given(st.integers(1, 300), st.sampled_from([0, 0.1]))
def test_cholesky_factors(kernels, n, shift):
    Z = data(2 * n, n) * np.geomspace(1, 1e-8, n)
    G, R, inverse = Z.T @ Z, unwritten((n, n)), unwritten((n, n))
    magnification = kernels.cholesky(G, shift, 1e-12, R, inverse)
    scales = G.diagonal() ** 0.5
    np.testing.assert_allclose(R / scales, np.linalg.cholesky(G + shift * np.diag(scales**2)).T / scales, atol=1e-12)
    np.testing.assert_allclose(R @ inverse, np.eye(n), atol=1e-12)
    assert magnification == pytest.approx((scales**2 @ inverse**2).max())
    for hopeless in (np.ones((n + 1, n + 1)), np.full((1, 1), np.nan), np.full((1, 1), np.inf), np.zeros((1, 1))):
        assert kernels.cholesky(hopeless, 0, 1e-12, np.empty_like(hopeless), np.empty_like(hopeless)) == np.inf


SPECTRA = {
    "flat": lambda n: np.linspace(1, 0.9, n),
    "steep": lambda n: 0.3 ** np.arange(n),
    "tied": lambda n: 1.0 + np.arange(n) % 3,
    "nearly tied": lambda n: 1 + 1e-15 * np.arange(n),
    "of low rank": lambda n: 1.0 * (np.arange(n) < 3),
    "zero": np.zeros,
}


@each_width
@settings(seeded, max_examples=60)
@given(
    st.integers(1, 300),
    WIDTHS,
    st.sampled_from(sorted(SPECTRA)),
    st.booleans(),
    FLOATS,
    st.sampled_from([1e-250, 1, 1e250]),
)
@example(2048, 50, "flat", True, "f4", 1)
@example(600, 256, "steep", True, "f8", 1)
def test_eigenpairs(kernels, n, count, spectrum, is_turned, dtype, scale):
    count, exact = min(count, n), SPECTRA[spectrum](n)
    G = np.diag(exact)
    for v in data(6, n) if is_turned else ():
        G -= 2 * np.outer(v, v @ G) / (v @ v)
        G -= 2 * np.outer(G @ v, v) / (v @ v)

    def solve(threads):
        values, vectors = unwritten((1, n)), unwritten((1, count, n))
        assert kernels.eigenpairs(scale * G[None], dtype == "f4", values, vectors, threads)
        return np.concatenate([values / scale, vectors[0]])

    values, *vectors = alike_on_any_threads(solve)
    V, rounding = np.array(vectors).T, 64 * np.finfo(dtype).eps * exact.max()
    np.testing.assert_allclose(values, np.sort(exact)[::-1], rtol=0, atol=rounding)
    np.testing.assert_allclose(V.T @ V, np.eye(count), atol=1e-14)
    np.testing.assert_allclose(G @ V, V * values[:count], rtol=0, atol=rounding)


@each_width
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("place", [(1, 1), (2, 0)])
def test_a_matrix_that_is_not_finite_has_no_eigenpairs(kernels, bad, place):
    G = np.stack([np.eye(3)] * 2)
    G[1][place] = G[1].T[place] = bad
    assert not kernels.eigenpairs(G, False, np.empty((2, 3)), np.empty((2, 3, 3)), 2)


@each_width
@seeded
@given(SIDES, SIDES, ENTRIES, FLOATS, st.sampled_from(["rows", "padded"]))
@example(9, 270_000, "u1", "f4", "rows")
def test_moments_and_centring(kernels, n, d, entries, dtype, layout):
    X, (gaps, shift, scales) = data(n, d, entries, layout), data(3, d)
    if entries[0] == "f":
        X[X > 1] = np.nan
    kernels.column_sums(X, shift, sums := unwritten((3, d)), 2)
    deviations = X - shift
    expected = (X == X).sum(axis=0), np.nansum(deviations, axis=0), np.nansum(deviations**2, axis=0)
    np.testing.assert_allclose(sums, expected, rtol=1e-12, atol=1e-6)
    kernels.centre(X, gaps, shift, scales, out := unwritten((n, d), dtype), 2)
    np.testing.assert_allclose(out, (np.where(X == X, X, gaps) - shift) * scales, rtol=2 * np.finfo(dtype).eps)


@each_width
@seeded
@given(st.integers(2, 60), WIDTHS, SIDES, SIDES, ENTRIES, LAYOUTS)
@example(60, 30, 5760, 1080, "u1", "rows")
@example(300, 150, 100, 100, "f4", "columns")
def test_the_captured_energy_and_its_slope(kernels, m, k, more_rows, more_columns, entries, layout):
    k, A = min(k, m - 1), data(9 * m + more_rows, 2 * m + more_columns, entries, layout)
    (positions, values, _), _ = count_sketch(m - 1, len(A), "f4")  # which leaves the last bin empty
    direction, precise, limits = data(1, len(A))[0], A.astype(float), (3, 1e-7, 1e-5, 8, 1e9)

    def captured(values):
        SA = ((np.unique(positions)[:, None] == positions) * values) @ precise
        return (np.linalg.svdvals(precise @ np.linalg.qr(SA.T).Q)[:k] ** 2).sum()

    slope = unwritten(len(A), "f4")
    found = kernels.captured_energy((positions, values, None), m, A, A, k, limits, slope)
    assert found == pytest.approx(captured(values), rel=1e-5)
    assert found == kernels.captured_energy((positions, values, None), m, A, A, k, limits, None)
    step = 1e-6 * direction
    assert slope @ direction == pytest.approx(
        (captured(values + step) - captured(values - step)) / 2e-6, abs=1e-4 * found
    )
    assert np.isnan(kernels.captured_energy((positions, values, None), m + 1, A * np.nan, A, k, limits, None))


@each_width
@seeded
@given(SIDES, WIDTHS, WIDTHS, st.integers(1, 64), st.integers(0, 64), ENTRIES, LAYOUTS)
def test_the_dense_model_advances(kernels, d, m, k, b, opened, entries, layout):
    A, factor = data(b, d, entries, layout), 1e-4 if entries[1] == "2" else 0.01
    images, basis, changes, state = (data(*shape, "f4") for shape in ((b, m), (m, d), (opened, k), (k + 64, d)))
    R = factor * A - images @ basis
    expected = np.vstack([state[:k] - changes.T @ state[k : k + opened], R])
    kernels.advance_dense_rows(A, factor, images, basis, changes, state, out := unwritten((b, k + b), "f4"))
    np.testing.assert_allclose(state[: k + b], expected, atol=1e-4)
    np.testing.assert_allclose(out, R @ expected.T, atol=1e-5 * abs(out).max())


@each_width
@seeded
@given(st.integers(1, 24), st.integers(1, 24))
@example(130, 60)
def test_greedy_scores_are_the_losses_of_their_candidates(kernels, m, rank):
    rank = min(rank, m)
    A, B = data(m + 9, m + 5), data(m + 2, m + 5)

    def captured(rows):
        return (np.linalg.svdvals(A @ np.linalg.qr(rows.T).Q)[:rank] ** 2).sum()

    grams = np.array([[B @ B.T, B @ A.T @ A @ B.T]])
    kernels.score_rows(
        grams, np.ones((1, m)), np.array([[m + 1, -1]]), rank, 1e-13, out := unwritten((1, 2, 2 * m + 1)), 2
    )
    best = captured(B[[*range(m), m + 1]])
    tried = np.arange(2 * m)[:: 1 + m // 8]
    lost = [best - captured(B[:m] + np.outer(np.arange(m) == c % m, (-1) ** (c // m) * B[-1])) for c in tried]
    np.testing.assert_allclose(out[0, 0, [*tried, -1]], [*lost, best], atol=1e-7 * best)
    assert not out[0, 1].any()


@each_width
@seeded
@given(st.integers(1, 4), WIDTHS, WIDTHS, st.integers(1, 64), SKETCHES)
def test_moves_lower_the_quadratic_model_by_the_changes_that_they_report(kernels, count, k, m, b, drawn):
    P, R, E = (data(count * rows, d, "f4").reshape(count, rows, d) for rows, d in ((k, m), (b, 90), (k, 90)))
    (positions, values, sources), before = drawn(m, b, "f4")
    sources = np.arange(b) if sources is None else sources
    starts = np.searchsorted(sources, np.arange(b + 1))
    products, changes = np.concatenate([R @ E.mT, R @ R.mT], axis=2), unwritten((count, b, k), "f4")
    kernels.move_rows(P, P.mT @ P, products, np.arange(b)[::-1].copy(), starts, positions, values, 0, 5, changes)
    after = np.zeros((m, b))
    after[positions, sources] = values  # two entries in one place would lose one
    np.testing.assert_allclose(changes.mT, P @ (after - before), atol=1e-4)
    assert np.linalg.norm(changes.mT @ R - E) < np.linalg.norm(E)


@each_width
@seeded
@given(st.integers(64, 200), st.integers(100, 3000), WIDTHS, WIDTHS, st.integers(1, 64), INDICES)
def test_the_sparse_model_opens_and_closes_rows(kernels, n, d, m, k, b, index_type):
    A, E, F, changes = thinned(n, d, "f4"), data(d, k, "f4"), data(m, k, "f4"), data(9, k, "f4")
    images = A @ np.float32(np.linalg.qr(data(d, m)).Q)
    closed, opened = slice(3, 12), slice(n - b, n)
    expected_E, expected_F = E - A[closed].T @ changes, F - images[closed].T @ changes
    kernels.advance_sparse_rows(
        csr_of(A, index_type), images, E, F, 3, changes, n - b, out := unwritten((b, k + b), "f4")
    )
    A, images = A[opened], images[opened]
    np.testing.assert_allclose(np.vstack([E, F]), np.vstack([expected_E, expected_F]), atol=1e-4)
    np.testing.assert_allclose(out, np.hstack([A @ E - images @ F, A @ A.T - images @ images.T]), atol=1e-2)


@each_width
@seeded
@given(SIDES, WIDTHS, WIDTHS, FLOATS)
@example(5760, 32, 300, "f4")
def test_kmeans_ends_with_each_point_at_its_nearest_mean(kernels, n, w, clusters, dtype):
    points, labels = data(n, w, dtype, "padded"), np.full(n, -1)
    kernels.kmeans(points, np.random.default_rng(0).random((clusters, 3)), np.zeros(n, dtype), 0, labels)
    assert set(labels) == set(range(min(n, clusters)))
    means = np.array([points[labels == j].mean(axis=0, dtype=float) for j in range(labels.max() + 1)])
    distances = (means**2).sum(axis=1) - 2 * points @ means.T
    assert (distances[np.arange(n), labels] <= distances.min(axis=1) + 1e-4).all()


ONES, INTEGERS = np.ones((4, 4)), np.arange(4)
READ_ONLY = np.broadcast_to(ONES, (4, 4))
CSR = csr_of(ONES)
REFUSED = {
    "a type": (ValueError, lambda k, out: k.matmul(np.float32(ONES), ONES, out, 1, False, 1)),
    "a data type": (ValueError, lambda k, out: k.gram(np.int64(ONES), None, False, out, 1)),
    "a shape": (ValueError, lambda k, out: k.matmul(ONES, ONES[:3], out, 1, False, 1)),
    "dimensions": (ValueError, lambda k, out: k.gram(ONES[0], None, False, out, 1)),
    "strides": (ValueError, lambda k, out: k.gram(np.ones((8, 8))[::2, ::2], None, False, out, 1)),
    "the result's strides": (ValueError, lambda k, out: k.gram(ONES, None, False, out.T, 1)),
    "alignment": (
        ValueError,
        lambda k, out: k.gram(np.ones(129, "u1")[1:].view("f8").reshape(4, 4), None, False, out, 1),
    ),
    "a read-only result": (TypeError, lambda k, out: k.gram(ONES, None, False, READ_ONLY, 1)),
    "no threads": (ValueError, lambda k, out: k.gram(ONES, None, False, out, 0)),
    "a position": (IndexError, lambda k, out: k.sketch((INTEGERS + 1, ONES[0], None), ONES, out, None, 1)),
    "a source": (IndexError, lambda k, out: k.sketch((INTEGERS, ONES[0], INTEGERS + 1), ONES, out, None, 1)),
    "sources": (ValueError, lambda k, out: k.sketch((INTEGERS, ONES[0], INTEGERS[::-1].copy()), ONES, out, None, 1)),
    "a place": (IndexError, lambda k, out: k.sketch_entries(None, None, INTEGERS - 1, INTEGERS, ONES[0], out)),
    "a column": (IndexError, lambda k, out: k.sparse_times((CSR[0], CSR[1] + 1, CSR[2]), ONES, out, 2)),
    "starts": (ValueError, lambda k, out: k.sparse_times((CSR[0] + 1, *CSR[1:]), ONES, out, 1)),
}


@each_width
@pytest.mark.parametrize("fault", REFUSED)
def test_the_bindings_refuse(kernels, fault):
    error, call = REFUSED[fault]
    with pytest.raises(error):
        call(kernels, np.empty((4, 4)))


@each_width
def test_an_error_in_another_thread_reaches_the_caller(kernels):
    starts, columns, values = csr_of(np.ones((3000, 100)))
    columns[::1000] = 100
    with pytest.raises(IndexError):
        kernels.sparse_times((starts, columns, values), np.ones((100, 8)), np.empty((3000, 8)), 3)


def test_threads_are_used_while_they_gain_left_while_they_stall_and_tried_again():
    watch, now = _lsketch_native.LoadWatch(), 0.0

    def share_threaded(cost, calls):
        nonlocal now
        threaded = []
        for _ in range(calls):
            threaded.append(watch.allows_threads(now))
            now += cost if threaded[-1] else 0.002
            if threaded[-1]:
                watch.account(0.002 - cost, now)
        return np.mean(threaded[-500:])

    assert share_threaded(0.001, 600) == 1
    assert share_threaded(0.008, 1000) < 0.02
    assert share_threaded(0.001, 3000) == 1
