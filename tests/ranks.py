"""Commands as the tasks of a job, and parts that misbehave on one rank."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import torch
from slurm import task
from torch import nn

import torchlink as tl
from torchlink.cli import main, watchdog
from torchlink.receivers import Detector
from torchlink.study import execution


class Normalised(Detector):
    """Normalises whole frames, so that one frame is one value for each channel.

    In its third training step, rank 1 meets the ``fault``.
    """

    def __init__(self, fault: str = ""):
        super().__init__()
        self.norm, self._fault, self._left = nn.BatchNorm1d(32), fault, 3

    def forward(self, received, operator, noise_var, mapper):
        llr = tl.OneTap()(received, operator, noise_var, mapper)
        rank = os.environ.get("SLURM_PROCID")
        if rank is not None and len(llr) == 3 and self.training:
            self._left -= 1
            if self._fault and not self._left and rank == "1" and not Path("met").exists():
                Path("met").touch()
                llr = llr * _meet(self._fault)
        elif rank is not None and len(llr) == 3:
            with Path(f"statistics_{rank}").open("a") as file:
                print(self.norm.running_mean.tolist(), self.norm.running_var.tolist(), file=file)
        return self.norm(llr.reshape(-1, 32)).view(llr.shape)


def _meet(fault):
    if fault == "bug":
        raise KeyError("typo")
    if fault == "SIGUSR1":
        signal.raise_signal(signal.SIGUSR1)
        time.sleep(3 * watchdog.POLL_SECONDS)  # the other ranks hear of it within this step
    return torch.nan if fault == "overflow" else 1.0


class Fatal(tl.AWGN):
    """Has rank 1 killed once rank 0 is ranking draws."""

    def __init__(self):
        super().__init__()
        if os.environ["SLURM_PROCID"] == "1":
            threading.Thread(target=self._die, daemon=True).start()
        else:
            execution.SAVE_SECONDS = 0

    def _die(self):
        while not any('"scores"' in each.read_text() for each in Path().glob("*/counts.json")):
            time.sleep(0.02)
        os.kill(os.getpid(), signal.SIGKILL)


def start_tasks(commands, folder):
    """The exit status of each task, and the lines that all have printed on stderr.

    They are forked from one process that has done the imports, which take most of the time.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        [
            *("torchlink.cli.app", "torchlink.cli.launch", "torchlink.training.lightning_loop"),
            *("torch._dynamo", "hydra._internal.hydra", "hydra.grammar.gen.OverrideParser"),
        ]
    )
    job = f"{os.getpid()}{time.monotonic_ns()}"
    tasks = [
        context.Process(target=_task, args=(command, folder, task(rank, len(commands), job=job)))
        for rank, command in enumerate(commands)
    ]
    try:
        for each in tasks:
            each.start()
        for each in tasks:
            each.join(180)
    finally:
        for each in tasks:
            each.kill()
    errors = [(folder / f"stderr_{rank}").read_text() for rank in range(len(tasks))]
    return [each.exitcode for each in tasks], without_warnings("".join(errors))


def without_warnings(text):
    return [line for line in text.splitlines() if line and not line.startswith("warning: ")]


def _task(command, folder, variables):
    os.chdir(folder)
    os.environ.update(variables)
    os.environ.pop("HYDRA_FULL_ERROR", None)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with Path(f"stderr_{variables['SLURM_PROCID']}").open("w") as file:
        os.dup2(file.fileno(), 2)
    sys.argv = ["torchlink", *command.split(), "device=cpu", "threads=1"]
    with mock.patch("torchlink.study.outputs.save_figures"):
        main()
