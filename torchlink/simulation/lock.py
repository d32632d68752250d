"""Keeping two runs out of one folder, on any file system.

``filelock`` takes the operating system's lock. That is missing on some cluster file systems, and on
others holds only within a node. So the owner also writes a file that describes it, and touches that
file as a heartbeat. A lease from ``filelock`` cannot replace this file: it could not tell a
requeued Slurm job from another live one, and would not see a run of an earlier release.
"""

import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import psutil

from torchlink._core.checks import require

ELSEWHERE = "choose another output_dir"
LOCK = ".lock"
OWNER = ".owner"
HEARTBEAT_SECONDS = 2.0
TIMEOUT_SECONDS = 20.0  # how long to wait for a heartbeat from another machine
STALE_SECONDS = 600.0  # an owner's file this old is dead at once, even if the clocks differ

Owner = dict[str, Any]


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
    path = folder / OWNER
    this_run = _describe_this_run(folder)

    def confirm() -> None:
        owner = _read_owner(path)
        is_unreadable = not owner and path.exists()  # a passing fault is no reason to give up
        require(
            owner == this_run or is_unreadable,
            f"another run has taken over {folder}, or it was deleted; this one ends",
        )

    with _system_lock(folder / LOCK) as is_free:
        if not (is_free and _become_owner(path, this_run)):
            advice = _advice(_read_owner(path), this_run)
            raise ValueError(f"{folder} is in use by a live run{advice}")
        try:
            with _heartbeat(path):
                yield confirm
        finally:
            if _read_owner(path) == this_run:
                with contextlib.suppress(OSError):
                    path.unlink()


@contextlib.contextmanager
def _system_lock(path: Path) -> Iterator[bool]:
    """Yields False if another process holds it. It ends with the process, however that ends."""
    with path.open("a") as file:
        try:
            is_free = filelock.lock_descriptor(file.fileno(), blocking=False)
        except OSError:  # this file system has no locks
            is_free = True
        yield is_free


@contextlib.contextmanager
def _heartbeat(path: Path) -> Iterator[None]:
    stopped = threading.Event()

    def beat() -> None:
        while not stopped.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(path)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        stopped.set()


def _become_owner(path: Path, this_run: Owner) -> bool:
    if path.exists():
        if _owner_is_alive(path, this_run):
            return False
        path.unlink(missing_ok=True)
    try:
        with path.open("x", encoding="utf-8") as file:
            json.dump(this_run, file)
    except FileExistsError:
        return False
    return True


def _describe_this_run(folder: Path) -> Owner:
    # Containers may share a host's name but not its process numbers.
    pid_namespace = Path("/proc/self/ns/pid")
    return {
        "host": socket.gethostname(),
        "numbering": str(pid_namespace.readlink()) if pid_namespace.is_symlink() else None,
        "folder": str(folder.resolve()),
        "process": os.getpid(),
        "started": psutil.Process().create_time(),
        "restarts": os.environ.get("SLURM_RESTART_COUNT", "0"),
        "job": os.environ.get("SLURM_JOB_ID"),
        "step": os.environ.get("SLURM_STEP_ID"),
        "array": os.environ.get("SLURM_ARRAY_JOB_ID"),
        "tasks": os.environ.get("SLURM_STEP_NUM_TASKS"),
    }


def _owner_is_alive(path: Path, this_run: Owner) -> bool:
    owner = _read_owner(path)
    if _have_same(owner, this_run, "job") and not _have_same(owner, this_run, "restarts"):
        return False  # Slurm ends a job before it starts it again
    is_local = all(owner.get(key) == this_run[key] for key in ("host", "numbering", "folder"))
    if is_local:
        try:
            process = psutil.Process(owner["process"])
            if process.status() == psutil.STATUS_ZOMBIE:
                return False
            if process.create_time() == owner["started"]:
                return True
        except psutil.NoSuchProcess:
            return False
        except (psutil.Error, KeyError):
            pass
    return _has_heartbeat(path)


def _has_heartbeat(path: Path) -> bool:
    def last_beat() -> float:
        with path.open("rb") as file:  # opening makes NFS ask its server
            return os.fstat(file.fileno()).st_mtime

    deadline = time.monotonic() + TIMEOUT_SECONDS
    with contextlib.suppress(FileNotFoundError):
        first_seen = last_beat()
        while time.monotonic() < deadline and time.time() - first_seen < STALE_SECONDS:
            time.sleep(HEARTBEAT_SECONDS / 4)
            if last_beat() != first_seen:
                return True
    return False


def _advice(owner: Owner, this_run: Owner) -> str:
    """The end of the message that the folder is in use."""
    if _have_same(owner, this_run, "job", "step", "tasks") and this_run["tasks"] != "1":
        return (
            f", another task of this srun: add workers={this_run['tasks']} to share the run, "
            "or give each task its own output_dir"
        )
    if _have_same(owner, this_run, "array"):
        return " of this job array: put $SLURM_ARRAY_TASK_ID into output_dir"
    if not owner:
        return f": wait for it, or {ELSEWHERE}"
    return f" (process {owner.get('process')} on {owner.get('host')}): wait for it, or {ELSEWHERE}"


def _have_same(owner: Owner, this_run: Owner, *keys: str) -> bool:
    return all(this_run[key] is not None and owner.get(key) == this_run[key] for key in keys)


def _read_owner(path: Path) -> Owner:
    """Empty if there is no such file, or if a kill has cut it short."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
