import contextlib
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest

from tests.commands import python, run, train_args
from tests.tiny_files import drifting_matrices, write_video


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def clip(tmp_path_factory):
    """15 frames, so that the three test frames do not divide between two processes."""
    return write_video(tmp_path_factory.mktemp("clip") / "clip.mkv", frames=15)


@pytest.fixture(scope="session")
def trained(clip, tmp_path_factory):
    """A run of train.py in a process of its own, with W&B offline. Tests must leave its folder as it is."""
    folder = tmp_path_factory.mktemp("trained") / "run"
    done = python("train.py", *train_args(clip, folder, "--wandb.mode", "auto"), fork=True)
    return SimpleNamespace(folder=folder, best=folder / "best.ckpt", stdout=done.stdout, stderr=done.stderr)


@pytest.fixture
def refused(capsys):
    """Runs a command that must fail with a short error, and returns that."""

    def check(*args, status=2):
        capsys.readouterr()
        assert run(*args) == status
        message = capsys.readouterr().err.rpartition("error: ")[2]
        assert 0 < len(message) < 600
        assert "Traceback" not in message
        return message

    return check


@pytest.fixture
def field(tmp_path):
    """A packed NetCDF field over time, latitude and longitude with a masked corner, and its values with NaN there."""
    with netCDF4.Dataset(tmp_path / "field.nc", "w") as file:
        file.Conventions = "CF-1.8"
        for name, values, units in [
            ("time", 30.0 * np.arange(12), "days since 2000-01-01"),
            ("lat", np.linspace(-10, 80, 8), "degrees_north"),
            ("lon", 10.0 * np.arange(10), "degrees_east"),
        ]:
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,)).units = units
            file[name][:] = values
        file.createDimension("ends", 2)
        file.createVariable("time_ends", "f8", ("time", "ends"))[:] = file["time"][:][:, None] + [0, 30]
        file["time"].bounds = "time_ends"
        sst = file.createVariable("sst", "i2", ("time", "lat", "lon"), fill_value=-999)
        sst.setncatts({"units": "K", "scale_factor": 0.01, "add_offset": 280.0})
        sst[:] = 280 + 20 * drifting_matrices(12, 8, 10)
        sst[:, :2, :3] = np.ma.masked
        return sst[:].filled(np.nan)


@pytest.fixture
def full_disk():
    """Inside it, no file can grow past this many bytes."""

    @contextlib.contextmanager
    def limited(size):
        resource = pytest.importorskip("resource")
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited


@pytest.fixture
def no_report(monkeypatch):
    """Laying out figures takes longer than all else that a command does with a tiny input."""
    monkeypatch.setattr("lsketch.cli.output.run_pictures", lambda *given: {})
    monkeypatch.setattr("lsketch.cli.pca.render", lambda found: "")
