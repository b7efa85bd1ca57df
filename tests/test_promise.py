"""The promised accuracy on matrices that mislead iterative solvers, and the warnings where it cannot be kept."""

import copy
import re

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

import lsketch
from lsketch import AccuracyWarning, LsketchError, LsketchWarning, Stream
from tests.dense_answers import decaying, rebuilt, related
from tests.random_models import random_model
from tests.ways import Accurate, Streamed, levels, two_level_model

pytestmark = pytest.mark.filterwarnings("error::lsketch.AccuracyWarning")

SCENE = (900, 240)
BOTH_LEVELS = pytest.mark.parametrize("forced", [False, True], ids=["one level", "two levels"])


def score(A, factors):
    """The relative excess, and the largest relative error of a singular value."""
    A, s = np.float64(A), np.float64(factors[1])
    exact = np.linalg.svd(A, compute_uv=False)
    excess = np.linalg.norm(A - rebuilt(factors)) ** 2 / np.square(exact[len(s) :]).sum() - 1
    return excess, np.abs(s / exact[: len(s)] - 1).max()


def assert_kept(A, factors, accuracy=0.01):
    excess, value_error = score(A, factors)
    assert excess <= accuracy
    assert value_error <= 3 * accuracy


def mixture(rng, n, d, rank=40, decay=0.9):
    return (rng.standard_normal((n, rank)) * decay ** np.arange(rank)) @ rng.standard_normal((rank, d))


def scene(rng):
    """Smooth, with singular values 100 · 0.85^i, under light noise."""
    U, V = (np.linalg.qr(gaussian_filter1d(rng.standard_normal((side, 40)), 3, axis=0)).Q for side in SCENE)
    return np.float32((U * 100 * 0.85 ** np.arange(40)) @ V.T + 0.02 * rng.standard_normal(SCENE))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@BOTH_LEVELS
def test_an_object_with_more_directions_than_probes_enters_an_empty_region(rng, forced):
    stream, A = Stream(rank=12), np.zeros((400, 300), np.float32)
    A[:130, :100] = mixture(rng, 130, 100)
    with levels(forced):
        stream.svd(A)
        A[-100:, -75:] = 0.7 * mixture(rng, 100, 75, rank=12, decay=1)
        assert_kept(A, stream.svd(A))


@BOTH_LEVELS
def test_a_window_jumps_to_where_the_last_basis_sees_nothing(rng, forced):
    stream = Stream(rank=12)
    for row, column in rng.integers((320, 240), size=(12, 2)):
        A = np.zeros((400, 300), np.float32)
        A[row : row + 80, column : column + 60] = mixture(rng, 80, 60)
        with levels(forced):
            assert_kept(A, stream.svd(A))


@BOTH_LEVELS
@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("rank", "directions"), [(5, 10), (5, 16), (10, 20), (10, 24)])
def test_a_scene_of_few_directions_lies_in_the_null_space_of_the_last(rng, rank, directions, dtype, noise, forced):
    before, A = np.zeros((2, 600, 120), dtype)
    before[:, :50] = rng.standard_normal((600, 50))
    A[:, 50:] = mixture(rng, 600, 70, directions, decay=1) + noise * rng.standard_normal((600, 70))
    stream = Stream(rank=rank)
    with levels(forced):
        stream.svd(before)
        assert_kept(A, stream.svd(A))


@pytest.mark.parametrize("strength", [2, 3, 5, 7, 10, 14])
@pytest.mark.parametrize("side", [500, 3000, 20_000])
def test_one_new_direction_overtakes_the_last_over_a_wide_floor(rng, side, strength):
    values = np.float32([3 * strength, strength, *rng.uniform(0.9, 1, side - 2)])
    stream = Stream(rank=2)
    stream.svd(scipy.sparse.diags_array(values))
    values[side // 2] = 1.1 * strength
    np.testing.assert_allclose(stream.svd(scipy.sparse.diags_array(values))[1], np.sort(values)[:-3:-1], rtol=0.03)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-4])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [1, 5])
