"""What the batch script asks of Slurm when a run has saved its work at the time limit."""

import os
import signal
import subprocess
import sys

import pytest
from slurm import batch_script
from support import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses signals and bash")


@pytest.mark.parametrize(
    ("array", "job"),
    [({}, "4711"), ({"SLURM_ARRAY_JOB_ID": "4711", "SLURM_ARRAY_TASK_ID": "9"}, "4711_9")],
)
def test_only_the_stopped_task_is_requeued(tmp_path, array, job):
    for name, text in {"srun": f"exit {128 + signal.SIGUSR1}", "scontrol": 'echo "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    variables = batch_script() | array | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    script = ROOT / "experiments" / "slurm_job.sh"
    outcome = subprocess.run([script], env=variables, capture_output=True, text=True)
    assert outcome.stdout == f"requeue {job}\n"
