import h5py
import numpy as np

import lsketch
from tests.commands import results, run, train, train_args
from tests.tiny_files import drifting_matrices


def test_a_file_with_gaps_goes_through_every_command_with_the_stored_fill(refused, capsys, tmp_path, monkeypatch):
    stack = drifting_matrices()
    stack[:, :2, :2] = np.nan
    with h5py.File("field.h5", "w") as file:
        file["ocean/temp"] = stack
    assert "48 in 12 of the 12 matrices" in refused("train", *train_args("field.h5", "run", config="matrices_lra"))
    record = train("field.h5", "run", "--data.fill", "mean", "--baselines", "[]", config="matrices_lra")
    assert record["data"]["notes"] == ["Filled 48 missing entries in 12 matrices with each one's mean."]
    assert run("eval", "--checkpoint", "run/best.ckpt", "--run_dir", "eval") == 0
    assert results("eval")["methods"]["learned"]["error"] == record["methods"]["learned"]["error"]
    assert run("apply", "run/best.ckpt", "field.h5", "--out", "applied") == 0
    expected = lsketch.load("run/best.ckpt").svd(stack[0])[1]
    np.testing.assert_allclose(np.load("applied/00000-field-00000.npz")["s"], expected)

    monkeypatch.setenv("LSKETCH_CACHE", str(tmp_path / "cache"))
    assert "4 entries are missing" in refused("stream", "field.h5", "--rank", 3, "--out", "streamed")
    assert run("stream", "field.h5", "--rank", 3, "--out", "streamed", "--data.fill", "mean") == 0
    assert "Filled 48 missing entries" in capsys.readouterr().err
    np.testing.assert_allclose(np.load("streamed/00000-field-00000.npz")["s"], expected, rtol=0.05)
    assert not (tmp_path / "cache").exists()