def test_part_of_each_direction_goes_dark(rng, rank, dtype, accuracy):
    left, *right = (np.linalg.qr(rng.standard_normal((200, 200))).Q for _ in range(3))
    values = np.r_[np.linspace(2, 1, rank + 3), np.full(197 - rank, 0.7)]
    A = (left * values @ np.vstack(right).T).astype(dtype)
    stream = Stream(rank=rank, accuracy=accuracy)
    stream.svd([A] * 4)
    A[:, 200:] = 0
    assert_kept(A, stream.svd(A), accuracy)


@pytest.mark.parametrize("accuracy", [0.1, 0.3, 1])
@pytest.mark.parametrize("value", [1.25, 2, 2.6])
def test_many_new_directions_do_not_add_up_under_a_loose_accuracy(value, accuracy):
    values = np.r_[np.zeros(30), np.ones(30), np.full(30, 0.3), np.full(60, 0.1)]
    stream = Stream(rank=30, accuracy=accuracy)
    stream.svd(np.diag(values))
    values[:30] = value
    assert_kept(np.diag(values), stream.svd(np.diag(values)), accuracy)


def turned(degrees):
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cosine, sine], [-sine, cosine]])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("degrees", "weaker", "floor", "side"), [(58, 0.3, 0.1, 5000), (65, 0.25, 0.08, 10_000), (36, 0.57, 0.08, 10_000)]
)
def test_the_top_direction_turns_towards_a_weaker_one_over_a_wide_floor(degrees, weaker, floor, side, seed):
    rest = scipy.sparse.diags_array(np.r_[np.full(30, 0.2), np.full(side, floor)])
    stream = Stream(rank=1, seed=seed)
    for top in (np.diag([1, 0]), np.diag([1, 0]), np.diag([1, weaker]) @ turned(degrees)):
        s = stream.svd(scipy.sparse.block_diag([top, rest], "csr", np.float32))[1]
    np.testing.assert_allclose(s, 1, rtol=0.03)


@pytest.mark.parametrize(("degrees", "weaker", "accuracy"), [(35, 0.65, 0.01), (35, 0.45, 0.01), (20, 0.65, 0.001)])
def test_the_bins_keep_a_mix_of_the_top_direction_and_a_weaker_one(degrees, weaker, accuracy):
    n, d = 3072, 768
    waves = np.zeros((n, d), np.float32)
    waves[[0, -1], :2] = turned(degrees).T * [1, weaker]  # the bins keep the slowest wave and cancel the quickest
    waves[np.arange(1, 39), np.arange(2, 40)] = 0.4
    waves[np.arange(d - 40) + n // 2, np.arange(40, d)] = 0.25
    A = scipy.fft.idct(waves, axis=0, norm="ortho")
    values = [lsketch.svd(A, 1, accuracy=accuracy, seed=seed)[1] for seed in range(3)]
    np.testing.assert_allclose(values, 1, rtol=3 * accuracy)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-4])
def test_values_that_are_mere_rounding_are_not_waited_for(rng, accuracy):
    stream = Stream(rank=20, accuracy=accuracy)
    for directions in (1, 2, 10):
        A = mixture(rng, 83, 602, directions)
        np.testing.assert_allclose(rebuilt(stream.svd(A)), A, atol=1e-12)
        assert stream.passes < 10


@BOTH_LEVELS
def test_one_row_lights_up_while_the_scene_dims(rng, forced):
    stream, before = Stream(rank=10), scene(rng)
    with levels(forced):
        stream.svd([before] * 5)
        for row in rng.integers(SCENE[0], size=8):
            A = 0.8 * before
            A[row] += 30 * rng.standard_normal(SCENE[1]) / SCENE[1] ** 0.5
            assert_kept(A, copy.deepcopy(stream).svd(A))


@BOTH_LEVELS
def test_one_signal_in_noise_gets_its_singular_value(rng, forced):
    A = np.float32(95 * decaying(rng, *SCENE, rank=1) + rng.standard_normal(SCENE))
    with levels(forced):
        assert_kept(A, Stream(rank=5).svd(A))


