"""Who has a channel to whom: the users, their antennas, and those of the receiver."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlink._checks import require, require_range
from torchlink.channels import Realisation
from torchlink.waveforms import Waveform
from torchlink.waveforms.streams import by_antenna
from torchlink.waveforms.users import own_shares, separate

MAX_TX = 16
MAX_RX = 256
MAX_PAIRS = 1024


@dataclass(frozen=True)
class Antennas:
    """The lengths of the axes for users, layers and antennas.

    Inside a link these axes are always there: a channel has ``[..., users, rx, tx]``, and what
    arrives has ``[..., rx]``. The tensors that users see lack the axes that their link does not
    need, and the methods here turn either form into a view of the other.

    Attributes:
        rx, tx: antennas at the receiver, and at each user.
        users: with channels of their own; 1 if they share one.
    """

    rx: int = 1
    tx: int = 1
    users: int = 1

    def __post_init__(self) -> None:
        require_range("tx_antennas", self.tx, 1, MAX_TX)
        require_range("rx_antennas", self.rx, 1, MAX_RX)
        require(
            self.pairs <= MAX_PAIRS,
            f"tx_antennas={self.tx} and rx_antennas={self.rx} make {self.pairs} pairs "
            f"(limit {MAX_PAIRS}): use fewer",
        )

    @property
    def layers(self) -> int:
        """The streams of symbols that each user sends at once: one on each antenna."""
        return self.tx

    @property
    def pairs(self) -> int:
        """The pairs of a transmit and a receive antenna that each user has."""
        return self.rx * self.tx

    @property
    def is_single(self) -> bool:
        """Whether the link has just one channel."""
        return self.users == self.rx == self.tx == 1

    @property
    def user_axes(self) -> tuple[int, ...]:
        """``(users,)``, unless there is one."""
        return (self.users,) if self.users > 1 else ()

    @property
    def pair_axes(self) -> tuple[int, ...]:
        """``(rx, tx)``, unless both are 1."""
        return (self.rx, self.tx) if self.pairs > 1 else ()

    @property
    def receive_axes(self) -> tuple[int, ...]:
        """The axes before the blocks of what arrives, as users see it."""
        return self.pair_axes[:1]

    @property
    def axes(self) -> tuple[int, ...]:
        """The last batch axes of a channel, as users see it."""
        return self.user_axes + self.pair_axes

    def with_channel_axes(self, values: Tensor, own_axes: int) -> Tensor:
        """A view in which ``[users, rx, tx]`` stand for `axes`, before the last ``own_axes``."""
        batch = values.shape[: values.ndim - own_axes - len(self.axes)]
        own = values.shape[values.ndim - own_axes :]
        return values.view(*batch, self.users, self.rx, self.tx, *own)

    def without_channel_axes(self, values: Tensor, own_axes: int) -> Tensor:
        """The inverse of `with_channel_axes`."""
        batch = values.shape[: values.ndim - own_axes - 3]
        own = values.shape[values.ndim - own_axes :]
        return values.view(*batch, *self.axes, *own)

    def with_antenna_axis(self, bins: Tensor) -> Tensor:
        """The bins of an `Arrival` as ``[..., rx, blocks, size]``; likewise those that are sent."""
        return bins if self.pairs > 1 else bins.unsqueeze(-3)

    def without_antenna_axis(self, bins: Tensor) -> Tensor:
        """The inverse of `with_antenna_axis`."""
        return bins if self.pairs > 1 else bins.squeeze(-3)

    def per_frame(self, values: Tensor) -> Tensor:
        """``[...]`` with the axes that let it broadcast against the bins of an `Arrival`."""
        return values.view(*values.shape, *[1] * (len(self.receive_axes) + 2))

    @property
    def sources(self) -> int:
        return self.tx * self.users

    @property
    def amplitude(self) -> float:
        """Of each transmit antenna, so that all together have a power of 1."""
        return self.tx**-0.5

    def split(self, symbols: Tensor, waveform: Waveform) -> Tensor:
        """``[..., blocks, tx * symbols]`` as ``[..., sources, blocks, symbols]``, scaled."""
        symbols = by_antenna(symbols * self.amplitude if self.tx > 1 else symbols, self.tx)
        return separate(symbols, waveform).flatten(-4, -3) if self.users > 1 else symbols

    def join(self, symbols: Tensor) -> Tensor:
        """The adjoint of `split`, but as ``[..., tx, blocks, symbols]``."""
        symbols = own_shares(symbols.unflatten(-3, (self.tx, -1))) if self.users > 1 else symbols
        return symbols * self.amplitude if self.tx > 1 else symbols

    def terms(self, channel: Realisation) -> Tensor:
        """The channel's terms as ``[..., rx, sources, rank, blocks, size]``."""
        batch = channel.terms.shape[: -3 - len(self.axes)]
        terms = channel.terms.view(*batch, self.users, self.rx, self.tx, *channel.terms.shape[-3:])
        return terms.movedim(-6, -4).flatten(-5, -4)

    def channel(self, by_source: Realisation) -> Realisation:
        """The inverse of `terms`."""
        terms = by_source.terms.unflatten(-4, (self.tx, self.users)).movedim(-4, -6)
        return Realisation(
            terms.view(*terms.shape[:-6], *self.axes, *terms.shape[-3:]), by_source.basis
        )

    def propagate(self, channel: Realisation, bins: Tensor) -> Tensor:
        """The sources' bins ``[..., sources, blocks, size]`` to ``[..., rx, blocks, size]``."""
        terms = self.terms(channel).unbind(-4)
        first, *others = bins[..., None, :, None, :, :].unbind(-4)
        mixed = terms[0] * first
        for term, source in zip(terms[1:], others, strict=True):
            mixed = torch.addcmul(mixed, term, source)
        if channel.basis is None or channel.rank == 1:
            return mixed.squeeze(-3)
        moved = torch.fft.ifft(mixed[..., 1:, :, :]) * (channel.basis[1:, None] + 0j)
        moved = moved.squeeze(-3) if channel.rank == 2 else moved.sum(-3)
        return torch.fft.fft(moved).add_(mixed[..., 0, :, :])

    def gather(self, channel: Realisation, bins: Tensor) -> Tensor:
        """The adjoint of `propagate`."""
        parts = bins.unsqueeze(-3)
        if channel.basis is not None and channel.rank > 1:
            moved = torch.fft.fft(torch.fft.ifft(parts) * (channel.basis[1:, None] + 0j))
            parts = torch.cat([parts, moved], -3)
        # Conjugating the bins twice spares a pass over the terms.
        products = self.terms(channel) * parts.conj().resolve_conj().unsqueeze(-4)
        return products.sum((-5, -3)).conj().resolve_conj()
