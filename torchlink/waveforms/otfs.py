"""Orthogonal time frequency space modulation."""

from typing import Literal

import torch
from torch import Tensor

from torchlink._core.checks import require_choice
from torchlink.transforms.fourier import dft, idft
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.operations import Operations, fft_operations


class OTFS(Waveform):
    r"""An inverse DFT across the blocks: symbols are ``[..., Doppler, delay]``.

    Sample n of block b, of B blocks, is

    $$ s[b, n] = \frac{1}{\sqrt{B}} ∑_k x[k, n] e^{j2πkb/B} $$

    Args:
        form: ``zak`` does just that. ``isfft`` goes through the time-frequency grid and an OFDM
            modulator: the same samples for two more FFT stages.

    The other arguments are those of `Waveform`.
    """

    spans_blocks = True

    def __init__(
        self,
        size: int = 64,
        cp: int = 32,
        blocks: int = 16,
        spacing_khz: float = 120.0,
        *,
        form: Literal["zak", "isfft"] = "zak",
    ) -> None:
        super().__init__(size, cp, blocks, spacing_khz)
        require_choice("form", form, ("zak", "isfft"))
        self.form = form

    def modulate(self, symbols: Tensor) -> Tensor:
        samples = torch.fft.ifft(symbols, dim=-2, norm="ortho")
        if self.form == "isfft":
            return idft(dft(samples))
        return samples

    def demodulate(self, samples: Tensor) -> Tensor:
        return torch.fft.fft(samples, dim=-2, norm="ortho")

    def operations(self) -> Operations:
        across_blocks = fft_operations(self.blocks) * self.size
        within_blocks = fft_operations(self.size) * self.blocks
        if self.form == "isfft":
            return across_blocks + within_blocks * 2
        return across_blocks
