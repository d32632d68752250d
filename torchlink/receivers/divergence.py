"""Telling, without the sent bits, where an iterative detector has run away."""

from torch import Tensor

from torchlink._tensors import abs2
from torchlink._tracing import has_values
from torchlink.mapping import Mapper
from torchlink.receivers.detection.base import per_frame
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.operator import Operator

MIN_NATS = 20  # by which the likelihood must fall short, so that short blocks give no false alarm


def diverged(
    decided: Tensor, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
) -> Tensor:
    """The frames ``[...]`` with a linear system whose ``decided`` symbols leave twice the
    residual that the noise explains, and twice that of one tap's decisions."""

    def residual(symbols: Tensor) -> Tensor:
        return abs2(received - operator.apply(symbols)).sum(operator.axes, keepdim=True)

    noise_var, own = per_frame(noise_var, received), residual(decided)
    samples = received.numel() // own.numel()
    lost = own > (2 * samples + MIN_NATS) * noise_var
    if not has_values(lost) or lost.any():
        plain = mapper(mapper.decide(*one_tap(received, operator, noise_var)))
        lost &= own > 2 * residual(plain) + MIN_NATS * noise_var
    return lost.flatten(-2).any(-1)
