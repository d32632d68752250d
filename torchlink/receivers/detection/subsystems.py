"""A frame's linear system, cut into the smallest ones that do not interfere with each other."""

import torch
from torch import Tensor

from torchlink.channels.realisation import unit_vectors
from torchlink.receivers.detection.ml_groups import splits_into_groups
from torchlink.receivers.operator import Operator


class Subsystems:
    """The symbols of all antennas at one position, or else those of a block, or of the frame.

    Attributes:
        size: the symbols of one subsystem.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.by_position = splits_into_groups(operator)
        self.size = operator.antennas.tx if self.by_position else operator.system_size

    def split(self, values: Tensor) -> Tensor:
        """``[..., blocks, symbols]`` as ``[..., subsystems, size]``."""
        if self.by_position:
            return values.unflatten(-1, (self.size, -1)).mT.flatten(-3, -2)
        return values.flatten(-2).unflatten(-1, (-1, self.size))

    def join(self, values: Tensor) -> Tensor:
        """The inverse of `split`."""
        blocks = self.operator.waveform.blocks
        if self.by_position:
            return values.unflatten(-2, (blocks, -1)).mT.flatten(-2)
        return values.flatten(-2).unflatten(-1, (blocks, -1))

    def gram(self, like: Tensor) -> Tensor:
        """GᴴG of each, which broadcasts as ``[..., subsystems, size, size]``.

        Args:
            like: symbols ``[..., blocks, symbols]``.
        """
        operator = self.operator
        if self.size == operator.symbols and not operator.waveform.spans_blocks:
            return operator.gram()
        # Ones at one place of every subsystem show that column of all their matrices at once.
        units = unit_vectors(self.size, like.ndim - 1, like).unsqueeze(-2)
        count = like.shape[-2:].numel() // self.size
        probes = self.join(torch.broadcast_to(units, (*units.shape[:-2], count, self.size)))
        return self.split(operator.adjoint(operator.apply(probes))).movedim(0, -1)
