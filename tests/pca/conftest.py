import pytest


@pytest.fixture(params=["lapack", "gram", "iteration", "bins"])
def route(request, monkeypatch):
    """Each of `fit`'s routes, on data of a test's size and in several blocks."""
    monkeypatch.setattr("lsketch.pca.samples._BLOCK_ENTRIES", 0)
    monkeypatch.setattr("lsketch.pca.samples._VIEW_ENTRIES", 0)
    if request.param != "lapack":
        monkeypatch.setattr("lsketch.pca.fitting._SMALL_WORK", 0)
        monkeypatch.setattr("lsketch.pca.fitting._has_few_features", lambda *_: request.param == "gram")
    if request.param == "bins":
        monkeypatch.setattr("lsketch.pca.bins._LEAST_FEATURES_PER_BIN", 3)
        monkeypatch.setattr("lsketch.pca.bins._LEAST_BINS_PER_RANK", 8)
    return request.param
