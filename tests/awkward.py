"""Matrices that trouble other SVD tools."""

import numpy as np
import scipy.sparse
import torch

from tests.dense_answers import decaying, related


def low_rank_matrices(shape):
    """None has a rank above 4."""
    n, d = shape
    return {
        "zero": np.zeros(shape),
        "constant": np.full(shape, 3.0),
        "duplicate rows": related(1, n, d)[0][np.arange(n) % 3],
        "rank 2": decaying(np.random.default_rng(0), n, d, rank=2),
        "steep spectrum": decaying(np.random.default_rng(1), n, d, rank=4, decay=0.01),
        "repeated singular values": decaying(np.random.default_rng(2), n, d, rank=4, decay=1),
        "one entry": np.eye(n, 1) @ np.eye(1, d),
    }


def read_only(A):
    A = A.copy()
    A.flags.writeable = False
    return A


def forms(shape):
    """Types and layouts, each with the type of its answer."""
    whole = np.round(related(1, *shape)[0] * 8 + 100).clip(0, 255)  # exact in every type below
    return {
        "uint8 by columns": (np.asfortranarray(whole, np.uint8), np.float32),
        "float32 by columns": (np.asfortranarray(whole, np.float32), np.float32),
        "uint8": (whole.astype(np.uint8), np.float32),
        "int16": (whole.astype(np.int16), np.float32),
        "uint16": (whole.astype(np.uint16), np.float32),
        "uint16 by columns": (np.asfortranarray(whole, np.uint16), np.float32),
        "int64": (whole.astype(np.int64), np.float64),
        "bool": (whole > 100, np.float32),
        "half": (whole.astype(np.float16), np.float32),
        "transposed": (np.ascontiguousarray(whole.T).T, np.float64),
        "strided": (np.repeat(whole, 2, axis=1)[:, ::2], np.float64),
        "reversed": (whole[::-1, ::-1], np.float64),
        "big-endian": (whole.astype(">f4"), np.float32),
        "read-only": (read_only(whole), np.float64),
        "lists": (whole.tolist(), np.float64),
        "sparse int": (scipy.sparse.coo_matrix(whole.astype(np.int32)), np.float64),
        "torch uint16": (torch.from_numpy(whole.astype(np.uint16)), np.float32),
        "torch bfloat16": (torch.from_numpy(whole).bfloat16(), np.float32),
        "torch with grad": (torch.from_numpy(whole).requires_grad_(), np.float64),
    }


def plain(A):
    if isinstance(A, torch.Tensor):
        return A.detach().double().numpy().copy()
    return np.array(A.toarray() if scipy.sparse.issparse(A) else A, dtype=np.float64)
