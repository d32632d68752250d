"""Your own convolutional OFDM receiver, which estimates the channel and detects in one.

cd experiments
torchlink experiment=own_receiver.yaml
"""

import torch
from torch import nn

from torchlink.receivers import Receiver


class ConvReceiver(Receiver):
    def __init__(self, mapper, width: int = 24) -> None:
        super().__init__()
        # Two dilated layers reach the pilots on either side; the band wraps around at bin 0.
        wrap = {"padding_mode": "circular"}
        self.smooth = nn.Sequential(
            nn.Conv2d(2, width, (3, 7), padding=(1, 3), bias=False, **wrap),
            nn.Conv2d(width, 2, (3, 5), padding=(1, 4), dilation=(1, 2), bias=False, **wrap),
        )
        self.detect = nn.Sequential(
            nn.Conv2d(4, width, 1), nn.ReLU(), nn.Conv2d(width, mapper.bits_per_symbol, 1)
        )

    def forward(self, arrival, layout):
        at_pilots = arrival.bins * layout.pilot_bins.conj()  # 0 where there is no pilot
        channel = torch.complex(*self.smooth(planes(at_pilots)).unbind(1))
        matched = arrival.bins * channel.conj()
        per_bin = self.detect(torch.cat([planes(matched), planes(channel * channel.conj())], 1))
        return layout.at_data(per_bin).mT.flatten(1)


def planes(values):
    return torch.stack([values.real, values.imag], 1)
