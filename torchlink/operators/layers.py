"""From the symbols of one linear system to those of each layer and each user."""

from torch import Tensor

from torchlink.transforms.linear_map import LinearMap
from torchlink.waveforms import Waveform
from torchlink.waveforms.streams import by_antenna, side_by_side
from torchlink.waveforms.users import own_shares, separate


class Unstack(LinearMap):
    """``[..., blocks, count * n]`` to ``[..., count, blocks, n]``, for layers or antennas."""

    def __init__(self, count: int) -> None:
        self.count = count

    def apply(self, values: Tensor) -> Tensor:
        if self.count == 1:
            return values.unsqueeze(-3)
        return by_antenna(values, self.count)

    def adjoint(self, values: Tensor) -> Tensor:
        if self.count == 1:
            return values.squeeze(-3)
        return side_by_side(values)


class UserShares(LinearMap):
    """Gives each user its own share of the waveform's symbols, and zeros in those of the others.

    It maps ``[..., layers, blocks, symbols]`` to ``[..., users, layers, blocks, symbols]``.

    Args:
        waveform: that of one antenna.
        users: those of the waveform, or 1 to keep users together that share a channel.
    """

    def __init__(self, waveform: Waveform, users: int) -> None:
        self.waveform = waveform
        self.users = users

    def apply(self, symbols: Tensor) -> Tensor:
        if self.users == 1:
            return symbols.unsqueeze(-4)
        return separate(symbols, self.waveform).transpose(-4, -3)

    def adjoint(self, symbols: Tensor) -> Tensor:
        if self.users == 1:
            return symbols.squeeze(-4)
        return own_shares(symbols.transpose(-4, -3))
