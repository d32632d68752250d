"""Importing Sionna, which is an extra."""

import importlib
import threading
from typing import Any

import torch

SIONNA_LOCK = threading.RLock()  # Sionna draws from one generator for the whole process


def sionna_module(name: str = "") -> Any:
    """``sionna.phy``, or the module of this name inside it."""
    try:
        # Importing sionna.phy reseeds the global generators.
        with SIONNA_LOCK, torch.random.fork_rng(devices=range(torch.cuda.device_count())):
            return importlib.import_module(f"sionna.phy.{name}".rstrip("."))
    except ImportError:
        raise ValueError(
            "this needs Sionna: install the extra torchlink[sionna], or pip install "
            "'sionna-no-rt>=2.2'"
        ) from None
