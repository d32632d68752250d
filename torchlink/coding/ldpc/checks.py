"""Parity checks as tables of indices. Words lie on the last axis, so a gather copies whole rows."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlink._core.tensors import Layer

TIE = 1e-5  # a belief this close to 1 may be nothing but rounding


class Checks(Layer):
    """Parity checks in layers; the checks of a layer share no variable.

    Scattering is slow, so layered decoding overwrites no belief. It keeps a *history* that
    starts with one belief for each variable. Each edge appends the new belief of its variable, and
    the variable's next edge gathers it from there.

    Args:
        layers: the variables ``[degree, checks]`` of each layer.
        size: the number of variables.

    Attributes:
        variables: the variable of each edge, ``[edges]``.
        previous: where the history has that variable before this edge, ``[edges]``.
        latest: the last edge of each variable, ``[size]``.
    """

    variables: Tensor
    previous: Tensor
    latest: Tensor

    def __init__(self, layers: Sequence[np.ndarray], size: int) -> None:
        super().__init__()
        self.degrees = [len(layer) for layer in layers]
        self.edges = [layer.size for layer in layers]
        self.widest = max(layer.shape[1] for layer in layers)
        latest = np.arange(size)
        previous = []
        end = size
        for layer in layers:
            previous.append(latest[layer])
            latest[layer.flatten()] = end + np.arange(layer.size)
            end += layer.size
        self.store_index("variables", torch.from_numpy(np.concatenate(layers, axis=None)))
        self.store_index("previous", torch.from_numpy(np.concatenate(previous, axis=None)))
        self.store_index("latest", torch.from_numpy(latest - size))

    def by_layer(self, values: Tensor) -> list[Tensor]:
        """Views ``[degree, checks * words]`` of values ``[edges, words]``."""
        parts = values.split_with_sizes(self.edges)
        return [part.view(degree, -1) for part, degree in zip(parts, self.degrees, strict=True)]

    def hold(self, beliefs: Tensor) -> Tensor:
        """Whether all checks hold, ``[words]``, for likelihood ratios ``[size, words]``."""
        return _all_even(self.by_layer(_signs(beliefs).index_select(0, self.variables)), beliefs)

    def first_layer_holds(self, beliefs: Tensor) -> Tensor:
        """A part of `hold` that rules out most unfinished words at little cost."""
        signs = _signs(beliefs.index_select(0, self.variables[: self.edges[0]]))
        return _all_even([signs.view(self.degrees[0], -1)], beliefs)


def _signs(beliefs: Tensor) -> Tensor:
    """+1 for a 0 and −1 for a 1. A tie or a NaN gives 0, which meets no check."""
    return torch.hardshrink(1 - beliefs, TIE).sign_().to(torch.int8)


def _all_even(layers: list[Tensor], beliefs: Tensor) -> Tensor:
    parities = torch.cat([signs.prod(0, dtype=torch.int8) for signs in layers])
    return parities.view(-1, beliefs.shape[1]).amin(0) > 0
