"""OFDM over TDL-C at 120 km/h from Sionna's blocks, with one tap and fresh, perfect CSI."""

import torch
from sionna.phy import channel, mapping, mimo, ofdm

SIZE, CP, BLOCKS, RATE_HZ = 64, 32, 16, 7.68e6
LAGS = range(-6, 14)
LENGTH = BLOCKS * (CP + SIZE)


class SionnaOFDM(torch.nn.Module):
    def __init__(self, device: str, trainable: bool = False, antennas: int = 1) -> None:
        super().__init__()
        on, speed = {"device": device}, 120 / 3.6
        model = {
            "min_speed": speed,
            "max_speed": speed,
            "num_rx_ant": antennas,
            "num_tx_ant": antennas,
        }
        self.fading = channel.tr38901.TDL("C", 1e-7, 28e9, **model, **on)
        self.convolve = channel.ApplyTimeChannel(LENGTH, len(LAGS), **on)
        self.modulate = ofdm.OFDMModulator(CP, **on)
        self.demodulate = ofdm.OFDMDemodulator(SIZE, LAGS[0], CP, **on)
        self.constellation = mapping.Constellation("qam", 2, **on)
        self.points = None
        if trainable:
            points = self.constellation()
            self.points = torch.nn.Parameter(torch.view_as_real(points).clone())
            self.constellation = mapping.Constellation("custom", 2, points, normalize=True, **on)
        self.map = mapping.Mapper(constellation=self.constellation, **on)
        self.demap = mapping.Demapper("app", constellation=self.constellation, **on)
        turns = torch.outer(torch.tensor(LAGS), torch.arange(-SIZE // 2, SIZE // 2)) / SIZE
        self.phases = torch.exp(-2j * torch.pi * turns).to(device)

    def forward(
        self, frames: int, noise_var: float, bits: torch.Tensor | None = None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The bits and their LLRs, ``[frames, bits]``."""
        if self.points is not None:
            self.constellation.points = torch.view_as_complex(self.points)
        shape = frames, 1, 1, BLOCKS, 2 * SIZE
        if bits is None:
            bits = torch.randint(2, shape, device=self.phases.device).float()
        bits = bits.view(shape)
        paths = self.fading(frames, LENGTH + len(LAGS) - 1, RATE_HZ)
        taps = channel.cir_to_time_channel(RATE_HZ, *paths, LAGS[0], LAGS[-1])
        bins = self.demodulate(self.convolve(self.modulate(self.map(bits)), taps, noise_var))
        windows = taps.view(frames, -1, len(LAGS))[:, :LENGTH].view(*shape[:-1], -1, len(LAGS))
        response = windows[..., CP:, :].mean(-2) @ self.phases
        llr = self.demap(bins / response, noise_var / response.abs() ** 2)
        return bits.flatten(1), llr.flatten(1)


class SionnaMIMO(SionnaOFDM):
    """2 × 2, with a stream at each antenna and LMMSE in each bin."""

    def __init__(self, device: str) -> None:
        super().__init__(device, antennas=2)

    def forward(self, frames: int, noise_var: float) -> tuple[torch.Tensor, torch.Tensor]:
        device = self.phases.device
        bits = torch.randint(2, (frames, 1, 2, BLOCKS, 2 * SIZE), device=device).float()
        paths = self.fading(frames, LENGTH + len(LAGS) - 1, RATE_HZ)
        taps = channel.cir_to_time_channel(RATE_HZ, *paths, LAGS[0], LAGS[-1]) / 2**0.5
        bins = self.demodulate(self.convolve(self.modulate(self.map(bits)), taps, noise_var))
        windows = taps[:, 0, :, 0, :, :LENGTH].unflatten(-2, (BLOCKS, -1))
        response = (windows[..., CP:, :].mean(-2) @ self.phases).permute(0, 3, 4, 1, 2)
        noise = noise_var * torch.eye(2, dtype=bins.dtype, device=device)
        found = mimo.lmmse_equalizer(bins[:, 0].movedim(1, -1), response, noise)
        return bits.flatten(1), self.demap(*(each.movedim(-1, 1) for each in found)).flatten(1)
