"""The least that a code must do: decode its own codewords when there is no noise."""

import torch
from torch import Tensor

from torchlink._core.bits import random_bits
from torchlink._core.seeds import global_seed, seeded_generator
from torchlink.coding.base import Code

WORDS = 32  # a single bit that the decoder guesses goes unnoticed once in 2³² tests
CLEAN_LLR = 10.0  # firm, and yet its tanh is below 1 in float32


@torch.no_grad()
def noiseless_failure(code: Code, like: Tensor) -> str | None:
    """How often and why the code fails without noise; None if it does not.

    Args:
        like: has the code's device and precision.
    """
    bits = random_bits((WORDS, 1, code.k), like, seeded_generator("noiseless", device=like.device))
    with global_seed("noiseless", device=like.device):
        decoded = code.decode(CLEAN_LLR * (2 * code(bits) - 1))
    wrong = int((decoded != bits).any(-1).sum())
    if not wrong:
        return None
    return f"{wrong} of {WORDS} words are decoded wrongly without noise: {code.failure_cause()}"
