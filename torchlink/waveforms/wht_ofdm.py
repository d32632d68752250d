"""OFDM with a Walsh-Hadamard transform."""

from typing import Literal

from torch import Tensor

from torchlink._core.checks import require_choice, require_power_of_two, require_range
from torchlink.transforms.fourier import dft, idft
from torchlink.transforms.hadamard import fwht
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.ofdm import add_guard, remove_guard
from torchlink.waveforms.operations import Operations, fft_operations, fwht_operations


class WHTOFDM(Waveform):
    """OFDM with a natural-order WHT of the whole block (Lian, Ying, Wang and Wang).

    Args:
        wht: ``after`` the inverse DFT, as in the paper, or ``before`` it.
        guard: empty inputs, placed as in `OFDM`. The WHT spreads over them, so the edges
            of the band do not stay empty.

    The other arguments are those of `Waveform`.
    """

    def __init__(
        self,
        size: int = 64,
        cp: int = 32,
        blocks: int = 16,
        spacing_khz: float = 120.0,
        *,
        wht: Literal["after", "before"] = "after",
        guard: int = 0,
    ) -> None:
        super().__init__(size, cp, blocks, spacing_khz)
        require_power_of_two("size", size, "the size of a Hadamard matrix")
        require_choice("wht", wht, ("after", "before"))
        require_range("guard", guard, 0, size - 1)
        self.wht = wht
        self.symbols = size - guard

    def modulate(self, symbols: Tensor) -> Tensor:
        carriers = add_guard(symbols, self.size)
        if self.wht == "after":
            return fwht(idft(carriers))
        return idft(fwht(carriers))

    def demodulate(self, samples: Tensor) -> Tensor:
        if self.wht == "after":
            return remove_guard(dft(fwht(samples)), self.symbols)
        return remove_guard(fwht(dft(samples)), self.symbols)

    def operations(self) -> Operations:
        return (fft_operations(self.size) + fwht_operations(self.size)) * self.blocks
