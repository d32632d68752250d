"""A folder is held by one live run, with flock and without."""

import contextlib
import errno
import json
import os
import subprocess
import sys
from unittest import mock

import pytest
from slurm import task

from torchlink.simulation import lock
from torchlink.simulation.folder import claim


@pytest.fixture(params=["missing", "no locks", "local to a node"])
def _no_flock(request, monkeypatch):
    codes = {"missing": errno.ENOSYS, "no locks": errno.ENOLCK}
    error = OSError(codes[request.param], "") if request.param in codes else None
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", mock.Mock(side_effect=error))


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.01)


def leave_note(folder, /, **changes):
    """What a kill leaves behind."""
    with claim(folder):
        note = json.loads((folder / lock.OWNER).read_text())
    (folder / lock.OWNER).write_text(json.dumps(note | changes))


def opens(folder):
    try:
        with claim(folder):
            return True
    except ValueError as error:
        assert "in use by a live run" in str(error)
        return False


@contextlib.contextmanager
def at_once():
    with mock.patch.object(lock, "_has_heartbeat", side_effect=AssertionError("it waited")):
        yield


def test_flock_refuses_even_without_a_note(tmp_path):
    pytest.importorskip("fcntl")
    with claim(tmp_path):
        (tmp_path / lock.OWNER).unlink()
        assert not opens(tmp_path)
    assert opens(tmp_path)


@pytest.mark.usefixtures("_no_flock")
class TestWithoutFlock:
    def test_a_live_run_is_refused_here_and_from_another_node(self, tmp_path):
        with claim(tmp_path) as confirm:
            with at_once():
                assert not opens(tmp_path)
            with mock.patch("socket.gethostname", return_value="elsewhere"):
                assert not opens(tmp_path)
            confirm()
        assert opens(tmp_path)

    def test_a_killed_run_of_this_machine_opens_at_once(self, tmp_path):
        with subprocess.Popen([sys.executable, "-S", "-c", ""]) as gone:
            pass
        leave_note(tmp_path, process=gone.pid)
        with at_once():
            assert opens(tmp_path)

    @pytest.mark.parametrize("change", [{"host": "elsewhere"}, {"started": 1}, {"folder": "copy"}])
    def test_any_other_note_is_watched_first(self, change, tmp_path, monkeypatch):
        monkeypatch.setattr(lock, "TIMEOUT_SECONDS", 0.02)
        leave_note(tmp_path, **change)
        assert opens(tmp_path)

    def test_an_old_or_cut_note_needs_no_wait(self, tmp_path):
        (tmp_path / lock.OWNER).write_text('{"ho')
        os.utime(tmp_path / lock.OWNER, (0, 0))
        with mock.patch("time.sleep", side_effect=AssertionError):
            assert opens(tmp_path)

    def test_a_requeued_job_takes_over_from_itself(self, tmp_path, monkeypatch):
        monkeypatch.setenv("SLURM_JOB_ID", "7")
        leave_note(tmp_path, host="elsewhere")
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
        with at_once():
            assert opens(tmp_path)


def test_a_run_that_has_lost_its_folder_stops_writing(tmp_path):
    with claim(tmp_path) as confirm:
        (tmp_path / lock.OWNER).write_text('{"host": "elsewhere"}')
        with pytest.raises(ValueError, match="another run has taken over"):
            confirm()
    assert (tmp_path / lock.OWNER).exists()


@pytest.mark.parametrize(
    ("variables", "words"),
    [(task(0), "add workers=2"), ({"SLURM_ARRAY_JOB_ID": "7"}, "SLURM_ARRAY_TASK_ID")],
)
def test_tasks_that_share_a_folder_are_told_what_to_change(variables, words, tmp_path):
    with (
        mock.patch.dict(os.environ, variables),
        claim(tmp_path),
        pytest.raises(ValueError, match=words),
    ):
        claim(tmp_path).__enter__()
