"""Trainable filters around an amplifier, inside the band of the waveform's pulse."""

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_range
from torchlink._core.constants import constant
from torchlink._core.tensors import MIN_VARIANCE, Layer, abs2
from torchlink.frontend.stages import Signal
from torchlink.waveforms.pulses import Filter

MAX_TAPS = 257
TAPS_A_SAMPLE = 2


class InBandFilter(Layer):
    """Trainable real taps, half a sample apart, in series with the waveform's pulse.

    Its response multiplies that of the pulse, so it cannot widen the band. It starts as a single
    tap, which changes nothing. `PowerAmplifier` takes one at each end.

    Args:
        taps: how many, an odd number.

    Method args:
        shaped: a signal behind the pulse, at twice the sample rate or more.
    """

    weights: Tensor

    def __init__(self, taps: int = 17) -> None:
        super().__init__()
        require_range("taps", taps, 1, MAX_TAPS)
        require(taps % 2 == 1, f"taps={taps} has no middle tap: give an odd number")
        self.store("weights", (torch.arange(taps) == taps // 2).float(), trainable=True)

    def forward(self, shaped: Signal) -> Signal:
        """The filtered signal."""
        return _filtered(shaped, self.response(shaped))

    def at_receiver(self, shaped: Signal) -> Signal:
        """`forward`, and then the filter at the sample rate that makes the noise white again.

        That second filter loses nothing. With it, the pulse's matched filter still gives white
        noise of the same variance, so no scale or shape of the taps can change what the SNR means.
        """
        gains = self.response(shaped).unflatten(-1, (shaped.oversampling, -1))
        noise_power = abs2(gains)
        # A pulse that works on blocks folds no images together, so only the phase is left.
        if isinstance(pulse := shaped.grid.pulse, Filter):
            shares = _alias_shares(pulse, gains.shape[-1], shaped.oversampling, like=gains)
            noise_power = (shares * noise_power).sum(0)
        return _filtered(shaped, (gains * noise_power.clamp(min=MIN_VARIANCE).rsqrt()).flatten())

    def response(self, shaped: Signal) -> Tensor:
        """The complex gain on each DFT bin of the signal's samples."""
        taps = len(self.weights)
        samples = shaped.samples.shape[-1] // shaped.oversampling
        period = TAPS_A_SAMPLE * samples
        places = _tap_places(taps, period, like=self.weights)
        gains = torch.fft.fft(self.weights.new_zeros(period).index_add(0, places, self.weights))
        return gains.index_select(0, _bins_in_period(samples, shaped.oversampling, like=gains))


def _filtered(signal: Signal, gains: Tensor) -> Signal:
    return signal.with_samples(torch.fft.ifft(torch.fft.fft(signal.samples) * gains))


@constant
def _tap_places(taps: int, period: int) -> np.ndarray:
    return (np.arange(taps) - taps // 2) % period


@constant
def _bins_in_period(samples: int, oversampling: int) -> np.ndarray:
    length = oversampling * samples
    return np.rint(np.fft.fftfreq(length, 1 / length)).astype(int) % (TAPS_A_SAMPLE * samples)


@constant
def _alias_shares(pulse: Filter, samples: int, oversampling: int) -> np.ndarray:
    """``[oversampling, samples]``: the share of each image in the noise behind the pulse."""
    powers = pulse.response(samples, oversampling).reshape(oversampling, samples) ** 2
    return powers / powers.sum(0)
