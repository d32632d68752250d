"""Telling whether a module has changed, so that what was measured on it can be kept."""

from typing import Any

import torch
from torch import Tensor, nn


class Snapshot:
    """The layers, the plain settings, the parameters and the buffers of a module at one time."""

    def __init__(self, module: nn.Module) -> None:
        self.settings = _settings(module)
        self.buffers = list(module.buffers())
        self.versions = _versions(self.buffers)
        # Optimisers and ``.data`` may change a parameter without raising its version.
        self.parameters = [each.detach().clone() for each in module.parameters()]

    def describes(self, module: nn.Module) -> bool:
        buffers = list(module.buffers())
        parameters = list(module.parameters())
        return (
            self.settings == _settings(module)
            and list(map(id, self.buffers)) == list(map(id, buffers))
            and self.versions == _versions(buffers)
            and len(self.parameters) == len(parameters)
            and all(map(_equal, self.parameters, parameters))
        )


def _settings(module: nn.Module) -> list[Any]:
    entries: list[Any] = []
    for layer in module.modules():
        entries.append(type(layer))
        for name, value in vars(layer).items():
            if isinstance(value, int | float | complex | str) and name != "training":
                entries.append((name, value))
    return entries


def _versions(tensors: list[Tensor]) -> list[int]:
    return [0 if each.is_inference() else each._version for each in tensors]


def _equal(old: Tensor, new: Tensor) -> bool:
    return (old.device, old.dtype) == (new.device, new.dtype) and torch.equal(old, new)
