"""From the layers to the transmit antennas."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlink.channels import Realisation, TapRealisation
from torchlink.operators.antennas import Antennas
from torchlink.transforms.fourier import dft, idft
from torchlink.transforms.linear_map import LinearMap


class EqualPower(LinearMap):
    """No precoding: each of ``tx`` antennas sends one layer, with an equal share of the power.

    It maps ``[..., layers, blocks, size]`` to ``[..., tx, blocks, size]``, bins or samples alike.
    """

    def __init__(self, tx: int) -> None:
        self.amplitude = tx**-0.5

    def apply(self, values: Tensor) -> Tensor:
        if self.amplitude == 1:
            return values
        return values * self.amplitude

    def adjoint(self, values: Tensor) -> Tensor:
        return self.apply(values)


class EffectiveChannel(Realisation):
    """A channel times its precoder, from each layer to each receive antenna.

    Attributes:
        advance: that of the channel, as in `TapRealisation`.
    """

    def __init__(self, terms: Tensor, basis: Tensor | None, advance: int) -> None:
        super().__init__(terms, basis)
        self.advance = advance


class Precoding(LinearMap):
    """From the bins ``[..., layers, blocks, size]`` to ``[..., tx, blocks, size]``.

    It follows `EqualPower`, which has divided the power among the layers, so it is √layers·W.

    Args:
        matrices: W, ``[..., size, tx, layers]``; ``size`` is 1 for the whole band. The last batch
            axis, if there is any, counts the users.
    """

    def __init__(self, matrices: Tensor) -> None:
        self.per_carrier = matrices.shape[-3] > 1
        self.layers = matrices.shape[-1]
        self.weights = matrices.movedim(-3, -1).contiguous().unsqueeze(-2) * self.layers**0.5

    def apply(self, bins: Tensor) -> Tensor:
        return _summed_products(self.weights, bins.unsqueeze(-4), -3)

    def adjoint(self, bins: Tensor) -> Tensor:
        return _summed_products(self.weights.conj(), bins.unsqueeze(-3), -4)

    def on_samples(self, blocks: Tensor) -> Tensor:
        """`apply`, for blocks of samples. They get their prefixes afterwards."""
        if self.per_carrier:
            return idft(self.apply(dft(blocks)))
        return self.apply(blocks)

    def effective_channel(self, channel: TapRealisation, antennas: Antennas) -> EffectiveChannel:
        """The channel between these physical antennas and this map, as one factor of G.

        Both act on each bin before the channel's motion does, so their terms just multiply.
        """
        terms = antennas.with_channel_axes(channel.terms, 3).unsqueeze(-4)
        terms = _summed_products(terms, self.weights.unsqueeze(-3).unsqueeze(-6), -5)
        ports = replace(antennas, tx=self.layers)
        terms = ports.without_channel_axes(terms.contiguous(), 3)
        return EffectiveChannel(terms, channel.basis, channel.advance)


def _summed_products(left: Tensor, right: Tensor, dim: int) -> Tensor:
    """``(left * right).sum(dim)``, without the memory for all products."""
    first, *others = zip(left.unbind(dim), right.unbind(dim), strict=True)
    total = torch.mul(*first)
    for factors in others:
        total = torch.addcmul(total, *factors)
    return total
