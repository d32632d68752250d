"""The rules of channels."""

import numpy as np
import torch

from torchlink._core.checks import require
from torchlink._core.seeds import seeded_generator
from torchlink._core.tensors import abs2
from torchlink.channels import Channel, TapRealisation
from torchlink.contracts.rules import Contract, noise, require_shape
from torchlink.waveforms import Grid


def contract_on(grid: Grid) -> Contract:
    """The rules for frames of this timing."""
    draws = max(64, min(1024, 2**19 // grid.samples))

    def shapes(channel: Channel) -> None:
        """forward gives a TapRealisation, as from_taps does, for any batch shape, on its lags"""
        for batch in ((), (2, 3)):
            drawn = channel(grid, batch)
            require(isinstance(drawn, TapRealisation), f"it gives a {type(drawn).__name__}")
            taps = drawn.taps()
            require_shape("taps", taps, *batch, *taps.shape[-2:], is_complex=True)
            require(drawn.lags == channel.lags(grid), f"it draws {drawn.lags}, unlike lags()")

    def antennas(channel: Channel) -> None:
        """draw_pairs gives a realisation for each frame and each pair of antennas"""
        pairs = channel.antennas or (3, 2)
        try:
            channel.check_antennas(*pairs)
        except ValueError:
            return  # the channel is made for other arrays
        taps = channel.draw_pairs(grid, (4,), pairs).taps()
        require_shape("taps", taps, 4, *pairs, *taps.shape[-2:], is_complex=True)

    def seeding(channel: Channel) -> None:
        """everything random comes from the generator, so that a seed fixes the draw"""
        first, second = (channel(grid, (4,), seeded_generator("contract")).taps() for _ in range(2))
        require(torch.equal(first, second), "two draws with equal generators differ")

    def unit_power(channel: Channel) -> None:
        """the taps have a mean power of 1 in all, on which the SNR rests"""
        powers = abs2(channel(grid, (draws,)).taps()).sum(-1).mean(-1)
        margin = 0.05 + 5 * float(powers.std()) / draws**0.5
        require(abs(float(powers.mean()) - 1) < margin, f"it is {float(powers.mean()):.3g}")

    def covariance(channel: Channel) -> None:
        """covariance is E[h·hᴴ] of the taps that forward draws"""
        taps = channel(grid, (draws,)).taps()[:, -1].numpy()
        stated = channel.covariance(grid)
        require(stated.shape == (taps.shape[1],) * 2, f"it has shape {list(stated.shape)}")
        standard_error = np.sqrt((abs(taps.T) ** 2 @ abs(taps) ** 2) / draws**2)
        error = abs(taps.T @ taps.conj() / draws - stated)
        require(
            bool((error < 8 * standard_error + 1e-3).all()),
            f"they differ by up to {error.max():.2g}",
        )

    def operator(channel: Channel) -> None:
        """apply equals the plain convolution where the prefix covers the taps"""
        drawn = channel(grid, (16,))
        blocks = noise(channel, 16, grid.blocks, grid.size)
        blocks[..., grid.size - grid.padding :] = 0
        if drawn.keeps_blocks_apart:
            plain = drawn.propagate(blocks)
            error = float(abs2(drawn.apply(blocks) - plain).mean() / abs2(plain).mean())
            require(error < 1e-3, f"they differ by {error:.1e} of the power")

    return Contract(
        (shapes, antennas, seeding, unit_power, covariance, operator),
        lambda part: part(grid, (2,)).terms,
    )
