"""Processes that work on one run: how they meet, and which device each takes."""

from __future__ import annotations

import atexit
import datetime
import gc
import importlib
import os
import socket
import sys

import torch
from torch import distributed

from torchlink._checks import require
from torchlink.cli.starter import LOOPBACK, Seat
from torchlink.simulation.workers import GroupWorkers

MEETING = datetime.timedelta(minutes=5)
# Work may keep a rank waiting for any time. Noticing a rank that has gone is the watch's job.
PATIENCE = datetime.timedelta(days=20)


def open_store(address: str, port: int, hosts: bool) -> distributed.TCPStore:
    """Where the processes find each other; the host may ask for any free port with 0."""
    return distributed.TCPStore(
        address,
        port,
        is_master=hosts,
        timeout=MEETING,
        wait_for_workers=False,
        multi_tenant=True,
        use_libuv=sys.platform != "win32",
    )


def join(seat: Seat, hosted: bool = False) -> None:
    """Form PyTorch's default process group, on Gloo, unless an earlier job has.

    Args:
        seat: of this process.
        hosted: the process that started them keeps the store, in place of rank 0.
    """
    if distributed.is_initialized():
        return
    # Imported any later, it would keep the group alive in its default arguments.
    importlib.import_module("torch.distributed.nn")
    if seat.address in (LOOPBACK, "localhost"):
        # Gloo would go by the machine's name, which a laptop often cannot resolve.
        for name in {name for _, name in socket.if_nameindex()} & {"lo", "lo0"}:
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
    hosted = hosted or os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    try:
        store = open_store(seat.address, seat.port, hosts=seat.rank == 0 and not hosted)
        own = distributed.PrefixStore(f"torchlink/{attempt}", store)
        own.set(f"rank {seat.rank}", "here")
        own.wait([f"rank {rank}" for rank in range(seat.processes)])
        distributed.init_process_group(
            "gloo", store=own, rank=seat.rank, world_size=seat.processes, timeout=PATIENCE
        )
    except RuntimeError as error:
        raise ConnectionError(
            f"the {seat.processes} processes of {seat.starter} did not meet at {seat.address}:"
            f"{seat.port} ({str(error).splitlines()[0]}): start the same command in each, or set "
            "MASTER_ADDR and a free MASTER_PORT"
        ) from error
    atexit.register(_leave)


def _leave() -> None:
    """End Gloo's threads: one that frees a tensor while Python shuts down aborts the process."""
    distributed.destroy_process_group()
    gc.collect()  # they run until their group is freed, and a Trainer holds it in a cycle


def gpu_of(first: torch.device, seat: Seat) -> torch.device:
    """The GPUs of a node go to its processes in order, from ``first`` on."""
    visible, index = torch.cuda.device_count(), (first.index or 0) + seat.local_rank
    if visible == 1 and not first.index:
        return torch.device("cuda", 0)  # as with --gpus-per-task=1; workers_on makes sure
    require(
        index < visible,
        f"device={first} with workers={seat.processes} needs GPU {index} of a node that shows "
        f"{visible}: ask for a GPU for each task, or use fewer workers or a lower device",
    )
    return torch.device("cuda", index)


def workers_on(device: torch.device, seat: Seat, threads: int | None) -> GroupWorkers:
    """The joined processes, each with its device."""
    workers = GroupWorkers(device, threads)
    require(
        len({*workers.gather(device.type)}) == 1,
        "only some of the processes find a GPU: ask for a GPU for each task, or set device=cpu",
    )
    if device.type == "cpu":
        return workers
    workers.device = device = gpu_of(device, seat)
    torch.cuda.set_device(device)
    card = torch.cuda.get_device_properties(device).uuid
    # The slices of one card have its UUID, and differ in the name that they are shown by.
    shown = os.environ.get("CUDA_VISIBLE_DEVICES", "")
    own = socket.gethostname(), str(card), shown if shown.startswith("MIG") else "", device.index
    hosts, cards, slices, indices = zip(*workers.gather(own), strict=True)
    require(
        len({*zip(hosts, cards, slices, indices, strict=True)}) == seat.processes,
        f"workers={seat.processes} needs a GPU each, and some share one: ask for a GPU for each "
        "task, or use fewer workers",
    )
    # NCCL fails between the GPUs of a node that are hidden from each other.
    hidden = len({*zip(hosts, indices, strict=True)}) < seat.processes
    if distributed.is_nccl_available() and not hidden:
        workers.gradients = distributed.new_group(backend="nccl", timeout=PATIENCE)
    return workers
