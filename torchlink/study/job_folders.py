"""The folder of a run that nobody has named."""

import hashlib
import itertools
import os
from pathlib import Path


def is_named_by_clock(output_dir: object) -> bool:
    """Whether the key, before its interpolation, holds the time."""
    return "${now:" in str(output_dir)


def folder_of_job(by_clock: Path, command: object) -> Path:
    """Under Slurm, a folder that the job finds again when it is requeued.

    The name also keeps apart the tasks of an array, and commands that start in the same second.

    Args:
        by_clock: the folder as the clock names it.
        command: whatever tells this run from others of the same job, by its ``repr``.
    """
    if (job := os.environ.get("SLURM_JOB_ID")) is None:
        return by_clock
    ending = f"_job{job}_{hashlib.sha256(repr(command).encode()).hexdigest()[:6]}"
    requeued = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    if requeued and (earlier := sorted(by_clock.parent.glob(f"*{ending}"))):
        return earlier[-1]
    return by_clock.with_name(by_clock.name + ending)


def unused(by_clock: Path) -> Path:
    """The folder, with a number if it is taken: a loop starts several runs in one second."""
    numbered = (by_clock.with_name(f"{by_clock.name}_{number}") for number in itertools.count(2))
    return next(each for each in itertools.chain([by_clock], numbered) if not each.exists())
