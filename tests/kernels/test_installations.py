"""lsketch on other machines than this one: with no LLVM, with only AVX2, and with nowhere to write."""

import os

import pytest

from tests.commands import python

SCRIPT = """
import sys
if sys.argv[1] == "no LLVM":
    sys.modules["llvmlite"] = sys.modules["numba"] = None
import numpy as np, scipy.sparse, lsketch
from lsketch.kernels import AVAILABLE, processor
rng = np.random.default_rng(0)
frames = np.cumsum(rng.standard_normal((4, 8400, 12)), axis=1) @ rng.standard_normal((12, 260))
frames = np.uint8(120 + 100 * frames / abs(frames).max())
A = frames[0]
exact = np.linalg.svd(A, compute_uv=False)[:5]
for form in (A, np.float32(A), np.ascontiguousarray(A.T, float), np.complex64(1j * A), scipy.sparse.csr_array(A)):
    np.testing.assert_allclose(lsketch.svd(form, 5)[1], exact, rtol=0.03)
np.testing.assert_allclose(lsketch.PCA(5, center=False).fit(A.T).singular_values_, exact, rtol=0.03)
small = frames[:, ::24]
model = lsketch.fit(small, rank=5, epochs=1, sides="left", refine=False)
exact = np.linalg.svd(small, compute_uv=False)[:, :5]
for options in ({}, {"solver": "sketch"}, {"passes": 1}):
    np.testing.assert_allclose(model.svd(small, **options)[1], exact, rtol=0.1)
tiles = small[:, :, :100]
np.testing.assert_allclose(lsketch.svd(tiles, 5)[1], np.linalg.svd(tiles, compute_uv=False)[:, :5], rtol=1e-5)
assert len(set(model.kmeans(small[0])[0])) == 5
print(AVAILABLE, processor.VECTOR_BYTES)
"""


@pytest.mark.parametrize(("machine", "expected"), [("no LLVM", "False 32\n"), ("AVX2", "True 32\n")])
def test_every_call_is_right_and_nothing_is_cached_on_disk(machine, expected, tmp_path):
    home = {name: str(tmp_path) for name in ("HOME", "XDG_CACHE_HOME", "LSKETCH_CACHE")}
    variables = {**os.environ, **home, "ATEN_CPU_CAPABILITY": "avx2" if machine == "AVX2" else "default"}
    assert python("-c", SCRIPT, machine, env=variables).stdout == expected
    assert [path.name for path in tmp_path.rglob("*") if path.is_file() and "matplotlib" not in path.parts] == []
