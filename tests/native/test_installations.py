"""lsketch on other machines than this one: with no extension, with narrower vectors, and with nowhere to write."""

import os

import _lsketch_native
import pytest

from lsketch.errors import LsketchWarning
from lsketch.native.extension import load_kernels
from tests.commands import python

SCRIPT = """
import sys
if sys.argv[1] == "missing":
    sys.modules["_lsketch_native"] = None
import numpy as np, scipy.sparse, lsketch
rng = np.random.default_rng(0)
frames = np.cumsum(rng.standard_normal((4, 8400, 12)), axis=1) @ rng.standard_normal((12, 260))
frames = np.uint8(120 + 100 * frames / abs(frames).max())
A = frames[0]
exact = np.linalg.svd(A, compute_uv=False)[:5]
for form in (A, np.float32(A), np.ascontiguousarray(A.T, float), np.complex64(1j * A), scipy.sparse.csr_array(A)):
    np.testing.assert_allclose(lsketch.svd(form, 5)[1], exact, rtol=0.03)
np.testing.assert_allclose(lsketch.PCA(5, center=False).fit(A.T).singular_values_, exact, rtol=0.03)
small = frames[:, ::24]
model = lsketch.fit(small, rank=5, epochs=1, sides="left", refine=False, search="cluster")
exact = np.linalg.svd(small, compute_uv=False)[:, :5]
for options in ({}, {"solver": "sketch"}, {"passes": 1}):
    np.testing.assert_allclose(model.svd(small, **options)[1], exact, rtol=0.1)
tiles = small[:, :, :100]
np.testing.assert_allclose(lsketch.svd(tiles, 5)[1], np.linalg.svd(tiles, compute_uv=False)[:, :5], rtol=1e-5)
assert len(set(model.kmeans(small[0])[0])) == 5
assert "xarray" not in sys.modules
print(getattr(lsketch.native.kernels, "__name__", None))
"""


@pytest.mark.parametrize(("extension", "used"), [("missing", "None"), ("present", "_lsketch_native.portable")])
def test_every_call_is_right_and_nothing_is_cached_on_disk(extension, used, tmp_path):
    home = {name: str(tmp_path) for name in ("HOME", "XDG_CACHE_HOME", "LSKETCH_CACHE")}
    run = python("-c", SCRIPT, extension, env={**os.environ, **home, "LSKETCH_KERNELS": "portable"})
    assert run.stdout.strip() == used
    assert run.stderr.count("without its C++ kernels") == (extension == "missing")
    assert [path.name for path in tmp_path.rglob("*") if path.is_file() and "matplotlib" not in path.parts] == []


@pytest.mark.filterwarnings("error")
def test_the_environment_chooses_the_kernels(monkeypatch):
    quickest = next(iter(_lsketch_native.kernels.values()))
    for name, kernels in {"": quickest, "torch": None, **_lsketch_native.kernels}.items():
        monkeypatch.setenv("LSKETCH_KERNELS", name)
        assert load_kernels() is kernels
    monkeypatch.setenv("LSKETCH_KERNELS", "quick")
    with pytest.warns(LsketchWarning, match="LSKETCH_KERNELS is 'quick'.*portable or torch"):
        assert load_kernels() is quickest


def test_the_kernels_of_another_version_are_not_used(monkeypatch):
    monkeypatch.delenv("LSKETCH_KERNELS", raising=False)
    monkeypatch.setattr(_lsketch_native, "interface", 0)
    with pytest.warns(LsketchWarning, match="another version"):
        assert load_kernels() is None
