"""The phase noise of the receiver's oscillator."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice, require_range, warn
from torchlink._core.constants import constant
from torchlink._core.seeds import drawn_from, for_frames
from torchlink._core.tensors import complex_normal, phasor, real_dtype
from torchlink.frontend.stages import ReceiveStage, Signal

# A frequency in hertz, and its exponent.
Corner = tuple[float, float]
Corners = tuple[Corner, ...]

# The carrier in GHz, the level in dBc/Hz, the zeros and the poles.
MODELS: dict[str, tuple[float, float, Corners, Corners]] = {
    "tr38803": (
        29.55,
        32.0,
        ((3e3, 2.37), (550e3, 2.7), (280e6, 2.53)),
        ((1.0, 3.3), (1.6e6, 3.3), (30e6, 1.0)),
    ),
    "set_a": (30.0, -79.4, ((1.8e6, 2), (2.2e6, 2), (40e6, 2)), ((1e5, 2), (2e5, 2), (8e6, 2))),
}
MAX_LINEWIDTH_HZ = 1e9
MIN_PERIOD = 2**14  # samples of the periodic noise of which a frame is a part


class PhaseNoise(ReceiveStage):
    """Turns the samples by a random phase. All receive antennas share the oscillator."""

    def forward(self, signal: Signal) -> Signal:
        def draw(frames: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
            return self._phases(frames, signal, generator)

        phases = for_frames(draw, signal.samples.shape[:-2], signal.generator)
        return signal.with_samples(signal.samples * phasor(phases).unsqueeze(-2))

    @abstractmethod
    def _phases(
        self, frames: tuple[int, ...], signal: Signal, generator: torch.Generator | None
    ) -> Tensor:
        """In radians, ``[*frames, samples]``."""


class WienerPhaseNoise(PhaseNoise):
    r"""A free-running oscillator, whose phase is a random walk from 0 at each frame's start.

    At the sample rate fₛ, each step has the variance

    $$ s^2 = 2π w / f_s $$

    Args:
        linewidth_hz: w, the full width of the carrier's spectrum at half its height, in hertz.

    >>> from torchlink.frontend import Chain
    >>> radio = Chain(receive=[WienerPhaseNoise(100)])
    """

    def __init__(self, linewidth_hz: float) -> None:
        super().__init__()
        require_range("linewidth_hz", linewidth_hz, 0, MAX_LINEWIDTH_HZ)
        self.linewidth_hz = linewidth_hz

    def _phases(
        self, frames: tuple[int, ...], signal: Signal, generator: torch.Generator | None
    ) -> Tensor:
        like = signal.samples
        shape = *frames, like.shape[-1]
        steps = torch.randn(
            shape, dtype=real_dtype(like), device=like.device, **drawn_from(generator)
        )
        return steps.cumsum(-1) * math.sqrt(2 * math.pi * self.linewidth_hz / signal.sample_rate_hz)


class PoleZeroPhaseNoise(PhaseNoise):
    r"""An oscillator in a phase-locked loop, whose phase has the two-sided spectrum

    $$ S(f) = S_0 \frac{∏_z (1 + |f / f_z|^{a_z})}{∏_p (1 + |f / f_p|^{b_p})} $$

    A frame is a part of a periodic draw of at least 16,384 samples, and of four frames. Slower
    changes are left out, and so is the spectrum beyond half the sample rate.

    Args:
        level_dbc: S₀, in dBc/Hz.
        zeros: pairs of a frequency in hertz and its exponent.
        poles: likewise.

    >>> oscillator = PoleZeroPhaseNoise.named("set_a", carrier_ghz=30)
    >>> oscillator.level_dbc
    -79.4
    """

    footprint = 4

    def __init__(
        self,
        level_dbc: float,
        zeros: Sequence[Sequence[float]] = (),
        poles: Sequence[Sequence[float]] = (),
    ) -> None:
        super().__init__()
        require_range("level_dbc", level_dbc, -300, 100)
        self.level_dbc = level_dbc
        self._zeros = _corners("zeros", zeros)
        self._poles = _corners("poles", poles)

    @classmethod
    def named(cls, model: str, carrier_ghz: float) -> "PoleZeroPhaseNoise":
        """One of 3GPP's models, whose level rises with the square of the carrier frequency.

        Args:
            model: ``tr38803`` for 29.55 GHz, or ``set_a`` for 30 GHz.
            carrier_ghz: the link's carrier frequency, in GHz.
        """
        require_choice("phase_noise_model", model, MODELS)
        require_range("carrier_ghz", carrier_ghz, 1e-3, 1e4)
        if carrier_ghz > 500:
            warn(f"the oscillator's carrier_ghz={carrier_ghz:g} is in gigahertz, not megahertz")
        own_ghz, level_dbc, zeros, poles = MODELS[model]
        return cls(level_dbc + 20 * math.log10(carrier_ghz / own_ghz), zeros, poles)

    def _phases(
        self, frames: tuple[int, ...], signal: Signal, generator: torch.Generator | None
    ) -> Tensor:
        like = signal.samples
        samples = like.shape[-1]
        period = max(MIN_PERIOD, 4 * samples)
        rate_hz = signal.sample_rate_hz
        gains = _bin_gains(self.level_dbc, self._zeros, self._poles, rate_hz, period, like=like)
        white = complex_normal((*frames, period // 2), like, generator)
        spectrum = torch.nn.functional.pad(white * gains, (1, 0))
        return torch.fft.irfft(spectrum, period, norm="ortho")[..., :samples]


def _corners(name: str, pairs: Sequence[Sequence[float]]) -> Corners:
    require(
        all(
            np.shape(pair) == (2,) and 0 < pair[0] < math.inf and 0 < pair[1] < 20 for pair in pairs
        ),
        f"{name}={pairs}: give pairs of a frequency in hertz and an exponent, as [[1e5, 2]]",
    )
    return tuple((float(hertz), float(exponent)) for hertz, exponent in pairs)


@constant
def _bin_gains(
    level_dbc: float, zeros: Corners, poles: Corners, rate_hz: float, period: int
) -> np.ndarray:
    """√(S·fₛ) at the positive frequencies of a DFT of length ``period``."""
    hertz = np.arange(1, period // 2 + 1) * (rate_hz / period)
    density = np.full_like(hertz, 10 ** (level_dbc / 10))
    for corner, exponent in zeros:
        density *= 1 + (hertz / corner) ** exponent
    for corner, exponent in poles:
        density /= 1 + (hertz / corner) ** exponent
    return np.sqrt(density * rate_hz)
