"""Interleave frequency-division multiplexing."""

import torch
from torch import Tensor

from torchlink._core.seeds import fixed_rng
from torchlink._core.tensors import take
from torchlink.transforms.fourier import dft, idft
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.operations import Operations, fft_operations


class IFDM(Waveform):
    """An inverse DFT of each block, then one random permutation Π of its samples.

    $$ s = Π F^H x $$

    Args:
        seed: of the permutation.

    The other arguments are those of `Waveform`.
    """

    order: Tensor
    inverse_order: Tensor

    def __init__(
        self,
        size: int = 64,
        cp: int = 32,
        blocks: int = 16,
        spacing_khz: float = 120.0,
        *,
        seed: int = 0,
    ) -> None:
        super().__init__(size, cp, blocks, spacing_khz)
        self.store_index("order", torch.from_numpy(fixed_rng(seed, "ifdm").permutation(size)))
        self.store_index("inverse_order", self.order.argsort())

    def modulate(self, symbols: Tensor) -> Tensor:
        return take(idft(symbols), self.order)

    def demodulate(self, samples: Tensor) -> Tensor:
        return dft(take(samples, self.inverse_order))

    def operations(self) -> Operations:
        return fft_operations(self.size) * self.blocks
