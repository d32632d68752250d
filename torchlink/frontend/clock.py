"""A receiver whose sample clock runs at another rate than the transmitter's."""

import torch

from torchlink._core.checks import require_range
from torchlink._core.tensors import real_dtype
from torchlink.frontend.stages import ReceiveStage, Signal
from torchlink.waveforms.pulses import Sinc

SPAN = 32  # samples on each side; a sinc's further tails hold 2% of a small drift's error


class ClockOffset(ReceiveStage):
    """The delay drifts by ε samples in each sample, and is 0 in the middle of the frame.

    The samples are interpolated with the link's pulse. That is exact for a sinc, and for paths at
    whole delays. Other paths behind a pulse with a roll-off differ at the edges of the band.

    Args:
        ppm: ε, in parts per million. It is positive if the receiver's clock runs fast.
    """

    footprint = 2

    def __init__(self, ppm: float) -> None:
        super().__init__()
        require_range("clock_ppm", ppm, -1e4, 1e4)
        self.ppm = ppm

    def forward(self, signal: Signal) -> Signal:
        samples = signal.samples
        length = samples.shape[-1]
        pulse = signal.grid.pulse
        if pulse.is_periodic or signal.oversampling > 1:
            pulse = Sinc()
        times = torch.arange(length, device=samples.device)
        drift = (times - (length - 1) / 2).to(real_dtype(samples)) * (1e-6 * self.ppm)
        whole = drift.round()
        margin = SPAN + int(1e-6 * abs(self.ppm) * length) + 1
        padded = torch.nn.functional.pad(samples, (margin, margin))
        places = times - whole.long() + margin
        stays_within_a_sample = 1e-6 * abs(self.ppm) * length < 1
        result = samples.new_zeros(())
        for lag in range(-SPAN, SPAN + 1):
            if stays_within_a_sample:
                delayed = padded.narrow(-1, margin - lag, length)
            else:
                delayed = padded.index_select(-1, places - lag)
            weights = pulse.taps(lag - (drift - whole), signal.grid).to(samples.dtype)
            result = torch.addcmul(result, weights, delayed)
        return signal.with_samples(result)
