"""Learn the spreading matrices of index modulation, and compare them with Gram-Schmidt draws."""

import torch

from torchlink import AWGN, OFDM, IndexMapper, Link, OneTap, study
from torchlink.mapping import GramSchmidt, Learned, union_bound

DRAWS = 25
STEPS = 300
FRAMES = 4096
EBN0_DB = [4, 5, 6, 7, 8, 9, 10, 11]


def link_with(spreading):
    """Four QPSK symbols are spread by one of four unitary matrices, which carries two more bits."""
    mapper = IndexMapper(n=4, k=4, order=4, num_matrices=4, spreading=spreading)
    return Link(mapper, OFDM(), AWGN(), OneTap())


def log_bound(link):
    """The union bound on the BER is differentiable, and needs no simulation."""
    return union_bound(link.mapper, link.noise_var(ebn0_db=10)).log()


# Random matrices differ widely, so a fair baseline is the median and the best of many draws.
draws = sorted((link_with(GramSchmidt(seed)) for seed in range(DRAWS)), key=log_bound)

learned = link_with(Learned())  # starts from a Gram-Schmidt draw, and stays unitary
optimiser = torch.optim.Adam(learned.parameters(), lr=0.05)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
for _ in range(STEPS):
    optimiser.zero_grad()
    log_bound(learned).backward()
    optimiser.step()
    schedule.step()

results = study.run(
    {f"Median of {DRAWS} draws": draws[DRAWS // 2], "Best draw": draws[0], "Learned": learned},
    ebn0_db=EBN0_DB,
    stop={"precision": 0.05, "max_frames": FRAMES},
    figures={"ber": {"gain": {"at": 1e-3}}},  # prints the gains in dB over the first curve
)
