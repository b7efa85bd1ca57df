import os
import stat
import sys

import pytest

from lsketch.errors import WriteError
from lsketch.files import atomic_path, atomic_writer, remove_partials, write_atomically
from tests.commands import python

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions and links")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def target(tmp_path):
    path = tmp_path / "model[1].ckpt"
    path.write_text("old")
    return path


@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o400, 0o666])
def test_a_file_keeps_its_mode_and_is_private_until_it_is_whole(target, wanted):
    target.chmod(wanted)
    with atomic_path(target) as partial:
        partial.write_text("new")
        assert mode(partial) == 0o600
    assert (mode(target), target.read_text()) == (wanted, "new")
    assert list(target.parent.iterdir()) == [target]


def test_a_new_file_follows_the_umask(target):
    write_atomically(target.with_name("new"), "new")
    assert mode(target.with_name("new")) == mode(target)


def test_a_group_that_cannot_be_kept_passes_its_rights_to_no_other(target, monkeypatch):
    others = {1} if os.geteuid() == 0 else set(os.getgroups()) - {target.stat().st_gid}
    if not others:
        pytest.skip("needs a second group")
    os.chown(target, -1, group := others.pop())
    target.chmod(0o640)
    write_atomically(target, "new")
    assert (target.stat().st_gid, mode(target)) == (group, 0o640)
    monkeypatch.setattr(os, "chown", lambda *given: None)
    write_atomically(target, "newer")
    assert mode(target) == 0o600


@pytest.mark.parametrize("is_dangling", [False, True])
def test_a_link_is_written_through(target, tmp_path, is_dangling):
    (tmp_path / "links").mkdir()
    link = tmp_path / "links/latest"
    link.symlink_to(f"../{target.name}")
    if is_dangling:
        target.unlink()
    write_atomically(link, "new")
    assert link.is_symlink()
    assert target.read_text() == "new"


def test_a_pipe_and_a_loop_of_links_are_refused_and_stay(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    for name in ("pipe", "loop"):
        with pytest.raises(WriteError, match=name):
            write_atomically(tmp_path / name, "new")
    assert (tmp_path / "pipe").is_fifo()
    assert (tmp_path / "loop").is_symlink()


def test_what_a_killed_writer_left_goes_and_a_live_writer_finishes(target):
    killed = (
        "import os, sys, lsketch.files as f; os.fsync = lambda _: os._exit(9); f.write_atomically(sys.argv[1], 'x')"
    )
    with atomic_writer(target) as live:
        live.write(b"live")
        python("-c", killed, target, status=9)
        target.with_name(f".{target.name}.0123abcd.partial").touch()  # an earlier release's, with no lock
        assert len(list(target.parent.glob("*.partial"))) == 3
        write_atomically(target, "other")
        assert len(list(target.parent.glob("*.partial"))) == 1
        remove_partials(target.parent)
    assert target.read_text() == "live"
    assert list(target.parent.iterdir()) == [target]
