"""The timing of a frame, and its prefixes."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_range, warn
from torchlink._core.constants import constant
from torchlink.waveforms.pulses import Pulse, Sinc

MAX_SIZE = 65536
MAX_FRAME_SAMPLES = 2**20
SINC = Sinc()


@dataclass(frozen=True)
class Grid:
    """The timing of a frame: blocks of samples, each behind a cyclic prefix.

    Method args:
        stream: a frame with its prefixes, complex ``[..., samples]``.

    Attributes:
        size: samples in a block.
        cp: samples in the prefix of each block.
        blocks: blocks in a frame.
        spacing_khz: the distance of a block's DFT bins in kHz, which is the sample rate over
            ``size``.
        padding: the samples at the end of each block that the waveform leaves empty.
        parts: how many of the waveform's own blocks follow each other in one block of the grid.
        shift: the share of a spacing by which each block is moved up on its way to the air, prefix
            included, and back down in the receiver. At ½ the prefix has the opposite sign.
        pulse: turns the samples into a continuous signal, and so the paths of a channel into taps.
    """

    size: int = 64
    cp: int = 32
    blocks: int = 16
    spacing_khz: float = 120.0
    padding: int = 0
    parts: int = 1
    shift: float = 0.0
    pulse: Pulse = SINC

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
        """Samples in a second."""
        return self.size * self.spacing_khz * 1e3

    @property
    def guard(self) -> int:
        """The samples between two blocks in which an echo can die away."""
        return self.cp + self.padding

    @property
    def has_pulse(self) -> bool:
        """Whether ``pulse`` is another than the ideal low-pass filter."""
        return self.pulse != SINC

    def add_prefix(self, blocks: Tensor) -> Tensor:
        """The stream ``[..., samples]``.

        Args:
            blocks: complex ``[..., blocks, size]``.
        """
        return self.shifted(with_prefix(blocks, self.cp)).flatten(-2)

    def remove_prefix(self, stream: Tensor) -> Tensor:
        """The blocks ``[..., blocks, size]``."""
        return self.unshifted(self.windows(stream))

    def windows(self, values: Tensor) -> Tensor:
        """The values outside the prefixes, ``[..., blocks, size]``.

        Args:
            values: any ``[..., samples]``.
        """
        return values.unflatten(-1, (-1, self.size + self.cp))[..., self.cp :]

    def receive(self, stream: Tensor, advance: int) -> Tensor:
        """`remove_prefix`, with windows that open early. Each block is then rotated back.

        Args:
            advance: how many samples into the stream the frame begins, and so how early they open.
        """
        blocks = self.remove_prefix(stream).roll(-advance, -1)
        return _turned(blocks, self.shift * advance / self.size)

    def shifted(self, blocks: Tensor) -> Tensor:
        """The blocks, moved up in frequency by ``shift``.

        Args:
            blocks: complex ``[..., size]``, or ``[..., cp + size]`` behind a prefix.
        """
        if not self.shift:
            return blocks
        return blocks * _carrier(self.shift, self.size, blocks.shape[-1], like=blocks)

    def unshifted(self, blocks: Tensor) -> Tensor:
        """The inverse of `shifted`.

        The arguments are those of `shifted`.
        """
        if not self.shift:
            return blocks
        return blocks * _carrier(-self.shift, self.size, blocks.shape[-1], like=blocks)


def prefixes_of(grid: Grid, stream: Tensor) -> Tensor:
    """The samples ``[..., blocks, cp]`` that the windows leave out."""
    return stream.unflatten(-1, (-1, grid.size + grid.cp))[..., : grid.cp]


def join_windows(grid: Grid, prefixes: Tensor, blocks: Tensor, advance: int) -> Tensor:
    """The stream that has these ``prefixes``, and from which `Grid.receive` takes ``blocks``."""
    blocks = _turned(blocks, -grid.shift * advance / grid.size)
    windows = grid.shifted(blocks.roll(advance, -1))
    return torch.cat([prefixes, windows], -1).flatten(-2)


def _turned(samples: Tensor, cycles: float) -> Tensor:
    if not cycles:
        return samples
    angle = 2 * math.pi * cycles
    return samples * complex(math.cos(angle), math.sin(angle))


@constant
def _carrier(shift: float, size: int, length: int) -> np.ndarray:
    return np.exp(2j * np.pi * shift * np.arange(size - length, size) / size)


def with_prefix(blocks: Tensor, length: int) -> Tensor:
    periods, rest = divmod(length, blocks.shape[-1])
    return torch.cat([blocks[..., blocks.shape[-1] - rest :], *[blocks] * (periods + 1)], -1)
