"""Keeping float32 at its full width while something is measured."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def strict_float32() -> Iterator[None]:
    """Switch off TF32 and its relatives, which round the inputs of products to 10 bits or fewer.

    The switches belong to the whole process. PyTorch has an old and a new set, and raises if
    they are read while they disagree, so both are set and both restored.
    """
    _take_deprecation()
    backends: Any = torch.backends
    switches = [
        getattr(library, name)
        for library in (backends.cudnn, backends.mkldnn)
        for name in ("conv", "rnn")
    ] + [backends.cuda.matmul, backends.mkldnn.matmul]
    new_style = [switch.fp32_precision for switch in switches]
    matmul = "highest"
    cudnn = True
    with contextlib.suppress(RuntimeError):
        matmul = torch.get_float32_matmul_precision()
    with contextlib.suppress(RuntimeError):
        cudnn = backends.cudnn.allow_tf32
    try:
        torch.set_float32_matmul_precision("highest")
        backends.cudnn.allow_tf32 = False
        for switch in switches:
            switch.fp32_precision = "ieee"
        yield
    finally:
        torch.set_float32_matmul_precision(matmul)
        backends.cudnn.allow_tf32 = cudnn
        for switch, value in zip(switches, new_style, strict=True):
            switch.fp32_precision = value


@functools.cache
def _take_deprecation() -> None:
    """PyTorch 2.9 warns once, at the first use of an old switch, and not for a user's fault."""
    with contextlib.suppress(RuntimeError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*TF32")
        torch.get_float32_matmul_precision()
