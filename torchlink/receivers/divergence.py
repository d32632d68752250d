"""Telling, without the sent bits, where an iterative detector has diverged."""

from torch import Tensor

from torchlink._core.tensors import mean_power
from torchlink._core.tracing import has_values
from torchlink.mapping import Mapper
from torchlink.receivers.detection.base import per_frame
from torchlink.receivers.detection.linear import lmmse, one_tap
from torchlink.receivers.operator import Operator

MIN_NATS = 20  # by which the likelihood must fall short, so that short blocks give no false alarm


def diverged(
    decided: Tensor, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
) -> Tensor:
    """The frames ``[...]`` in which the ``decided`` symbols fit what was received badly.

    That is so if they leave, in any linear system, twice the residual energy that the noise
    explains, and twice that of the decisions of one tap. On a waveform that is not unitary, LMMSE
    takes its place.
    """

    def residual_energy(symbols: Tensor) -> Tensor:
        powers = mean_power(received - operator.apply(symbols))
        return powers.sum(operator.axes, keepdim=True) * received.shape[-1]

    noise_var = per_frame(noise_var, received)
    energy = residual_energy(decided)
    samples = received.numel() // energy.numel()
    fits_badly = energy > (2 * samples + MIN_NATS) * noise_var
    if not has_values(fits_badly) or fits_badly.any():
        if operator.waveform.is_unitary:
            linear = one_tap(received, operator, noise_var)
        else:
            linear = lmmse(received, operator, noise_var, mapper, covariance=False)
        baseline = mapper(mapper.decide(*linear))
        fits_badly &= energy > 2 * residual_energy(baseline) + MIN_NATS * noise_var
    return fits_badly.flatten(-2).any(-1)
