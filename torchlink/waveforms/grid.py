"""The timing of a frame, and its prefixes."""

import cmath
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlink._checks import require, require_range, warn
from torchlink._tensors import constant

MAX_SIZE = 65536
MAX_FRAME_SAMPLES = 2**20


@dataclass(frozen=True)
class Grid:
    """``blocks`` blocks of ``size`` samples, each behind a cyclic prefix of ``cp`` samples.

    Attributes:
        spacing_khz: the sample rate over ``size``, which is the distance of a block's DFT bins.
        padding: the samples at the end of each block that the waveform leaves empty.
        parts: how many of the waveform's own blocks follow each other in one block of the grid.
        shift: the share of a spacing by which each block is moved up on its way to the air, prefix
            included, and back down in the receiver. At ½ the prefix has the opposite sign.
    """

    size: int = 64
    cp: int = 32
    blocks: int = 16
    spacing_khz: float = 120.0
    padding: int = 0
    parts: int = 1
    shift: float = 0.0

    def __post_init__(self) -> None:
        require_range("size", self.size, 1, MAX_SIZE)
        require_range("cp", self.cp, 0, MAX_SIZE)
        require_range("blocks", self.blocks, 1, 4096)
        require_range("spacing_khz", self.spacing_khz, 1e-6, 1e9)
        if self.spacing_khz >= 5000:
            warn(f"spacing_khz={self.spacing_khz:g} is in kilohertz: write 15 for 15,000 Hz")
        require(
            self.samples <= MAX_FRAME_SAMPLES,
            f"size, cp and blocks give {self.samples} samples a frame (limit 2^20): "
            "use fewer blocks",
        )

    @property
    def samples(self) -> int:
        """The length of a frame with its prefixes."""
        return self.blocks * (self.size + self.cp)

    @property
    def sample_rate_hz(self) -> float:
        return self.size * self.spacing_khz * 1e3

    @property
    def guard(self) -> int:
        """The samples between two blocks in which an echo can die away."""
        return self.cp + self.padding

    def add_prefix(self, blocks: Tensor) -> Tensor:
        """``[..., blocks, size]`` to the stream ``[..., samples]``."""
        return self.shifted(with_prefix(blocks, self.cp)).flatten(-2)

    def remove_prefix(self, stream: Tensor) -> Tensor:
        """The stream ``[..., samples]`` to ``[..., blocks, size]``."""
        return self.unshifted(self.windows(stream))

    def windows(self, values: Tensor) -> Tensor:
        """Of any ``[..., samples]``, those outside the prefixes: ``[..., blocks, size]``."""
        return values.unflatten(-1, (-1, self.size + self.cp))[..., self.cp :]

    def receive(self, stream: Tensor, advance: int) -> Tensor:
        """:meth:`remove_prefix` for a stream whose frame begins ``advance`` samples in.

        The windows then open that early, and each block is rotated back.
        """
        blocks = self.remove_prefix(stream).roll(-advance, -1)
        turn = cmath.exp(2j * cmath.pi * self.shift * advance / self.size)
        return blocks * turn if self.shift else blocks

    def shifted(self, blocks: Tensor) -> Tensor:
        """Blocks ``[..., size]``, or those behind a prefix, moved up by :attr:`shift`."""
        if not self.shift:
            return blocks
        return blocks * _carrier(self.shift, self.size, blocks.shape[-1], like=blocks)

    def unshifted(self, blocks: Tensor) -> Tensor:
        """The inverse of :meth:`shifted`."""
        if not self.shift:
            return blocks
        return blocks * _carrier(-self.shift, self.size, blocks.shape[-1], like=blocks)


@constant
def _carrier(shift: float, size: int, length: int) -> np.ndarray:
    return np.exp(2j * np.pi * shift * np.arange(size - length, size) / size)


def with_prefix(blocks: Tensor, length: int) -> Tensor:
    periods, rest = divmod(length, blocks.shape[-1])
    return torch.cat([blocks[..., blocks.shape[-1] - rest :], *[blocks] * (periods + 1)], -1)
