"""Polar codes with successive-cancellation decoding."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchlink._core.bits import hard_bits
from torchlink._core.checks import require_power_of_two, require_range
from torchlink._core.tensors import put, take
from torchlink.coding.base import Code
from torchlink.transforms.hadamard import bit_reversal


class Polar(Code):
    """The polar code P(k, n), constructed for the erasure channel of probability 1/2.

    The generator is the Kronecker power of [[1, 0], [1, 1]] with its rows in bit-reversed order, as
    in Liu and Liang (2023), eq. 10. It is decoded by successive cancellation. It is not 5G's polar
    code, whose frozen bits differ and give fewer errors at low rates.

    Args:
        k: information bits, 1 to n.
        n: coded bits, a power of two up to 16384.

    >>> Polar(2, 4)(torch.eye(2))
    tensor([[1., 1., 0., 0.],
            [1., 1., 1., 1.]])
    """

    positions: Tensor
    reversal: Tensor

    def __init__(self, k: int, n: int) -> None:
        super().__init__(k, n)
        require_range("n", n, 2, 16384)
        require_power_of_two("n", n, "the length of a polar code")
        reliable = set(sorted(range(n), key=_erasure_numerators(n).__getitem__)[:k])
        self.frozen = [index not in reliable for index in range(n)]
        self.store_index("positions", torch.tensor(sorted(reliable)))
        self.store_index("reversal", torch.from_numpy(bit_reversal(n)))

    def forward(self, bits: Tensor) -> Tensor:
        message = put(bits.to(self.anchor.dtype), self.positions, self.n)
        return take(_kronecker(message.movedim(-1, 0)).movedim(0, -1), self.reversal)

    def decode(self, llr: Tensor) -> Tensor:
        # With the code's axis first, every step is one pass over contiguous memory.
        llr = take(llr.detach(), self.reversal).movedim(-1, 0).contiguous()
        return take(_kronecker(_cancel(llr, self.frozen)).movedim(0, -1), self.positions)


def _erasure_numerators(n: int) -> list[int]:
    """Bhattacharyya parameters times 2ⁿ. Floats saturate at 1 and then rank high rates wrongly."""
    values = [1]
    unit = 2
    while len(values) < n:
        values = [child for z in values for child in (2 * z * unit - z * z, z * z)]
        unit *= unit
    return values


def _kronecker(bits: Tensor) -> Tensor:
    """The Kronecker transform of the first axis over GF(2); it is its own inverse."""
    result = bits.bool().contiguous()
    for stage in range(len(bits).bit_length() - 1):
        upper, lower = result.unflatten(0, (2**stage, 2, -1)).unbind(1)
        result = torch.stack([upper ^ lower, lower], 1).flatten(0, 2)
    return result.to(bits.dtype)


def _cancel(llr: Tensor, frozen: list[bool]) -> Tensor:
    """The codeword that successive cancellation finds below one node of the decoding tree."""
    if all(frozen):
        return torch.zeros_like(llr)
    if not any(frozen):
        return hard_bits(llr)
    half = len(frozen) // 2
    a, b = llr[:half], llr[half:]
    # This is the exact check-node update: min-sum, and its correction.
    correction = softplus(-(a - b).abs()) - softplus(-(a + b).abs())
    upper = _cancel(correction - (a * b).sign() * torch.minimum(a.abs(), b.abs()), frozen[:half])
    lower = _cancel(b + a * (1 - 2 * upper), frozen[half:])
    return torch.cat([(upper - lower).abs(), lower])
