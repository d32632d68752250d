"""Error variances without a matrix, between arrays of antennas."""

import torch
from torch import Tensor

from torchlink._frames import own_axes
from torchlink._tensors import mean_power
from torchlink.channels import Realisation
from torchlink.receivers.bins import MatrixBins
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import PEAK_GAIN, safe_noise
from torchlink.receivers.solvers.conjugate_gradients import Preconditioner
from torchlink.receivers.solvers.local_fading import TIME, Errors, LocalFading
from torchlink.waveforms.streams import by_antenna, side_by_side


class ArrayFading(LocalFading):
    """`LocalFading` for each stream, with the gain that the other streams leave to it.

    Inside, the transmit antennas are a last batch axis.
    """

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        channel, self.array, self.tx = operator.channel, operator, operator.antennas.tx
        self.bins = MatrixBins(
            operator.responses_over_time(channel.rank if channel.rank < 3 else 2 * channel.rank),
            operator.single.size,
        )
        self.mean_gain = operator.mean(self.bins.trace.mean(0)) / self.tx**2
        self.array_noise = safe_noise(noise_var, PEAK_GAIN * self.mean_gain)
        self.noise_var = self.array_noise.unsqueeze(-3)
        # It only averages over the waveform of one antenna.
        self.operator = Operator(Realisation(channel.terms), operator.single, operator.placement)
        response = operator.responses().detach()
        self.roughness = mean_power(response - response.roll(1, -1)).sum(-4) / self.tx
        self.leakage = channel.leakage().detach().sum(-4) / self.tx

    @property
    def assumed_noise(self) -> Tensor:
        return self.array_noise

    def errors(self, prior_var: Tensor) -> Errors:
        variance, power, doubt = super().errors(by_antenna(prior_var, self.tx))
        width = self.operator.symbols
        return Errors(side_by_side(variance, width), self._of_all(power), doubt.amax(-1))

    def revised(self, prior_var: Tensor, variance: Tensor) -> Errors:
        apart = (by_antenna(each, self.tx) for each in (prior_var, variance))
        variance, power, doubt = super().revised(*apart)
        return Errors(side_by_side(variance, self.operator.symbols), self._of_all(power), doubt)

    def preconditioner(self, power: Tensor) -> Preconditioner:
        return _Whitening(
            self.array,
            power,
            self.array_noise + self.array.leakage() * power.mean(-1, keepdim=True),
        )

    def _missed(self, power: Tensor) -> Tensor:
        equalisation = self.bins.equalisation(self._of_all(power), self.array_noise)
        missed, gain = (
            by_antenna(each, self.tx).movedim(0, TIME)
            for each in (equalisation.missed, equalisation.gain)
        )
        self.gains = self.noise_var.unsqueeze(TIME) * gain / missed
        return missed

    def _of_all(self, power: Tensor) -> Tensor:
        if power.shape[-3] == power.shape[-1] == 1:
            return power.squeeze(-3)
        return side_by_side(power.expand(*power.shape[:-3], self.tx, -1, -1), self.bins.size)


class _Whitening(Preconditioner):
    """The inverse covariance of each bin's antennas."""

    _per_frame = own_axes(operator=0, power=2, noise_var=2)

    def __init__(self, operator: Operator, power: Tensor, noise_var: Tensor) -> None:
        self.operator, self.power, self.noise_var = operator, power, noise_var
        self.equalisation = None

    def __mul__(self, bins: Tensor) -> Tensor:
        if self.equalisation is None:
            operator, power = self.operator, self.power
            # A floor keeps it positive definite in spite of rounding.
            floor = (
                1e3 * torch.finfo(power.dtype).eps * operator.power() * power.amax(-1, keepdim=True)
            )
            self.equalisation = operator.bins().equalisation(power, self.noise_var + floor)
        return self.equalisation.whiten(bins)

    def _replace(self, **fields):
        return super()._replace(equalisation=None, **fields)
