"""The code interface."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from torchlink._core.checks import require, require_range
from torchlink._core.tensors import Layer, widened


class Refined(NamedTuple):
    """What a decoder with soft output has found.

    Attributes:
        extrinsic: what the other bits tell of each coded bit, as ln P(1)/P(0), ``[..., n]``.
        bits: the decoded floating-point bits, ``[..., k]``.
        done: whether all parity checks hold, booleans ``[...]``.
    """

    extrinsic: Tensor
    bits: Tensor
    done: Tensor


class Code(Layer, ABC):
    """A binary block code. A subclass writes `forward` and `decode`.

    Args:
        k: information bits in a word.
        n: coded bits in a word.

    Method args:
        llr: ln P(1)/P(0) of the coded bits, ``[..., n]``.

    Attributes:
        soft_output: whether the code has `refine`.
        bit_interleaver: whether a link puts each word through the bit interleaver of TS 38.212.
            None is like False, but a run from 16QAM up then says what that costs.
        footprint: working values of the decoder for each coded bit, from which pieces are sized.
    """

    soft_output = False
    bit_interleaver: bool | None = False
    footprint = 2

    _fixed: tuple[str, ...] = ("k", "n")

    def __init__(self, k: int, n: int) -> None:
        super().__init__()
        require_range("k", k, 1, n)
        self.k = k
        self.n = n

    @abstractmethod
    def forward(self, bits: Tensor) -> Tensor:
        """Encode, to floating-point bits ``[..., n]``.

        Args:
            bits: 0 or 1, ``[..., k]``.
        """

    @abstractmethod
    def decode(self, llr: Tensor) -> Tensor:
        """Decode, to floating-point bits ``[..., k]``."""

    def message_llr(self, llr: Tensor) -> Tensor:
        """ln P(1)/P(0) of the information bits, ``[..., k]``, with a gradient.

        The loss ``decoded`` needs it. `decode` should give its signs.
        """
        raise ValueError(
            f"no gradient passes the decoder of {type(self).__name__}({self.extra_repr()}), which "
            "loss.decoded needs: subclass SoftDecoder, or use code=sionna with code.family="
            "convolutional, turbo or alist"
        )

    def refine(self, llr: Tensor) -> Refined:
        """Decode with soft output, as turbo passes need it."""
        raise ValueError(
            f"code={type(self).__name__} has no soft output: use code=ldpc, "
            "or give it a method refine and set soft_output"
        )

    def failure_cause(self) -> str:
        """Why clean codewords are decoded wrongly, and the fix; asked only once they are."""
        return "decode must undo forward, and take LLRs as ln P(1)/P(0), positive for a 1"

    def extra_repr(self) -> str:
        return f"k={self.k}, n={self.n}"


def checked_message_llr(code: Code, llr: Tensor) -> Tensor:
    """`Code.message_llr`, with its shape checked and in full precision."""
    result = code.message_llr(llr)
    shape = [*llr.shape[:-1], code.k]
    require(
        list(result.shape) == shape and not result.is_complex(),
        f"{type(code).__name__}.message_llr gave {list(result.shape)} for LLRs {list(llr.shape)}: "
        f"give real {shape}, one LLR for each information bit",
    )
    return widened(result)


def word_rows(values: Tensor, length: int, what: str) -> Tensor:
    """``[..., length]`` with a row for each word."""
    require(values.shape[-1] == length, f"got {values.shape[-1]} {what} in a word: give {length}")
    return values.reshape(-1, length)
