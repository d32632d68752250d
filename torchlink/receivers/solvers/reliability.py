"""How far the error variances of `LocalFading` can be trusted.

docs/solvers.md derives the four causes of error, and says which constants are empirical.
"""

import functools

import torch
from torch import Tensor

from torchlink._core.checks import MAX_DENSE
from torchlink._core.tensors import MIN_VARIANCE, abs2, complex_dtype, mean_power
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import is_white
from torchlink.receivers.solvers.local_fading import LocalFading, Prediction
from torchlink.waveforms.streams import by_antenna

MAX_ERROR = 0.14  # RMS and relative; the frames within it together lose under 1% in cross-entropy
PROBES = 8  # symbols whose shapes stand for those of all


class Reliability:
    """Estimates the mean squared relative error of the predicted variances, for each stream.

    Inside, tensors are ``[..., tx, blocks, size]``.

    Args:
        operator, noise_var: those of the `LocalFading`.
    """

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator = operator
        self.waveform = operator.single
        self.tx = operator.antennas.tx
        self.noise_var = noise_var.detach()
        responses = operator.responses().detach()
        # Both are summed over the receive antennas, for a stream that has 1/tx of the power.
        self.bin_step = mean_power(responses - responses.roll(1, -1)).sum(-4) / self.tx
        leakage = operator.antennas.with_channel_axes(operator.channel.leakage().detach(), 2)
        self.leakage = leakage.sum((-5, -4)) / self.tx

    @torch.no_grad()
    def unreliable(self, prediction: Prediction, prior_var: Tensor) -> Tensor:
        """The frames ``[...]`` in which the variances of some stream err by over `MAX_ERROR`."""
        waveform = self.waveform
        mmse = by_antenna(prediction.bin_mmse, self.tx)
        squared_error = self._narrow_fades(mmse, prediction.bin_var, prior_var)
        if not waveform.per_bin and self.operator.channel.rank > 1:
            squared_error += self._time_variation(by_antenna(prediction.local_mmse, self.tx))
        if waveform.size > MAX_DENSE and not (waveform.per_bin or waveform.spans_blocks):
            squared_error += self._uneven_spectra(mmse)
        if self.tx > 1 and waveform.grid.padding > 0:
            squared_error += self._shared_padding(prediction.variance, prior_var)
        return (squared_error > MAX_ERROR**2).any(-1)

    @torch.no_grad()
    def narrow_fade_error(self, mmse: Tensor, bin_var: Tensor) -> Tensor:
        """The RMS error ``[...]`` from that cause alone, for one stream spread over the bins."""
        return self._narrow_fades(mmse.unsqueeze(-3), bin_var, bin_var).squeeze(-1).sqrt()

    def _narrow_fades(self, mmse: Tensor, bin_var: Tensor, prior_var: Tensor) -> Tensor:
        """In a fade, the motion's leakage into a different neighbour rivals a bin's own gain."""
        sensitivity = mmse * by_antenna(bin_var / self.noise_var, self.tx)  # −d(ln m)/d|H|²
        squared_error = (sensitivity * self.leakage).square_()
        if self.waveform.per_bin and not is_white(self.operator, prior_var):
            # Bins with priors of their own differ from their neighbours, whatever the channel.
            squared_error = 2 * squared_error
        else:
            contrast = sensitivity * self.bin_step
            squared_error = squared_error * (contrast / (1 + contrast))
        squared_error = _weighted_mean(squared_error, mmse)
        if self.waveform.spans_blocks:  # the errors of a symbol's blocks partly cancel
            return squared_error / 2
        return squared_error

    def _time_variation(self, local_mmse: Tensor) -> Tensor:
        """A symbol that fills only a part of a block's time misses the block's mean MMSE."""
        over_time = self.operator.mean(local_mmse).movedim(-4, 0)
        mmse = over_time.mean(0)
        deviation = (over_time - mmse) / (mmse * (1 - mmse).clamp(min=1e-3))
        squared_error = _weighted_mean(deviation.square_().mean(0), mmse)
        if self.waveform.spans_blocks:  # each symbol has one sample of every block
            return squared_error
        return squared_error * self._locality

    def _uneven_spectra(self, mmse: Tensor) -> Tensor:
        """In very long blocks, ``symbol_average`` takes the spectra of all symbols to be flat."""
        spectra = abs2(self.waveform.to_bins(self._probes())).squeeze(-2)
        probed = (mmse.unsqueeze(-2) * spectra).sum(-1)
        return (probed / mmse.mean(-1, keepdim=True) - 1).square().mean((-2, -1))

    def _shared_padding(self, variance: Tensor, prior_var: Tensor) -> Tensor:
        """All streams fall silent together, so the zeros of one hardly help to find the others."""
        unhelped = self._fading.variance_without_padding(prior_var, variance)
        error = unhelped / variance.clamp(min=MIN_VARIANCE) - 1
        return by_antenna(error, self.tx).square().mean((-2, -1))

    @functools.cached_property
    def _fading(self) -> LocalFading:
        return LocalFading(self.operator, self.noise_var)

    @functools.cached_property
    def _locality(self) -> Tensor:
        """1 for symbols that are single samples, and 0 for symbols that fill the block evenly."""
        like = self.noise_var
        time = torch.linspace(-1, 1, self.waveform.size, dtype=like.dtype, device=like.device)
        centroids = (abs2(self.waveform.modulate(self._probes())) * time).sum(-1)
        return 3 * centroids.square().mean()

    def _probes(self) -> Tensor:
        """Blocks ``[probes, 1, symbols]`` that hold one symbol each."""
        count = self.waveform.symbols
        index = torch.arange(count, device=self.noise_var.device)
        chosen = index[count // (2 * PROBES) :: max(1, count // PROBES)]
        return (chosen.view(-1, 1, 1) == index).to(complex_dtype(self.noise_var))


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum((-2, -1)) / weights.sum((-2, -1))
