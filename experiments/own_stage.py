"""A trainable transmit stage: a cubic predistorter that keeps the transmit power."""

import torch

from torchlink.frontend import TransmitStage


class Predistorter(TransmitStage):
    def __init__(self):
        super().__init__()
        self.cubic = torch.nn.Parameter(torch.zeros((), dtype=torch.cfloat))

    def forward(self, signal):
        gain = 1 + self.cubic * signal.samples.abs().square() / signal.power
        return signal.with_samples(gain * signal.samples).with_power_of(signal)
