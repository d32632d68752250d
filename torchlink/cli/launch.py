"""Starting a run on its devices."""

from __future__ import annotations

import functools
import os
import socket
import sys
import warnings
from typing import TYPE_CHECKING

import torch

from torchlink._checks import require, require_range
from torchlink.cli.mistakes import REPORTED, one_line_errors
from torchlink.simulation.workers import FabricWorkers, Workers
from torchlink.study.execution import Run
from torchlink.study.instantiate import checked
from torchlink.study.links import device_of
from torchlink.study.plan import Plan
from torchlink.study.preparation import Study
from torchlink.study.resolvers import register_resolvers

if TYPE_CHECKING:
    from lightning.fabric import Fabric


def launch(plan: Plan) -> None:
    config, device = plan.config, device_of(str(plan.config["device"]))
    count, nodes = (checked(key, config[key], int) for key in ("workers", "nodes"))
    threads = checked("threads", config["threads"], int | None)
    for key, value in (("workers", count), ("nodes", nodes), ("threads", threads)):
        require_range(key, 1 if value is None else value, 1, 4096)
    require(
        count % nodes == 0, f"workers={count} counts all nodes: use a multiple of nodes={nodes}"
    )
    if count == 1:
        Run(Study(plan, device), Workers(device, threads)).execute()
        return None
    require(
        device.type == "cpu" or count // nodes <= torch.cuda.device_count(),
        f"workers={count} needs a GPU each, and a node has {torch.cuda.device_count()}",
    )
    return _launch_fabric(plan, device, count, nodes, threads)


def _launch_fabric(
    plan: Plan, device: torch.device, count: int, nodes: int, threads: int | None
) -> None:
    from lightning.fabric import Fabric
    from lightning.fabric.plugins.environments import LightningEnvironment

    # srun and torchrun have started the processes; otherwise they are ours to start and to watch.
    external = "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", "1")) > 1
    require(external or nodes == 1, f"nodes={nodes}: start the command with srun or torchrun")
    if not external:
        Study(plan, torch.device("cpu"))  # mistakes and warnings show once, and at once
        if loopback := [name for _, name in socket.if_nameindex() if name in ("lo", "lo0")]:
            os.environ.setdefault("GLOO_SOCKET_IFNAME", loopback[0])
    if threads is None and device.type == "cpu":
        threads = max(1, torch.get_num_threads() // (1 if external else count))
    fabric = Fabric(
        accelerator=device.type,
        devices=count // nodes,
        num_nodes=nodes,
        strategy="ddp" if external else "ddp_spawn",
        plugins=None if external else [LightningEnvironment()],
    )
    try:
        fabric.launch(functools.partial(_work, plan=plan, threads=threads, external=external))
    except torch.multiprocessing.ProcessRaisedException as error:
        if "gloo" not in str(error).lower():
            raise
        raise ChildProcessError(_died(plan, "lost its connection")) from error
    except torch.multiprocessing.ProcessExitedException as error:
        if error.exit_code == REPORTED:
            sys.exit(REPORTED)
        raise ChildProcessError(
            _died(plan, f"died ({error.signal_name or error.exit_code})")
        ) from error


def _died(plan: Plan, how: str) -> str:
    return f"a worker {how}; to go on, repeat the command with output_dir={plan.folder}"


def _work(fabric: Fabric, plan: Plan, threads: int | None, external: bool) -> None:
    register_resolvers()
    if threads is not None:
        torch.set_num_threads(threads)
    with one_line_errors():
        with warnings.catch_warnings():
            if not (external and fabric.is_global_zero):
                warnings.simplefilter("ignore")
            study = Study(plan, fabric.device)
        Run(study, FabricWorkers(fabric, threads)).execute()
