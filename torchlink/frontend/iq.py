"""The imbalance between a receiver's I and Q branches, and its blind correction."""

import cmath
import math

import torch
from torch import Tensor, nn

from torchlink._core.checks import require_range
from torchlink._core.tensors import MIN_VARIANCE, abs2, circular_average, mean_power
from torchlink.frontend.stages import ReceiveStage, Signal, stages_in

SMOOTHING = 16  # the stream's spectrum is averaged over so many DFT bins on each side
WEAKEST_BAND = 1e-4  # of the mean power; this bounds the weight of an empty band
MAX_IMPROPRIETY = 0.9  # |c|/p; at 1 the signal is real, and nothing would be left of it


class IQImbalance(ReceiveStage):
    r"""The Q branch has the gain g and the phase error φ, which adds an image of the signal.

    $$ y = μ r + ν r^*, \quad μ = \frac{1 + g e^{−jφ}}{2}, \quad ν = \frac{1 − g e^{jφ}}{2} $$

    The output is scaled to the power of the input. Each antenna has the same imbalance.

    Args:
        gain_db: g, in dB.
        phase_deg: φ, in degrees.

    >>> round(IQImbalance(gain_db=1, phase_deg=5).image_db, 2)
    -22.83
    """

    def __init__(self, gain_db: float = 0.0, phase_deg: float = 0.0) -> None:
        super().__init__()
        require_range("iq_gain_db", gain_db, -10, 10)
        require_range("iq_phase_deg", phase_deg, -45, 45)
        branch = cmath.rect(10 ** (gain_db / 20), math.radians(phase_deg))
        direct = 1 + branch.conjugate()
        image = 1 - branch
        norm = math.hypot(abs(direct), abs(image))
        self._direct = direct / norm
        self._image = image / norm

    @property
    def image_db(self) -> float:
        """The image's power over the signal's, |ν/μ|², in dB."""
        if not self._image:
            return -math.inf
        return 20 * math.log10(abs(self._image / self._direct))

    def forward(self, signal: Signal) -> Signal:
        samples = signal.samples
        return signal.with_samples(self._direct * samples + self._image * samples.conj())


class IQCorrection(ReceiveStage):
    r"""Removes the image from each frame of each antenna, without pilots.

    The signal must be proper: the mean c of r² is 0 without an image. With the mean power p,

    $$ z = r − w r^*, \quad w = \frac{c}{p + \sqrt{p^2 − |c|^2}} $$

    A step towards the Gaussian likelihood's maximum follows. It gives more weight to the
    frequencies that are much weaker than their mirror images, where the image stands out.
    """

    footprint = 2

    def forward(self, signal: Signal) -> Signal:
        return signal.with_samples(without_image(signal.samples))


def iq_corrected(recording: Tensor, frontend: nn.Module | None) -> Tensor:
    """Of a front end's stages, only the correction acts on a recording ``[..., samples]``."""
    return without_image(recording) if stages_in(frontend, IQCorrection) else recording


def without_image(samples: Tensor) -> Tensor:
    """The streams ``[..., samples]`` as they were before an `IQImbalance`."""
    weight = image_weight(samples)
    # The I branch is the reference, so the weight also gives the phase and the size of μ.
    gain = (1 + weight).sgn().conj() * (1 + abs2(weight)).sqrt() / (1 - abs2(weight))
    return gain * (samples - weight * samples.conj())


def image_weight(samples: Tensor) -> Tensor:
    """The estimate ``[..., 1]`` of w = ν/μ*."""
    unit = samples * (mean_power(samples) + MIN_VARIANCE**2).rsqrt()
    impropriety = _limited(unit.square().mean(-1, keepdim=True))
    weight = impropriety / (1 + (1 - abs2(impropriety)).sqrt())
    if samples.shape[-1] < 4 * SMOOTHING:
        return weight
    spectrum = torch.fft.fft(unit - weight * unit.conj(), norm="ortho")
    power = circular_average(abs2(spectrum), SMOOTHING) + WEAKEST_BAND
    both = power + _mirrored(power)
    emphasis = both / (power * _mirrored(power))
    score = (emphasis * spectrum * _mirrored(spectrum)).sum(-1, keepdim=True)
    return _limited(weight + score / (emphasis * both).sum(-1, keepdim=True))


def _limited(values: Tensor) -> Tensor:
    return values * (abs2(values) / MAX_IMPROPRIETY**2).clamp(min=1).rsqrt()


def _mirrored(bins: Tensor) -> Tensor:
    """The value at −f for each f."""
    return bins.flip(-1).roll(1, -1)
