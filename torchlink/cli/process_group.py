"""The processes of one run: how they connect, and which device each takes."""

from __future__ import annotations

import atexit
import datetime
import gc
import importlib
import os
import socket
import sys
from typing import NamedTuple

import torch
from torch import distributed

from torchlink._core.checks import require
from torchlink.cli.cluster_env import LOOPBACK, RankInfo
from torchlink.simulation.workers import GroupWorkers

RENDEZVOUS_TIMEOUT = datetime.timedelta(minutes=5)
# Work may keep a rank waiting for any time. It is the watchdog that notices a lost rank.
COLLECTIVE_TIMEOUT = datetime.timedelta(days=20)


class GpuIdentity(NamedTuple):
    """
    Attributes:
        mig_slice: the slices of one card share its UUID, and differ in this name.
        device_index: as its own process counts the GPUs.
    """

    host: str
    uuid: str
    mig_slice: str
    device_index: int


def open_store(address: str, port: int, is_server: bool) -> distributed.TCPStore:
    """The store through which the processes find each other. Port 0 gives a server any free one."""
    return distributed.TCPStore(
        address,
        port,
        is_master=is_server,
        timeout=RENDEZVOUS_TIMEOUT,
        wait_for_workers=False,
        multi_tenant=True,
        use_libuv=sys.platform != "win32",
    )


def join_process_group(info: RankInfo, launcher_has_store: bool = False) -> None:
    """Form PyTorch's default process group, on Gloo, unless an earlier job of a sweep has.

    Args:
        info: of this process.
        launcher_has_store: the process that started the ranks serves the store, and not rank 0.
    """
    if distributed.is_initialized():
        return
    # Imported any later, this module would keep the group alive in its default arguments.
    importlib.import_module("torch.distributed.nn")
    if info.address in (LOOPBACK, "localhost"):
        _use_loopback_interface()
    if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        launcher_has_store = True
    is_server = info.rank == 0 and not launcher_has_store
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    try:
        shared_store = open_store(info.address, info.port, is_server)
        store = distributed.PrefixStore(f"torchlink/{attempt}", shared_store)
        # Waiting here takes the short timeout, which init_process_group would replace.
        store.set(f"rank {info.rank}", "here")
        store.wait([f"rank {rank}" for rank in range(info.processes)])
        distributed.init_process_group(
            "gloo",
            store=store,
            rank=info.rank,
            world_size=info.processes,
            timeout=COLLECTIVE_TIMEOUT,
        )
    except RuntimeError as error:
        raise ConnectionError(
            f"the {info.processes} processes of {info.launcher} did not meet at {info.address}:"
            f"{info.port} ({str(error).splitlines()[0]}): start the same command in each, or set "
            "MASTER_ADDR and a free MASTER_PORT"
        ) from error
    atexit.register(_destroy_process_group)


def workers_on(device: torch.device, info: RankInfo, threads: int | None) -> GroupWorkers:
    """The processes of the group, each with its device."""
    workers = GroupWorkers(device, threads)
    require(
        len(set(workers.gather(device.type))) == 1,
        "only some of the processes find a GPU: ask for a GPU for each task, or set device=cpu",
    )
    if device.type == "cpu":
        return workers
    workers.device = gpu_of(device, info)
    torch.cuda.set_device(workers.device)
    gpus = workers.gather(_identify(workers.device))
    require(
        len(set(gpus)) == info.processes,
        f"workers={info.processes} needs a GPU each, and some share one: ask for a GPU for each "
        "task, or use fewer workers",
    )
    # NCCL fails between GPUs of a node that are hidden from each other. Those share an index.
    see_each_other = len({(host, index) for host, _, _, index in gpus}) == info.processes
    if distributed.is_nccl_available() and see_each_other:
        workers.gradients = distributed.new_group(backend="nccl", timeout=COLLECTIVE_TIMEOUT)
    return workers


def gpu_of(first: torch.device, info: RankInfo) -> torch.device:
    """The GPUs of a node go to its processes in order, from ``first`` on."""
    visible = torch.cuda.device_count()
    if visible == 1 and not first.index:
        # This is --gpus-per-task=1. The caller checks that no two ranks share the GPU.
        return torch.device("cuda", 0)
    index = (first.index or 0) + info.local_rank
    require(
        index < visible,
        f"device={first} with workers={info.processes} needs GPU {index} of a node that shows "
        f"{visible}: ask for a GPU for each task, or use fewer workers or a lower device",
    )
    return torch.device("cuda", index)


def _identify(gpu: torch.device) -> GpuIdentity:
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "")
    return GpuIdentity(
        host=socket.gethostname(),
        uuid=str(torch.cuda.get_device_properties(gpu).uuid),
        mig_slice=visible if visible.startswith("MIG") else "",
        device_index=gpu.index,
    )


def _use_loopback_interface() -> None:
    """Gloo would otherwise use the machine's name, which a laptop often cannot resolve."""
    for _, name in socket.if_nameindex():
        if name in ("lo", "lo0"):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)


def _destroy_process_group() -> None:
    """End Gloo's threads: one that frees a tensor while Python shuts down aborts the process."""
    distributed.destroy_process_group()
    gc.collect()  # they run until their group is freed, and a Trainer holds it in a cycle
