"""Train a neural decoder for a short polar code, with a loss after the decoder."""

import torch
from torch.nn import Linear, ReLU, Sequential

from torchlink import AWGN, OFDM, QAM, Link, OneTap, study
from torchlink.coding import Polar, SoftDecoder
from torchlink.training import decoded_loss

K = 8
N = 16
STEPS = 4000
FRAMES = 1024
EBN0_DB = [0, 1, 2, 3, 4, 5, 6]


class NeuralDecoder(SoftDecoder):
    """From the LLRs of a word to those of its message. It knows nothing of the code."""

    def __init__(self, code):
        super().__init__(code)
        hidden = Linear(code.n, 256), ReLU(), Linear(256, 128), ReLU()
        self.network = Sequential(*hidden, Linear(128, code.k))

    def message_llr(self, llr):
        return self.network(llr / 4)


torch.manual_seed(0)
parts = QAM(4), OFDM(), AWGN(), OneTap()
neural = Link(*parts, code=NeuralDecoder(Polar(K, N)))

optimiser = torch.optim.Adam(neural.parameters(), lr=0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
for step in range(STEPS):
    noise_var = neural.noise_var(ebn0_db=torch.empty(4).uniform_(1, 5))
    optimiser.zero_grad()
    decoded_loss(neural, neural.draw(4, "training", step), noise_var).backward()
    optimiser.step()
    schedule.step()

links = {
    "Successive cancellation": Link(*parts, code=Polar(K, N)),
    "Neural decoder": neural,
}
stop = {"precision": 0, "max_frames": FRAMES}
results = study.run(links, ebn0_db=EBN0_DB, stop=stop, figures={"ber": {"gain": {"at": 1e-2}}})
