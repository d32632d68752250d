"""Your own channel: a train between two masts that send the same signal."""

import torch
from torch.nn.functional import normalize, one_hot

from torchlink import AFDM, LMMSE, OFDM, OTFS, QAM, Link, check, study
from torchlink.channels import Channel, from_taps

FRAMES = 1024
SNR_DB = [0, 2, 4, 6, 8, 10, 12, 14, 16]
LIGHT = 3e8  # m/s


class Railway(Channel):
    """One ray from the mast behind and one from the mast ahead, with opposite Doppler shifts."""

    def __init__(self, gap_m=1000.0, doppler_hz=1600.0):
        super().__init__()
        self.gap_m, self.doppler_hz = gap_m, doppler_hz

    def forward(self, grid, batch=(), generator=None):
        like = {"dtype": self.anchor.dtype, "device": self.anchor.device}  # follows link.to(...)
        place = torch.rand(*batch, 1, generator=generator, **like)  # of the train, in each frame
        phase = torch.rand(*batch, 1, 2, generator=generator, **like)

        distance = self.gap_m * torch.cat([place, 1 - place], -1)
        amplitude = normalize(distance.flip(-1), dim=-1)  # each as 1/distance, with a power of 1
        time = torch.arange(grid.samples, **like) / grid.sample_rate_hz
        turns = phase + self.doppler_hz * torch.stack([-time, time], -1)
        rays = amplitude.unsqueeze(-2) * torch.exp(2j * torch.pi * turns)  # [..., samples, 2]

        per_metre = grid.sample_rate_hz / LIGHT
        lag = (per_metre * (distance - distance.amin(-1, keepdim=True))).round().long()
        taps = rays @ one_hot(lag, round(per_metre * self.gap_m) + 1).to(rays.dtype)
        return from_taps(grid, taps)  # taps: [..., samples, lags]


check(Railway())  # raises if the shapes, the power or the use of the generator are wrong

links = {
    kind.__name__: Link(QAM(4), kind(cp=8, spacing_khz=30), Railway(), LMMSE())
    for kind in (OFDM, AFDM, OTFS)
}
results = study.run(links, snr_db=SNR_DB, stop={"max_frames": FRAMES})
