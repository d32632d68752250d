"""The buffers that training changes, such as the running statistics of batch normalisation.

A layer declares a buffer constant by making it with `Layer.store` or `Layer.store_index`. Any other
buffer may change, and so may one that is seen to.
"""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchlink._core.tracing import has_values


def running_statistics(module: nn.Module) -> list[Tensor]:
    """The buffers that a forward pass may change."""
    return [
        buffer
        for layer in module.modules()
        for name, buffer in layer.named_buffers(recurse=False)
        if name not in _constants(layer)
    ]


@contextlib.contextmanager
def undisturbed(module: nn.Module) -> Iterator[None]:
    """Undo what a trial run in training mode does to any buffer."""
    saved = [
        (layer, name, buffer, buffer.clone())
        for layer in module.modules()
        for name, buffer in layer.named_buffers(recurse=False)
        if has_values(buffer)
    ]
    try:
        yield
    finally:
        for layer, name, buffer, values in saved:
            if not torch.allclose(buffer, values, rtol=0, atol=0, equal_nan=True):
                buffer.data.copy_(values)
                vars(layer)["_constants"] = _constants(layer) - {name}


def share_buffers(source: nn.Module, layer: nn.Module) -> None:
    """Give ``layer`` those stored buffers of ``source`` that belong with its trained weights.

    A layer without parameters keeps its constants, so each link of a mix has its own constellation.
    """
    has_parameters = next(source.parameters(), None) is not None
    stored = source.state_dict()
    for name, buffer in source.named_buffers(recurse=False):
        own = layer._buffers.get(name)
        fits = name in stored and own is not None and own.shape == buffer.shape
        if fits and (has_parameters or name not in _constants(source)):
            layer._buffers[name] = buffer


def _constants(layer: nn.Module) -> frozenset[str]:
    return getattr(layer, "_constants", frozenset())
