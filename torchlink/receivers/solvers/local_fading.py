"""Error variances without a matrix, from the channel's gain at each time and frequency."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._checks import MAX_DENSE
from torchlink._tensors import MIN_VARIANCE, abs2, complex_dtype, mean_power
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import MIN_GAIN, PEAK_GAIN, safe_noise
from torchlink.receivers.solvers.conjugate_gradients import Preconditioner

TIME = -3  # the axis of the instants in a block
ROUNDS = 2  # of the search for the bins' powers, where the priors differ
PROBES = 8  # symbols whose shapes stand for those of all


class Errors(NamedTuple):
    """What `LocalFading` predicts.

    Attributes:
        variance: of each symbol's extrinsic estimate, ``[..., blocks, symbols]``.
        power: the prior variance that each bin acts as if it had, ``[..., blocks, size]``.
        doubt: about the RMS relative error of ``variance``, ``[...]``.
    """

    variance: Tensor
    power: Tensor
    doubt: Tensor


class LocalFading:
    """Takes each time t and frequency f for a flat channel of its own, with the gain |H(t, f)|².

    A symbol's error is the mean of theirs under its spectrum. That is exact for equal priors on
    a channel at rest. Motion spoils it in fades that are narrower than a bin times a block, and
    for symbols that fill only a part of the block's time; `Errors.doubt` measures both.

    Args:
        operator: with one channel for all symbols.
        noise_var: broadcasts as ``[..., 1, 1]``.
    """

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        channel = operator.channel
        self.operator = operator
        self.gains = channel.gains_over_time(channel.rank if channel.rank < 3 else 2 * channel.rank)
        self.bin_gains = self.gains.mean(TIME)
        self.mean_gain = operator.mean(self.bin_gains)
        self.noise_var = safe_noise(noise_var, PEAK_GAIN * self.mean_gain)
        response = operator.frequency_response().detach()
        self.roughness = mean_power(response - response.roll(1, -1))
        self.leakage = operator.leakage().detach()

    @property
    def assumed_noise(self) -> Tensor:
        """The noise variance ``[..., 1, 1]``, which rounding keeps above a floor."""
        return self.noise_var

    def preconditioner(self, power: Tensor) -> Tensor | Preconditioner:
        """For the covariance of the received bins, given `Errors.power`."""
        diagonal = torch.addcmul(self.noise_var, power, self.bin_gains)
        return diagonal.reciprocal().to(complex_dtype(diagonal))

    def errors(self, prior_var: Tensor) -> Errors:
        """For prior variances that broadcast as ``[..., blocks, symbols]``."""
        white = self.operator.is_white(prior_var)
        power = prior_var if white else self._bin_powers(prior_var)
        missed = self._missed(power)
        bin_missed = missed.mean(TIME)
        if white:
            error = self.operator.symbol_average(bin_missed)
            variance = prior_var * error / (1 - error).clamp(min=MIN_GAIN)
        else:
            variance = self._variance(missed)
        with torch.no_grad():
            doubt = self._narrow_fades(bin_missed, power, white)
            doubt = doubt + self._drift(missed) + self._uneven_spectra(bin_missed)
        return Errors(variance, power, doubt.sqrt())

    def revised(self, prior_var: Tensor, variance: Tensor) -> Errors:
        """`errors` in one round, from the ``variance`` under earlier priors; no doubt."""
        power = self._felt_powers(prior_var, variance)
        return Errors(self._variance(self._missed(power)), power, power.new_zeros(()))

    def _missed(self, power: Tensor) -> Tensor:
        """The share of the prior variance that is left at each time and frequency."""
        return (self.gains * (power / self.noise_var).unsqueeze(TIME)).add_(1).reciprocal_()

    def _variance(self, missed: Tensor) -> Tensor:
        per_bin = torch.stack([missed.mean(TIME), (missed * self.gains).mean(TIME)])
        error, gain = self.operator.symbol_average(per_bin)
        return error / (gain / self.noise_var).clamp(min=MIN_VARIANCE)

    def _bin_powers(self, prior_var: Tensor) -> Tensor:
        prior_var = prior_var.expand(*prior_var.shape[:-1], self.operator.symbols)
        power = self.operator.bin_average(prior_var)
        for _ in range(0 if self.operator.waveform.per_bin else ROUNDS):
            power = self._felt_powers(prior_var, self._variance(self._missed(power)))
        return power

    def _felt_powers(self, prior_var: Tensor, variance: Tensor) -> Tensor:
        """The priors as the bins feel them, if the waveform mixes its symbols at random.

        Known symbols fill in the fades, so each prior v counts with 1/(v + its error variance).
        Positions without data count as known.
        """
        operator = self.operator
        if operator.waveform.per_bin:
            return operator.bin_average(prior_var)
        weight = (prior_var + variance).reciprocal()
        weighted, total = operator.bin_average(torch.stack([weight * prior_var, weight]))
        if operator.symbols < operator.waveform.size:
            vacancy = (1 - operator.bin_average(torch.ones_like(prior_var))).clamp(min=0)
            total = total + vacancy / operator.mean(variance)
        return weighted / total

    def _narrow_fades(self, missed: Tensor, power: Tensor, white: bool) -> Tensor:
        """The squared doubt from the leakage between bins that differ."""
        operator = self.operator
        left = missed * (power / self.noise_var)  # the posterior variance over the noise
        contrast = left * self.roughness
        # Bins with priors of their own differ from their neighbours, whatever the channel.
        share = 2 if operator.waveform.per_bin and not white else contrast / (1 + contrast)
        doubt = _weighted_mean((left * self.leakage).square_() * share, missed)
        return doubt / 2 if operator.waveform.spans_blocks else doubt  # blocks err both ways

    def _drift(self, missed: Tensor) -> Tensor | float:
        """The squared doubt from errors that change during a block."""
        waveform = self.operator.waveform
        if waveform.per_bin or missed.shape[TIME] == 1:
            return 0.0
        course = missed.mean(self.operator.axes, keepdim=True).movedim(TIME, 0)
        mean = course.mean(0)
        change = ((course - mean) / (mean * (1 - mean).clamp(min=1e-3))).square_().mean(0)
        return _weighted_mean(change, mean) * (1.0 if waveform.spans_blocks else self._locality())

    def _locality(self) -> Tensor:
        """1 for symbols that are single samples, 0 for symbols that fill the block evenly."""
        waveform, like = self.operator.waveform, self.gains
        ramp = torch.linspace(-1, 1, waveform.size, dtype=like.dtype, device=like.device)
        return 3 * (abs2(waveform.modulate(self._probes())) * ramp).sum(-1).square().mean()

    def _uneven_spectra(self, missed: Tensor) -> Tensor | float:
        """The squared doubt in blocks so long that ``symbol_average`` takes all spectra as flat."""
        waveform = self.operator.waveform
        if waveform.size <= MAX_DENSE or waveform.per_bin or waveform.spans_blocks:
            return 0.0
        spectra = abs2(waveform.to_bins(self._probes())).squeeze(-2)
        errors = (missed.unsqueeze(-2) * spectra).sum(-1)
        return (errors / missed.mean(-1, keepdim=True) - 1).square().mean((-2, -1))

    def _probes(self) -> Tensor:
        """Blocks ``[probes, 1, symbols]`` that hold one symbol each."""
        count = self.operator.waveform.symbols
        index = torch.arange(count, device=self.gains.device)
        chosen = index[count // (2 * PROBES) :: max(1, count // PROBES)]
        return (chosen.view(-1, 1, 1) == index).to(complex_dtype(self.gains))


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum((-2, -1)) / weights.sum((-2, -1))
