"""Memoryless distortions. Levels are in dB above a nominal power of 1, never a measured one."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from torchlink._core.checks import require_choice, require_range
from torchlink._core.settings import Configured
from torchlink._core.tensors import MIN_VARIANCE, abs2, as_complex, as_real


def _power(name: str, level_db: float) -> float:
    require_range(name, level_db, -60, 120)
    return 10 ** (level_db / 10)


class Clipper(Configured):
    """Limits the amplitude of each sample.

    Args:
        level_db: the limit, in dB above the nominal RMS.
        kind: ``envelope`` limits the magnitude and keeps the phase; ``iq`` limits each part.

    >>> Clipper(0.0)(torch.tensor([3 + 4j]))
    tensor([0.6000+0.8000j])
    """

    def __init__(self, level_db: float, kind: Literal["envelope", "iq"] = "envelope") -> None:
        super().__init__()
        require_choice("clip", kind, ("envelope", "iq"))
        self.limit = _power("clip_db", level_db)
        self.kind = kind

    @property
    def saturation(self) -> float:
        """The largest output power."""
        return self.limit

    def forward(self, samples: Tensor) -> Tensor:
        """The clipped samples.

        Args:
            samples: complex, of any shape, with a nominal power of 1.
        """
        if self.kind == "envelope":
            return samples * (abs2(samples) / self.limit).clamp(min=1).rsqrt()
        edge = math.sqrt(self.limit / 2)
        return as_complex(as_real(samples).clamp(-edge, edge))


class Quantiser(Configured):
    """A uniform mid-rise converter for each of I and Q.

    Within full scale the gradient passes straight through; outside it is 0.

    Args:
        bits: for each part, 1 to 24.
        full_scale_db: in dB above the nominal RMS of one part.
    """

    def __init__(self, bits: int, full_scale_db: float = 12.0) -> None:
        super().__init__()
        require_range("converter bits", bits, 1, 24)
        self.edge = math.sqrt(_power("full_scale_db", full_scale_db) / 2)
        self.half_levels = 2 ** (bits - 1)

    def forward(self, samples: Tensor) -> Tensor:
        """The quantised samples.

        Args:
            samples: complex, of any shape, with a nominal power of 1.
        """
        step = self.edge / self.half_levels
        parts = as_real(samples).clamp(-self.edge, self.edge)
        cells = (parts.detach() / step).floor().clamp(-self.half_levels, self.half_levels - 1)
        return as_complex((cells + 0.5) * step + (parts - parts.detach()))


class RappAmplifier(Configured):
    r"""An amplifier of unit gain that saturates at the amplitude A, and keeps the phase.

    $$ y = \frac{x}{(1 + (|x|/A)^{2p})^{1/(2p)}} $$

    Args:
        backoff_db: A², in dB above the nominal power.
        smoothness: p; the larger, the closer to a `Clipper`.
    """

    def __init__(self, backoff_db: float, smoothness: float = 2.0) -> None:
        super().__init__()
        require_range("smoothness", smoothness, 0.1, 100)
        self.saturation = _power("backoff_db", backoff_db)
        self.smoothness = smoothness

    def forward(self, samples: Tensor) -> Tensor:
        """The amplified samples.

        Args:
            samples: complex, of any shape, with a nominal power of 1.
        """
        power = abs2(samples) / self.saturation
        if self.smoothness == 2:  # The usual value needs no logarithms, which are slow.
            return samples * (1 + power.square()).rsqrt().sqrt()
        drive = power.clamp(min=MIN_VARIANCE).log()
        compression = nn.functional.softplus(self.smoothness * drive) / (2 * self.smoothness)
        return samples * torch.exp(-compression)
