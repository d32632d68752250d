"""Train a receiver on the stream of samples. It learns to use the prefix, which others drop."""

import torch

from torchlink import AWGN, OFDM, QAM, Link, OneTap, study
from torchlink.receivers import Receiver
from torchlink.training import cross_entropy_loss

STEPS = 1000
FRAMES = 2048
SNR_DB = [0, 2, 4, 6, 8, 10]


class SampleReceiver(Receiver):
    """One real matrix from a block's samples, with its prefix, to its LLRs. It knows no DFT."""

    needs_samples = True

    def __init__(self, waveform):
        super().__init__()
        self.layer = torch.nn.Linear(2 * (waveform.cp + waveform.size), 2 * waveform.size)

    def forward(self, arrival, layout):
        stream = arrival.signal.samples[..., 0, :]  # that of the only antenna
        blocks = torch.view_as_real(stream).flatten(-2).unflatten(-1, (layout.waveform.blocks, -1))
        return (self.layer(blocks) / arrival.noise_var).flatten(-2)


torch.manual_seed(0)
waveform = OFDM(size=16, cp=8)
parts = QAM(4), waveform, AWGN()
learned = Link(*parts, receiver=SampleReceiver(waveform))

optimiser = torch.optim.Adam(learned.parameters(), lr=0.05)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
for step in range(STEPS):
    optimiser.zero_grad()
    cross_entropy_loss(learned, learned.draw(32, "training", step), noise_var=0.3).backward()
    optimiser.step()
    schedule.step()

results = study.run(
    {"Prefix dropped": Link(*parts, OneTap()), "Learned on all samples": learned},
    snr_db=SNR_DB,
    stop={"precision": 0, "max_frames": FRAMES},
    figures={"ber": {"gain": {"at": 1e-2}}},  # prints the gain in dB over the first curve
)
