"""Who has a channel to whom: the users, their antennas, and those of the receiver."""

from dataclasses import dataclass

from torch import Tensor

from torchlink._core.checks import require, require_range

MAX_TX = 64
MAX_RX = 256
MAX_PAIRS = 4096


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
