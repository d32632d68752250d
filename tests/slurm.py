"""Stands in for Slurm: its variables, and as a program, an srun on this machine."""

import os
import signal
import subprocess
import sys


def batch_script(tasks=2, nodes=1, job="4711", name="study"):
    """What sbatch sets. It starts one process, whatever the number of tasks."""
    values = {
        "JOB_ID": job,
        "JOB_NAME": name,
        "NTASKS": tasks,
        "NNODES": nodes,
        "NODELIST": "gpu[07-08]" if nodes > 1 else "gpu07",
        "PROCID": 0,
        "LOCALID": 0,
        "NODEID": 0,
    }
    return {f"SLURM_{key}": str(value) for key, value in values.items()}


def task(rank, tasks=2, nodes=1, step=0, **job):
    """What srun sets."""
    variables = batch_script(tasks, nodes, **job)
    node, local = divmod(rank, -(-tasks // nodes))
    values = {
        "PROCID": rank,
        "LOCALID": local,
        "NODEID": node,
        "STEP_ID": step,
        "STEP_NUM_TASKS": tasks,
        "STEP_NUM_NODES": nodes,
        "STEP_NODELIST": variables["SLURM_NODELIST"],
    }
    return variables | {f"SLURM_{key}": str(value) for key, value in values.items()}


def srun(command):
    """Passes the warning of a time limit to all tasks, and exits with their highest status."""
    count, job = int(os.environ["SLURM_NTASKS"]), os.environ["SLURM_JOB_ID"]
    tasks = [
        subprocess.Popen(command, env=os.environ | task(rank, count, job=job))
        for rank in range(count)
    ]
    signal.signal(signal.SIGUSR1, lambda number, _: [each.send_signal(number) for each in tasks])
    statuses = [each.wait() for each in tasks]
    return max(status if status >= 0 else 128 - status for status in statuses)


if __name__ == "__main__":
    sys.exit(srun(sys.argv[1:]))
