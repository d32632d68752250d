"""Orthogonal time sequency multiplexing."""

from torch import Tensor

from torchlink._core.checks import require_power_of_two
from torchlink.transforms import FWHT
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.operations import Operations, fwht_operations


class OTSM(Waveform):
    r"""A Walsh-Hadamard transform across the blocks: symbols are ``[..., sequency, delay]``.

    With the ±1 Walsh matrix W in sequency order, sample n of block b, of B blocks, is

    $$ s[b, n] = \frac{1}{\sqrt{B}} ∑_k W[b, k] x[k, n] $$

    ``blocks`` is a power of two. The arguments are those of `Waveform`.
    """

    spans_blocks = True

    def __init__(
        self, size: int = 64, cp: int = 32, blocks: int = 16, spacing_khz: float = 120.0
    ) -> None:
        super().__init__(size, cp, blocks, spacing_khz)
        require_power_of_two("blocks", blocks, "the size of a Hadamard matrix")
        self.transform = FWHT("sequency")

    def modulate(self, symbols: Tensor) -> Tensor:
        return self.transform(symbols.mT).mT.contiguous()

    def demodulate(self, samples: Tensor) -> Tensor:
        return self.modulate(samples)

    def operations(self) -> Operations:
        return fwht_operations(self.blocks) * self.size
