"""The interface of a user's decoder."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchlink._core.bits import hard_bits
from torchlink._core.checks import require
from torchlink._core.seeds import seeded_generator
from torchlink.coding.base import Code, checked_message_llr

PROBED_WORDS = 16


class SoftDecoder(Code):
    """A decoder of your own for any code. A subclass writes `message_llr`.

    It takes the place of the code in a link. Its decisions are the signs of its LLRs, and the loss
    ``decoded`` trains it.

    Args:
        code: encodes the words.

    >>> from torchlink.coding import Polar
    >>> class Majority(SoftDecoder):
    ...     def message_llr(self, llr):
    ...         return llr.sum(-1, keepdim=True)
    >>> Majority(Polar(1, 4)).decode(torch.tensor([1.0, 2, -1, 1]))
    tensor([1.])
    """

    _fixed = (*Code._fixed, "code")

    def __init__(self, code: Code) -> None:
        require(isinstance(code, Code), f"code={code!r} is no Code: pass one, as Polar(8, 16)")
        super().__init__(code.k, code.n)
        self.code = code
        self.bit_interleaver = code.bit_interleaver

    @abstractmethod
    def message_llr(self, llr: Tensor) -> Tensor:
        """ln P(1)/P(0) of the information bits, ``[..., k]``."""

    def forward(self, bits: Tensor) -> Tensor:
        return self.code(bits)

    def decode(self, llr: Tensor) -> Tensor:
        return hard_bits(checked_message_llr(self, llr))


@torch.no_grad()
def ignores_message_llr(code: Code, like: Tensor) -> bool:
    """Whether the code has LLRs of its message, and decides otherwise on words of noise."""
    llr = torch.randn(PROBED_WORDS, 1, code.n, generator=seeded_generator("decisions")).to(like)
    try:
        soft = code.message_llr(llr)
    except ValueError:
        return False
    return float((hard_bits(soft) != code.decode(llr)).double().mean()) > 0.01
