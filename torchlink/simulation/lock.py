"""Keeping two runs out of one folder, on any file system.

``flock`` is missing on some cluster file systems, and on others holds only within a node. So the
owner also leaves a note, and touches it every few seconds for as long as it lives.
"""

import contextlib
import json
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psutil

from torchlink._checks import require

ELSEWHERE = "choose another output_dir"
LOCK, OWNER = ".lock", ".owner"
BEAT_SECONDS = 2.0
SILENCE_SECONDS = 20.0  # for this long a note from another machine is watched for a touch
STALE_SECONDS = 600.0  # an older one needs no watching, even if the clocks differ

Note = dict[str, Any]


@contextlib.contextmanager
def claim(folder: Path) -> Iterator[Callable[[], None]]:
    """Hold a folder against other runs. That of a killed run opens again by itself.

    Args:
        folder: is made if it is not there.

    Yields:
        A check to call before writing. It raises if another run has taken the folder, as one on
        another machine may while this one is suspended.
    """
    require(not folder.is_file(), f"{folder} is a file: {ELSEWHERE}")
    folder.mkdir(parents=True, exist_ok=True)
    path, own, ended = folder / OWNER, _own_note(folder), threading.Event()

    def beat() -> None:
        while not ended.wait(BEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(path)

    def confirm() -> None:
        # A note that cannot be read just now is no reason to give up.
        ours = _read(path) == own or (path.exists() and not _read(path))
        require(ours, f"another run has taken over {folder}, or it was deleted; this one ends")

    with (folder / LOCK).open("a") as lock:
        if _is_locked(lock.fileno()) or not _leave_note(path, own):
            raise ValueError(f"{folder} is in use by a live run{_advice(_read(path), own)}")
        threading.Thread(target=beat, daemon=True).start()
        try:
            yield confirm
        finally:
            ended.set()
            if _read(path) == own:
                with contextlib.suppress(OSError):
                    path.unlink()


def _is_locked(descriptor: int) -> bool:
    """Take the system's lock, where there is one. It ends with the process, however that ends."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


def _leave_note(path: Path, own: Note) -> bool:
    if path.exists():
        if _owner_lives(path, own):
            return False
        path.unlink(missing_ok=True)
    try:
        with path.open("x", encoding="utf-8") as file:
            json.dump(own, file)
    except FileExistsError:
        return False
    return True


def _own_note(folder: Path) -> Note:
    # Containers may share a host's name but not its process numbers.
    numbering = Path("/proc/self/ns/pid")
    slurm = {"job": "JOB_ID", "step": "STEP_ID", "array": "ARRAY_JOB_ID", "tasks": "STEP_NUM_TASKS"}
    return {
        "host": socket.gethostname(),
        "numbering": str(numbering.readlink()) if numbering.is_symlink() else None,
        "folder": str(folder.resolve()),
        "process": os.getpid(),
        "started": psutil.Process().create_time(),
        "restarts": os.environ.get("SLURM_RESTART_COUNT", "0"),
        **{key: os.environ.get(f"SLURM_{name}") for key, name in slurm.items()},
    }


def _owner_lives(path: Path, own: Note) -> bool:
    note = _read(path)
    if _share(note, own, "job") and not _share(note, own, "restarts"):
        return False  # Slurm ends a job before it starts it again
    if all(note.get(key) == own[key] for key in ("host", "numbering", "folder")):
        try:
            process = psutil.Process(note["process"])
            if process.status() == psutil.STATUS_ZOMBIE:
                return False
            if process.create_time() == note["started"]:
                return True
        except psutil.NoSuchProcess:
            return False
        except (psutil.Error, KeyError):
            pass
    return _is_touched(path)


def _is_touched(path: Path) -> bool:
    def touched_at() -> float:
        with path.open("rb") as file:  # opening makes NFS ask its server
            return os.fstat(file.fileno()).st_mtime

    with contextlib.suppress(FileNotFoundError):
        first, deadline = touched_at(), time.monotonic() + SILENCE_SECONDS
        while time.monotonic() < deadline and time.time() - first < STALE_SECONDS:
            time.sleep(BEAT_SECONDS / 4)
            if touched_at() != first:
                return True
    return False


def _advice(note: Note, own: Note) -> str:
    if _share(note, own, "job", "step", "tasks") and own["tasks"] != "1":
        return (
            f", another task of this srun: add workers={own['tasks']} to share the run, "
            "or give each task its own output_dir"
        )
    if _share(note, own, "array"):
        return " of this job array: put $SLURM_ARRAY_TASK_ID into output_dir"
    who = f" (process {note.get('process')} on {note.get('host')})" if note else ""
    return f"{who}: wait for it, or {ELSEWHERE}"


def _share(note: Note, own: Note, *keys: str) -> bool:
    return all(own[key] is not None and note.get(key) == own[key] for key in keys)


def _read(path: Path) -> Note:
    """Empty if there is none, or a kill has cut it short."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