@BOTH_LEVELS
def test_strong_directions_over_noise_are_converged_from_an_unrelated_start(forced):
    stream = Stream(rank=4)
    for A in np.float32(related(12, 401, 203)):
        with levels(forced):
            assert_kept(A, stream.svd(A))


def test_a_slow_decay_gets_a_fine_accuracy(rng):
    U, V = (np.linalg.qr(rng.standard_normal((side, 251))).Q for side in (1000, 500))
    A = (U * np.arange(500, 249, -1)) @ V.T
    assert_kept(A, Stream(rank=50, accuracy=1e-4).svd(A), 1e-4)


@pytest.fixture(scope="module")
def hot_pixels():
    """A model of a quiet scene, that scene, and copies of it with one hot pixel each."""
    rng = np.random.default_rng(0)
    quiet = scene(rng)
    past = np.float32(quiet + 0.02 * rng.standard_normal((8, *SCENE)))
    model = lsketch.fit(past, rank=10, search="pooled", refine=False, epochs=1, sides="left", coarse_size=72)
    hot = np.stack([quiet] * 6)
    hot[range(6), *rng.integers(SCENE, size=(6, 2)).T] += 35
    return model, quiet, hot


@BOTH_LEVELS
@pytest.mark.parametrize("solver", ["sketch", "two_level"])
def test_a_model_with_an_accuracy_finds_a_hot_pixel(hot_pixels, solver, forced):
    model, _, hot = hot_pixels
    for A in hot:
        with levels(forced):
            assert_kept(A, model.svd(A, solver=solver, accuracy=0.01))


def test_a_model_finds_a_hot_pixel_by_default(hot_pixels):
    model, quiet, hot = hot_pixels
    for A in (quiet, *hot):
        assert_kept(A, model.svd(A))


@pytest.mark.parametrize("offset", [1e4, 1e5])
def test_a_model_is_right_in_float32_on_a_large_offset(rng, offset):
    base = mixture(rng, 300, 200, 60)
    *past, A = (np.float32((base + 0.05 * mixture(rng, 300, 200, 60)) / base.std() + offset) for _ in range(9))
    model = lsketch.fit(past, rank=10, epochs=1, search="cluster", sides="left")
    assert_kept(A, model.svd(A), 0.03)
    assert_kept(A, model.svd(A, accuracy=0.01))


def reached(caught):
    (warning,) = caught
    return float(re.search(r"accuracy of about (\S+),", str(warning.message))[1])


def checked_solvers(shape, accuracy):
    model = two_level_model(shape)
    return Stream(rank=model.rank, accuracy=accuracy).svd, lambda A: model.svd(A, accuracy=accuracy)


@pytest.mark.parametrize("shape", [(48, 30), (401, 203)], ids=["exact", "iterated"])
def test_an_accuracy_that_rounding_forbids_gets_a_warning_with_what_was_reached(shape):
    A = np.float32(1e5 + related(1, *shape)[0])
    for solve in checked_solvers(shape, 1e-6):
        with pytest.warns(AccuracyWarning, match="not 1e-06, because of rounding.*in double precision") as caught:
            factors = solve(A)
        assert 1e-6 < score(A, factors)[0] <= 3 * reached(caught)
    for solve in checked_solvers(shape, 1e-6):
        assert_kept(A, solve(np.float64(A)), 1e-6)


@pytest.mark.usefixtures("by_lanczos")
def test_the_limit_on_passes_gets_a_warning_with_what_was_reached(rng, monkeypatch):
    monkeypatch.setattr("lsketch.linalg.lanczos.MAX_PASSES", 4)
    A = rng.standard_normal((401, 203))
    for solve in checked_solvers(A.shape, 1e-6):
        with pytest.warns(AccuracyWarning, match="not 1e-06, in 4 passes") as caught:
            factors = solve(A)
        assert score(A, factors)[0] > 1e-6
        assert_kept(A, factors, reached(caught))


