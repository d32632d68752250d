"""Your own channel estimator: a convolutional network that refines least squares."""

import torch
from torch import nn

from torchlink.receivers import ChannelEstimate, ChannelEstimator, least_squares


class ConvEstimator(ChannelEstimator):
    def __init__(self, width: int = 16) -> None:
        super().__init__()
        # The band wraps around at bin 0, so the padding is circular.
        self.network = nn.Sequential(
            nn.Conv2d(2, width, (1, 17), padding="same", padding_mode="circular", bias=False),
            nn.PReLU(init=1.0),
            nn.Conv2d(width, 2, (5, 3), padding="same", padding_mode="replicate", bias=False),
        )
        self.log_error = nn.Parameter(torch.tensor([-1.0, -5.0]))

    def estimate(self, arrival, layout):
        coarse = least_squares(arrival, layout).response  # [..., rx, tx, blocks, size]
        planes = torch.view_as_real(coarse.flatten(0, -3)).movedim(-1, 1)
        real, imag = self.network(planes).to(self.anchor).unbind(1)
        response = torch.complex(real, imag).view(coarse.shape)
        noise_gain, floor = self.log_error.exp()
        error_var = noise_gain * arrival.noise_var + floor
        return ChannelEstimate.from_response(response, error_var, layout)
