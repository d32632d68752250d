"""Error variances without a matrix, from the channel's gain at each time and frequency."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._tensors import MIN_VARIANCE, abs2, mean_power
from torchlink.receivers.detection.solver import MIN_GAIN, safe_noise
from torchlink.receivers.operator import Operator

ROUNDS = 3  # of the search for the bins' powers, where the priors differ
PROBES = 8  # symbols whose place in time stands for the waveform's


class Errors(NamedTuple):
    """What :class:`LocalFading` predicts.

    Attributes:
        variance: of each symbol's extrinsic estimate, ``[..., blocks, symbols]``.
        power: the prior variance that each bin acts as if it had, ``[..., blocks, size]``.
        doubt: the RMS relative error that the channel's motion leaves in ``variance``, ``[...]``.
    """

    variance: Tensor
    power: Tensor
    doubt: Tensor


class LocalFading:
    """Takes each time t and frequency f for a flat channel of its own, with the gain |H(t, f)|².

    A symbol's error is the mean of theirs under its spectrum. That is exact for equal priors on
    a channel at rest. Motion spoils it in fades that are narrower than a bin times a block, and
    for symbols that fill only a part of the block's time; :attr:`Errors.doubt` measures both.

    Args:
        operator: with one channel for all symbols.
        noise_var: broadcasts as ``[..., 1, 1]``.
    """

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        channel = operator.channel
        self.operator = operator
        self.gains = channel.gains_over_time(channel.rank if channel.rank < 3 else 2 * channel.rank)
        self.bin_gains = self.gains.mean(0)
        self.mean_gain = operator.mean(self.bin_gains)
        self.noise_var = safe_noise(noise_var, 8 * self.mean_gain)

    def errors(self, prior_var: Tensor) -> Errors:
        """For prior variances that broadcast as ``[..., blocks, symbols]``."""
        white = self.operator.is_white(prior_var)
        power = prior_var if white else self._bin_powers(prior_var)
        missed = self._missed(power)
        bin_missed = missed.mean(0)
        if white:
            error = self.operator.symbol_average(bin_missed)
            variance = prior_var * error / (1 - error).clamp(min=MIN_GAIN)
        else:
            variance = self._variance(missed)
        with torch.no_grad():
            doubt = self._narrow_fades(bin_missed, power, white) + self._drift(missed)
        return Errors(variance, power, doubt.sqrt())

    def _missed(self, power: Tensor) -> Tensor:
        """The share of the prior variance that is left at each time and frequency."""
        return (self.gains * (power / self.noise_var)).add_(1).reciprocal_()

    def _variance(self, missed: Tensor) -> Tensor:
        average = self.operator.symbol_average
        gain = average((missed * self.gains).mean(0))
        return (
            self.noise_var
            * average(missed.mean(0))
            / (gain + MIN_VARIANCE * self.mean_gain + 1e-18)
        )

    def _bin_powers(self, prior_var: Tensor) -> Tensor:
        """The priors as the bins feel them, if the waveform mixes its symbols at random.

        Known symbols fill in the fades, so each prior v counts with 1/(v + its error variance).
        Positions without data count as known.
        """
        operator = self.operator
        prior_var = prior_var.expand(*prior_var.shape[:-1], operator.symbols)
        power = operator.bin_average(prior_var)
        if operator.waveform.per_bin:
            return power
        vacancy = (1 - operator.bin_average(prior_var.new_ones(1, operator.symbols))).clamp(min=0)
        for _ in range(ROUNDS):
            variance = self._variance(self._missed(power))
            weight = (prior_var + variance).reciprocal()
            total = operator.bin_average(weight) + vacancy / operator.mean(variance)
            power = operator.bin_average(weight * prior_var) / total
        return power

    def _narrow_fades(self, missed: Tensor, power: Tensor, white: bool) -> Tensor:
        """The squared doubt from the leakage between bins that differ."""
        operator = self.operator
        left = missed * (power / self.noise_var)  # the posterior variance over the noise
        doubt = (left * operator.leakage()).square_()
        if white or not operator.waveform.per_bin:
            response = operator.frequency_response()
            contrast = left * mean_power(response - response.roll(1, -1))
            doubt = doubt * contrast / (1 + contrast)
        doubt = _weighted_mean(doubt, missed)
        return doubt / 4 if operator.waveform.spans_blocks else doubt  # blocks err both ways

    def _drift(self, missed: Tensor) -> Tensor | float:
        """The squared doubt from errors that change during a block."""
        waveform = self.operator.waveform
        if waveform.per_bin or len(missed) == 1:
            return 0.0
        course = missed.mean(self.operator.axes, keepdim=True)
        mean = course.mean(0)
        change = ((course - mean) / (mean * (1 - mean).clamp(min=1e-3))).square_().mean(0)
        return _weighted_mean(change, mean) * (1.0 if waveform.spans_blocks else self._locality())

    def _locality(self) -> Tensor:
        """1 for symbols that are single samples, 0 for symbols that fill the block evenly."""
        waveform, like = self.operator.waveform, self.gains
        index = torch.arange(waveform.symbols, device=like.device)
        probes = index[waveform.symbols // (2 * PROBES) :: max(1, waveform.symbols // PROBES)]
        units = (probes.view(-1, 1, 1) == index).to(like.dtype.to_complex())
        ramp = torch.linspace(-1, 1, waveform.size, dtype=like.dtype, device=like.device)
        return 3 * (abs2(waveform.modulate(units)) * ramp).sum(-1).square().mean()


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum((-2, -1)) / weights.sum((-2, -1))