def test_a_stack_gets_one_warning_that_counts_its_shortfalls():
    stack = np.float32(related(3) + np.reshape([0, 1e5, 1e5], (3, 1, 1)))
    for solve in checked_solvers(stack.shape[1:], 1e-6):
        with pytest.warns(AccuracyWarning, match="^Matrix 1 .* 1 more") as caught:
            solve(stack)
        assert len(caught) == 1


def test_a_model_with_an_accuracy_keeps_no_state():
    model, (A, other) = two_level_model((401, 203)), related(2, 401, 203)
    first = model.svd(A, accuracy=0.01)
    model.svd(other, accuracy=0.01)
    np.testing.assert_equal(model.svd(A, accuracy=0.01), first)


@pytest.mark.parametrize("options", [{"accuracy": 0}, {"accuracy": True}, {"passes": 1}, {"guard": "mixed"}], ids=str)
def test_an_accuracy_that_cannot_apply_is_an_error_that_names_the_option(options):
    with pytest.raises(LsketchError, match=next(iter(options))):
        two_level_model((48, 30)).svd(related()[0], **{"accuracy": 0.01, **options})


@pytest.mark.parametrize("way", [Accurate("sketch"), Streamed(forced=False)], ids=str)
@pytest.mark.filterwarnings("error::lsketch.LsketchWarning")
def test_a_result_that_is_detached_from_a_gradient_says_how_to_get_one(way):
    A = torch.from_numpy(related()[0]).requires_grad_()
    with pytest.warns(LsketchWarning, match=re.escape("lsketch.svd(A, rank) is differentiable")):
        U, s, Vt = way.svd(A.shape, A)
    assert not s.requires_grad
    lsketch.svd(A, len(s))[1].sum().backward()
    torch.testing.assert_close(A.grad, U @ Vt, atol=0.01, rtol=0)
    way.svd(A.shape, A.detach())
    with torch.no_grad():
        way.svd(A.shape, A)


def test_a_models_fixed_passes_warn_once_of_a_gradient_in_a_list():
    stack = [torch.from_numpy(A).requires_grad_(at > 0) for at, A in enumerate(related(3))]
    with pytest.warns(LsketchWarning, match="requires a gradient") as caught:
        two_level_model((48, 30)).svd(stack)
    assert [warning.filename for warning in caught] == [__file__]


def patchy(rng, shape):
    """Patches of any place, rank and strength under noise, perhaps thinned out, perhaps on an offset."""
    A = rng.choice([1e-3, 0.03, 1]) * rng.standard_normal(shape)
    for _ in range(rng.integers(4)):
        top, left = rng.integers(np.subtract(shape, 1))
        patch = A[top : top + rng.integers(1, shape[0]), left : left + rng.integers(1, shape[1])]
        patch += 10 ** rng.uniform(-1, 1) * mixture(rng, *patch.shape, rng.integers(1, 30), rng.uniform(0.6, 1))
    return A * (rng.random(shape) < rng.choice([0.1, 1, 1])) + rng.choice([0, 0, 10])


@given(
    seed=st.integers(0, 9999),
    shape=st.sampled_from([(400, 120), (120, 400), (130, 60)]),
    rank=st.integers(1, 16),
    accuracy=st.sampled_from([1e-3, 1e-2]),
    dtype=st.sampled_from([np.float32, np.float64]),
    form=st.sampled_from([np.asarray, np.asfortranarray, scipy.sparse.csr_array]),
    forced=st.booleans(),
)
def test_the_promise_holds_on_any_sequence_of_patchy_matrices(seed, shape, rank, accuracy, dtype, form, forced):
    rng, stream = np.random.default_rng(seed), Stream(rank=rank, accuracy=accuracy)
    model = random_model(shape, rank, 2 * rank, seed)
    for A in (patchy(rng, shape).astype(dtype) for _ in range(3)):
        with levels(forced):
            assert_kept(A, stream.svd(form(A)), accuracy)
            assert_kept(A, model.svd(form(A), accuracy=accuracy), accuracy)
