"""Walsh-Hadamard transform division multiplexing."""

from torch import Tensor

from torchlink._core.checks import require_power_of_two
from torchlink.transforms import FWHT
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.operations import Operations, fwht_operations


class WHTDM(Waveform):
    r"""A sequency-ordered Walsh-Hadamard transform of each block (Wang et al. 2026).

    $$ s[n] = \frac{1}{\sqrt{N}} ∑_k W[n, k] x[k] $$

    W is the ±1 Walsh matrix, so ``size`` is a power of two. The arguments are those of `Waveform`.
    """

    def __init__(
        self, size: int = 64, cp: int = 32, blocks: int = 16, spacing_khz: float = 120.0
    ) -> None:
        super().__init__(size, cp, blocks, spacing_khz)
        require_power_of_two("size", size, "the size of a Hadamard matrix")
        self.transform = FWHT("sequency")

    def modulate(self, symbols: Tensor) -> Tensor:
        return self.transform(symbols)

    def demodulate(self, samples: Tensor) -> Tensor:
        return self.transform(samples)

    def operations(self) -> Operations:
        return fwht_operations(self.size) * self.blocks
