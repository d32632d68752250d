"""Your own waveform, on the command line with no edit to torchlink.

cd experiments
torchlink waveform._target_=own_waveform.ChirpOFDM +waveform.rate=3 snr_db=[10,20]
"""

import torch

from torchlink.waveforms import Waveform


class ChirpOFDM(Waveform):
    """OFDM whose carriers sweep the band ``rate`` times in a block."""

    def __init__(self, size=64, cp=32, blocks=16, spacing_khz=120.0, rate: int = 1) -> None:
        super().__init__(size, cp, blocks, spacing_khz)
        # A real buffer follows .to(device) and .double(); a complex one would not.
        self.register_buffer("phase", torch.pi * (rate * torch.arange(size) ** 2 / size % 2))

    def modulate(self, symbols: torch.Tensor) -> torch.Tensor:
        return torch.fft.ifft(symbols, norm="ortho") * torch.exp(1j * self.phase)

    def demodulate(self, samples: torch.Tensor) -> torch.Tensor:
        return torch.fft.fft(samples * torch.exp(-1j * self.phase), norm="ortho")
