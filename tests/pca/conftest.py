from contextlib import contextmanager
from unittest import mock

import pytest


@pytest.fixture(params=["exact", "iteration", "bins"])
def route(request, monkeypatch):
    """Each of `fit`'s routes, on data of a test's size and in several blocks."""
    monkeypatch.setattr("lsketch.pca.samples._BLOCK_ENTRIES", 0)
    monkeypatch.setattr("lsketch.pca.samples._VIEW_ENTRIES", 0)
    is_exact = request.param == "exact"
    monkeypatch.setattr(
        "lsketch.solvers.routes.most_lanczos_rank", lambda A, *_, **__: 0 if is_exact else min(A.shape) // 2
    )
    if request.param == "bins":
        monkeypatch.setattr("lsketch.pca.fitting._LEAST_FEATURES_PER_BIN", 3)
        monkeypatch.setattr("lsketch.pca.fitting._LEAST_BINS_PER_RANK", 8)
    return request.param


@pytest.fixture(scope="session")
def small_limits():
    """A context in which more than 8 features are many, and a summary of them holds at most `rows` rows."""

    @contextmanager
    def limits(rows=4096):
        small = {"MOST_EXACT_FEATURES": 8, "_MOST_GRAM_SIDE": 17, "_MOST_ROWS": rows}
        with (
            mock.patch.multiple("lsketch.pca.summary", **small),
            mock.patch("lsketch.pca.fitted.MOST_EXACT_FEATURES", 8),
        ):
            yield

    return limits
