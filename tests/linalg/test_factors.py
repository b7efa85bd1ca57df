import numpy as np
import pytest
import torch

from lsketch.linalg.factors import truncate


@pytest.mark.parametrize("spread", [1e1, 3e3, 1e6])
@pytest.mark.parametrize("cancelling", [False, True])
def test_float32_vectors_are_orthonormal_whether_or_not_their_terms_cancel(spread, cancelling):
    rng = np.random.default_rng(0)
    U, rotation = (np.linalg.qr(rng.standard_normal((n, 20))).Q for n in (4000, 20))
    Y = (U * np.geomspace(spread, 1, 20)) @ (rotation if cancelling else np.eye(20))
    Y = torch.from_numpy(Y).float()
    U, s, _ = truncate(Y, torch.eye(20, dtype=torch.float64), 18, torch.float32)
    np.testing.assert_allclose(U.double().T @ U.double(), np.eye(18), atol=2e-6)
    np.testing.assert_allclose(s, np.linalg.svd(Y.double().numpy(), compute_uv=False)[:18], rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-24, 1e-20, 1e-9, 1, 1e17, 1e22])
@pytest.mark.parametrize("rows", [4000, 4096, 200_000, 300_001])
def test_nearly_orthogonal_columns_keep_full_precision_at_any_scale(scale, rows):
    rng = np.random.default_rng(0)
    Y = rng.standard_normal((rows, 20)) * np.geomspace(1, 1e-3, 20)
    Y[:, 0] = 1.1  # equal terms round the same way
    Y = torch.from_numpy(scale * Y).float()
    U, s, _ = truncate(Y, torch.eye(20, dtype=torch.float64), 18, torch.float32)
    np.testing.assert_allclose(U.double().T @ U.double(), np.eye(18), atol=1e-5)
    np.testing.assert_allclose(s, np.linalg.svd(Y.double().numpy(), compute_uv=False)[:18], rtol=5e-6)
