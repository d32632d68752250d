"""The timing of a frame, and its prefixes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlink._checks import require, require_range, warn

MAX_FRAME_SAMPLES = 2**20


@dataclass(frozen=True)
class Grid:
    """``blocks`` blocks of ``size`` samples, each behind a cyclic prefix of ``cp`` samples."""

    size: int = 64
    cp: int = 32
    blocks: int = 16
    spacing_khz: float = 120.0

    def __post_init__(self) -> None:
        require_range("size", self.size, 1, 65536)
        require_range("cp", self.cp, 0, 65536)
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

    def add_prefix(self, blocks: Tensor) -> Tensor:
        """``[..., blocks, size]`` to the stream ``[..., samples]``."""
        return with_prefix(blocks, self.cp).flatten(-2)

    def remove_prefix(self, stream: Tensor) -> Tensor:
        """The stream ``[..., samples]`` to ``[..., blocks, size]``."""
        return stream.unflatten(-1, (-1, self.size + self.cp))[..., self.cp :]


def with_prefix(blocks: Tensor, length: int) -> Tensor:
    periods, rest = divmod(length, blocks.shape[-1])
    return torch.cat([blocks[..., blocks.shape[-1] - rest :], *[blocks] * (periods + 1)], -1)
