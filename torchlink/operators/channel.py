"""From the bins of every transmit antenna to those of every receive antenna."""

import torch
from torch import Tensor

from torchlink.channels import Realisation
from torchlink.operators.antennas import Antennas
from torchlink.transforms.linear_map import LinearMap


class ChannelMap(LinearMap):
    """F·H·Fᴴ, summed over the users and their antennas.

    It maps ``[..., users, tx, blocks, size]`` to ``[..., rx, blocks, size]``.

    Args:
        channel: a realisation whose last batch axes are ``antennas.axes``.
        antennas: who has a channel to whom.
    """

    def __init__(self, channel: Realisation, antennas: Antennas) -> None:
        self.channel = channel
        self.antennas = antennas

    @property
    def terms(self) -> Tensor:
        """Those of the channel, ``[..., users, rx, tx, rank, blocks, size]``."""
        return self.antennas.with_channel_axes(self.channel.terms, 3)

    def apply(self, bins: Tensor) -> Tensor:
        if self.antennas.is_single:
            return self.channel.apply_bins(bins.squeeze((-4, -3))).unsqueeze(-3)
        # The senders are summed before the FFTs, which are then needed once for each antenna.
        (first_term, first_bins), *others = zip(
            _each_sender(self.terms), _each_sender(bins[..., None, :, None, :, :]), strict=True
        )
        total = first_term * first_bins
        for term, sent in others:
            total = torch.addcmul(total, term, sent)
        basis = self.channel.basis
        if basis is None or self.channel.rank == 1:
            return total.squeeze(-3)
        varying = torch.fft.ifft(total[..., 1:, :, :]) * (basis[1:, None] + 0j)
        varying = varying.squeeze(-3) if self.channel.rank == 2 else varying.sum(-3)
        return torch.fft.fft(varying).add_(total[..., 0, :, :])

    def adjoint(self, bins: Tensor) -> Tensor:
        if self.antennas.is_single:
            return self.channel.adjoint_bins(bins.squeeze(-3))[..., None, None, :, :]
        basis = self.channel.basis
        by_term = bins.unsqueeze(-3)
        if basis is not None and self.channel.rank > 1:
            varying = torch.fft.fft(torch.fft.ifft(by_term) * (basis[1:, None] + 0j))
            by_term = torch.cat([by_term, varying], -3)
        # Conjugating the bins twice spares a pass over the terms.
        conjugates = by_term.conj().resolve_conj()[..., None, :, None, :, :, :]
        return (self.terms * conjugates).sum((-5, -3)).conj().resolve_conj()


def _each_sender(values: Tensor) -> list[Tensor]:
    """``[..., users, rx, tx, rank, blocks, size]``, split along the users and their antennas."""
    return [user for antenna in values.unbind(-4) for user in antenna.unbind(-5)]
