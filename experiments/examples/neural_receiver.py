"""Train a neural OFDM receiver in a plain PyTorch loop, and compare it with classical ones."""

import torch

from torchlink import OFDM, QAM, TDL, Link, OneTap, study
from torchlink.receivers import FreshCSI, NeuralReceiver, SplineEstimator
from torchlink.waveforms import Pilots

STEPS = 600
FRAMES = 512
SNR_DB = [0, 4, 8, 12, 16, 20, 24]

torch.manual_seed(0)
waveform, channel = OFDM(), TDL("C", speed_kmh=120)
parts = QAM(4), waveform, channel
pilots = Pilots(waveform, spacing=4, values="qpsk")

# The network sees the received carriers and the pilots, and has no model of the channel.
neural = Link(*parts, pilots=pilots, receiver=NeuralReceiver())

optimiser = torch.optim.Adam(neural.parameters(), lr=0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
for _ in range(STEPS):
    bits = neural.random_bits(4)  # four frames, each with a channel and an SNR of its own
    llr = neural(bits, neural.noise_var(snr_db=torch.empty(4).uniform_(5, 25)))
    loss = torch.nn.functional.binary_cross_entropy_with_logits(llr, bits)
    optimiser.zero_grad()
    loss.backward()
    torch.nn.utils.clip_grad_norm_(neural.parameters(), 0.05)
    optimiser.step()
    schedule.step()

spline = SplineEstimator(waveform, channel, pilots)
links = {
    "LS and spline": Link(*parts, OneTap(), pilots=pilots, csi=spline),
    "LMMSE estimate": Link(*parts, OneTap(), pilots=pilots),  # the default with a comb of pilots
    "Neural receiver": neural,
    "True CSI": Link(*parts, OneTap(), pilots=pilots, csi=FreshCSI()),
}
# With precision 0 every curve gets the same frames, so the gaps between them are sharp.
results = study.run(links, snr_db=SNR_DB, stop={"precision": 0, "max_frames": FRAMES})
