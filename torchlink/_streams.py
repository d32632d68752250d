"""Independent random streams, each named by a hash."""

import hashlib

import numpy as np
import torch


def _digest(*names: int | str) -> int:
    # A CPU generator keeps only the low 32 bits of its seed; after hashing, every bit counts.
    digest = hashlib.blake2b("/".join(map(str, names)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def stream(*names: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    """The generator named by a seed and any further names, such as a batch number."""
    return torch.Generator(device).manual_seed(_digest(*names))


def fixed_rng(*names: int | str) -> np.random.RandomState:
    """A stream for tables that define a layer. NumPy promises never to change this one."""
    return np.random.RandomState(_digest(*names) % 2**32)
