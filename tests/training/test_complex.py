"""Sketches are learned from real and imaginary parts, and judged on the complex matrices."""

import numpy as np
import pytest
import scipy.sparse

import lsketch
from lsketch.data.stand_ins import parts_side_by_side
from lsketch.evaluation.payback import RandomizedSVD, WarmStart
from lsketch.operators.convert import as_matrix
from tests.commands import run, train, train_args
from tests.dense_answers import related

REAL = related()
STACK = REAL * np.exp(1j * np.arange(REAL.shape[2])) + 0.3j * REAL[::-1, ::-1]
SMALL = {"rank": 3, "epochs": 1, "coarse_size": 12}
FORMS = {
    "dense": lambda stack: np.complex64(stack),
    "square": lambda stack: stack[:, : stack.shape[2]],
    "offset": lambda stack: np.complex64(stack + 3000 * (1 + 2j) * np.exp(0.1j * np.arange(stack.shape[2]))),
    "sparse": scipy.sparse.coo_array,
    "partly real": lambda stack: [A if at % 2 else A.real for at, A in enumerate(stack)],
}


def error(model, A, **options):
    dense = np.complex128(A.toarray() if scipy.sparse.issparse(A) else A)
    U, s, Vt = model.svd(A, **options)
    exact = np.linalg.svd(dense, compute_uv=False)
    return 100 * (np.linalg.norm(dense - (np.complex128(U) * s) @ Vt) - np.linalg.norm(exact[len(s) :])) / exact[0]


@pytest.mark.parametrize("form", FORMS)
def test_the_validation_errors_are_those_of_the_complex_matrices(form):
    data = lsketch.MemoryData(FORMS[form](STACK))
    model = lsketch.fit(FORMS[form](STACK), **SMALL)
    for solver, key in (("sketch", "validation"), ("two_level", "two_level_validation")):
        expected = np.mean(
            [error(model, data.collection[at] + 0j * data.collection[at], solver=solver) for at in data.validation]
        )
        assert model.info[key]["mean"] == pytest.approx(expected, rel=0.05, abs=1e-4)


def test_the_stand_in_holds_both_parts_of_either_side():
    for A in (as_matrix(STACK[0]), as_matrix(scipy.sparse.csr_array(STACK[0]))):
        for side, expected in ((A, STACK[0]), (A.T, STACK[0].conj().T)):
            parts = parts_side_by_side(side).gram().numpy()
            paired = np.ascontiguousarray(expected).view(float)
            np.testing.assert_allclose(parts, paired.T @ paired, atol=1e-9)


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_the_peers_are_exact_at_full_width(form):
    example = lsketch.MemoryData(FORMS[form](STACK)).examples[0]
    for peer in (RandomizedSVD(3, min(STACK.shape[1:]), 1), WarmStart(3, min(STACK.shape[1:]))):
        U, s, Vt = peer(example)
        residual = example.matrix.rows(slice(None), s.dtype) - (U * s).to(Vt.dtype) @ Vt
        assert float(residual.norm() ** 2) == pytest.approx(example.optimum(3).residual, rel=1e-3)


def test_train_reports_complex_errors(tmp_path, capsys):
    options = [
        "--data.split",
        "ordered",
        "--baselines",
        "[dense_pca]",
        "--trainer.max_epochs",
        1,
        "--data.band_axis",
        0,
    ]
    np.save(tmp_path / "a.npy", STACK)
    record = train(tmp_path / "a.npy", tmp_path / "a", *options, config="hyper_lra")
    model = lsketch.load(tmp_path / "a" / "best.ckpt")
    tests = record["data"]["counts"]["test"]
    expected = np.mean([error(model, A, solver="sketch") for A in STACK[-tests:]])
    assert record["methods"]["learned"]["error"] == pytest.approx(expected, rel=1e-3)

    kmeans = train_args(tmp_path / "a.npy", tmp_path / "b", *options, "--task", "kmeans", config="hyper_lra")
    assert run("train", *kmeans) != 0
    assert "are complex" in capsys.readouterr().err
    assert not (tmp_path / "b").exists()
