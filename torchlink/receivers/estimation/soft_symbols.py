"""The data's step of the iterative estimator: from equalised symbols to further pilots."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.tensors import mean_power
from torchlink.layout import Layout
from torchlink.mapping import Mapper
from torchlink.receivers.bins import Bins
from torchlink.receivers.blind import blind_choice
from torchlink.receivers.receiver import Arrival
from torchlink.waveforms import Waveform
from torchlink.waveforms.placement import Placement

MAX_ONSAGER = 0.5


class SoftSymbols(NamedTuple):
    """What the receiver knows of the data.

    Attributes:
        mean: of each symbol, ``[..., blocks, tx * symbols]``; 0 where there are no data.
        bin_variance: the variance of each transmit antenna's bins, ``[..., blocks, tx * size]``.
    """

    mean: Tensor
    bin_variance: Tensor


def equalise(
    soft: SoftSymbols,
    residual: Tensor,
    response: Bins,
    noise_var: Tensor,
    streams: Waveform,
) -> tuple[Tensor, Tensor]:
    """The unbiased one-tap estimate of each symbol, and its error variance.

    Args:
        residual: the received bins less what the pilots and the means explain.
        noise_var: all that disturbs a bin according to the model, ``[..., blocks, 1]``.
        streams: the waveform of all transmit antennas side by side.
    """
    # Where the residual is larger than the model says, the residual is right.
    measured = mean_power(residual) - response.arriving(soft.bin_variance).mean(-1, keepdim=True)
    equalisation = response.equalisation(soft.bin_variance, torch.maximum(noise_var, measured))
    unbias = (streams.symbol_average(equalisation.gain) + 1e-12).reciprocal()
    estimate = soft.mean + streams.from_bins(equalisation.match(residual)) * unbias
    return estimate, streams.symbol_average(equalisation.mmse) * unbias


def scrambled_placement(
    estimate: Tensor, variance: Tensor, plain: Placement | None, arrival: Arrival, layout: Layout
) -> Placement:
    """Where SLM has put the data. Without side information, that is found from the estimate."""
    assert layout.scrambler is not None
    choice = arrival.side
    if choice is None:
        if plain is not None:
            variance = plain.adjoint(variance.expand(estimate.shape))
            estimate = plain.adjoint(estimate)
        without_decoder = layout.symbol_prior.given(None).as_mapper()
        choice = blind_choice(estimate, variance, layout.scrambler, without_decoder)
    return layout.scrambler.placement(choice).inside(plain)


def posterior(
    estimate: Tensor, variance: Tensor, prior: Mapper, placement: Placement | None
) -> tuple[Tensor, Tensor]:
    """The symbols' posterior means and variances, in the places where they were sent."""
    if placement is None:
        return prior.posterior(estimate, variance)
    without_phases = Placement(placement.size, placement.positions)
    variance = without_phases.adjoint(variance.expand(estimate.shape))
    mean, posterior_variance = prior.posterior(placement.adjoint(estimate), variance)
    return placement.apply(mean), without_phases.apply(posterior_variance)


def onsager_coefficient(variance_ratio: Tensor, is_data: Tensor, streams: Waveform) -> Tensor:
    """The mean slope of the posterior mean, over the data that share a symbol's bins.

    Args:
        variance_ratio: each symbol's posterior variance over that of its estimate.
        is_data: 1 for data and 0 elsewhere.
    """
    data_share = streams.symbol_average(streams.bin_average(is_data)).clamp(min=1e-6)
    return streams.symbol_average(streams.bin_average(variance_ratio)) / data_share
