"""Learn a joint source-channel code that sends two Gaussian values as one, with no bits."""

import matplotlib.pyplot as plt
import torch
from torch.nn import Linear, ReLU, Sequential

from torchlink import AWGN, OFDM, SymbolLink

STEPS = 8000
FRAMES = 64
SNR_DB = [0, 5, 10, 15, 20, 25, 30]


def network(inputs, outputs):
    hidden = [layer for width in (inputs, 48, 48) for layer in (Linear(width, 48), ReLU())]
    return Sequential(*hidden, Linear(48, outputs))


def distortion(frames, snr_db):
    source = torch.randn(frames, link.symbols_per_frame, 2, 2)  # a pair for I, and one for Q
    symbols = torch.view_as_complex(encoder(source).squeeze(-1))
    symbols = symbols / symbols.abs().square().mean().sqrt()  # the link checks this power
    estimate, _ = link(symbols, link.noise_var(snr_db=snr_db))
    return (decoder(torch.view_as_real(estimate).unsqueeze(-1)) - source).square().mean()


torch.manual_seed(0)
link = SymbolLink(OFDM(blocks=4), AWGN())
encoder, decoder = network(2, 1), network(1, 2)
optimiser = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], lr=0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
for _ in range(STEPS):
    optimiser.zero_grad()
    distortion(1, snr_db=20).backward()
    optimiser.step()
    schedule.step()

snr = 10 ** (torch.tensor(SNR_DB) / 10)
curves = {  # each is the source's power over the distortion
    "Shannon bound": (1 + snr).sqrt(),
    "Learned at 20 dB": 1 / torch.stack([distortion(FRAMES, db).detach() for db in SNR_DB]),
    "Best linear code": 2 / (1 + 1 / (1 + snr)),  # sends one value, and guesses 0 for the other
}
figure, axes = plt.subplots(subplot_kw={"xlabel": "SNR (dB)", "ylabel": "SDR (dB)"})
for label, sdr in curves.items():
    axes.plot(SNR_DB, 10 * sdr.log10(), "o-", label=label)
    print(f"{label:17}", *(f"{level:5.1f}" for level in 10 * sdr.log10()), "dB")
axes.legend()
figure.savefig("gaussian_source.png", dpi=150)
