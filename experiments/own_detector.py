"""Your own neural OFDM-IM detector, trained in a plain PyTorch loop and compared with ML.

python experiments/own_detector.py
"""

import torch
from torch import nn

from torchlink import OFDM, IndexMapper, Link, OneTap, Rayleigh
from torchlink.receivers import Detector
from torchlink.simulation import simulate_ber


class NeuralDetector(Detector):
    """A small network on each subblock's matched-filter outputs and channel gains."""

    def __init__(self, mapper: IndexMapper, width: int = 128) -> None:
        super().__init__()
        self.network = nn.Sequential(
            nn.Linear(3 * mapper.group_size, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, mapper.bits_per_group),
        )

    def forward(self, received, operator, noise_var, mapper):
        matched = operator.adjoint(received)
        gain = operator.frequency_response().abs().square().expand(matched.shape)
        features = torch.cat([mapper.group(x) for x in (matched.real, matched.imag, gain)], -1)
        return self.network(features).flatten(-2)


def main(steps: int = 3000) -> dict[str, list[dict]]:
    torch.manual_seed(0)
    mapper = IndexMapper(n=4, k=2, order=2)
    parts = mapper, OFDM(size=64, cp=63, blocks=1), Rayleigh(taps=64)
    neural, ml = Link(*parts, NeuralDetector(mapper)), Link(*parts, OneTap())

    optimiser = torch.optim.Adam(neural.parameters(), lr=5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        bits = neural.random_bits(64)
        llr = neural(bits, neural.noise_var(ebn0_db=12))
        loss = nn.functional.binary_cross_entropy_with_logits(llr, bits)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()

    results = {}
    for name, link in (("neural", neural), ("ML", ml)):
        results[name] = simulate_ber(link, ebn0_db=[5, 10, 15], precision=0.05, max_frames=10**5)
        for row in results[name]:
            print(
                f"{name:7}"
                + "{ebn0_db:3.0f} dB  {ber:.2e}  ({ber_low:.2e} to {ber_high:.2e})".format(**row)
            )
    return results


if __name__ == "__main__":
    main()
