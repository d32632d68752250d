"""From equalised symbols to soft ones, which serve the iterative estimator as further pilots."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.seeds import seeded_generator
from torchlink._core.tensors import Layer, abs2
from torchlink.layout import Layout
from torchlink.mapping import Mapper
from torchlink.receivers.blind import blind_choice
from torchlink.receivers.receiver import Arrival
from torchlink.waveforms import Waveform
from torchlink.waveforms.placement import Placement
from torchlink.waveforms.streams import Streams

MAX_ONSAGER = 0.9
TRUSTED = 0.8  # the agreement from which soft symbols count in full
MAX_SLOPE = 0.9  # against that of a Gaussian symbol, up to which a narrow one is used
MAX_CARRIER_SLOPE = 0.85  # the same for a symbol on one carrier
NARROW = 0.25  # of the band
MIN_POOL = 24
LEVELS = 40  # of the error variance, from +10 dB down
LEVEL_DB = 1.5

Pool = Callable[[Tensor], Tensor]


class SoftSymbols(NamedTuple):
    """What the receiver knows of the data.

    Attributes:
        mean: of each symbol, ``[..., blocks, tx * symbols]``; 0 where there are no data.
        variance: of each symbol, likewise.
        bin_variance: the variance of each transmit antenna's bins, ``[..., blocks, tx * size]``.
    """

    mean: Tensor
    variance: Tensor
    bin_variance: Tensor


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


class Extrinsic(Layer):
    """Makes soft symbols that are uncorrelated with the errors of the equalised ones.

    Posterior means follow the noise, and would confirm the channel that they were found with. So
    their Onsager term comes off: the estimate times the mean slope over a pool of symbols.

    Args:
        streams: the waveform of all transmit antennas. Its owner moves and stores it.
        is_data: 1 for data and 0 elsewhere, ``[blocks, symbols]``.
        users_interfere: whether symbols that share their bins have different channels.

    Attributes:
        is_narrow: a symbol lies on a small part of the band. The channel's error is then a wrong
            gain to it and its neighbours, and no noise.
        pools_by_bins: enough symbols share their bins and their channel to make a pool.
    """

    streams: Waveform
    is_data: Tensor

    @torch.no_grad()
    def __init__(self, streams: Waveform, is_data: Tensor, users_interfere: bool) -> None:
        super().__init__()
        vars(self).update(streams=streams)
        self.store_index("is_data", is_data.clone())
        generator = seeded_generator("pools")

        def averaged(mean: Pool, width: int) -> float:
            """Over how many values a mean runs, from the variance that it leaves."""
            noise = torch.randn(128, streams.blocks, width, generator=generator).to(is_data)
            return 1 / float(mean(noise).square().mean())

        bins = averaged(streams.symbol_average, streams.size)
        native = (streams.single if isinstance(streams, Streams) else streams).native
        # The few bins of a Zak form's symbol are a comb over the whole band.
        is_local = bins < NARROW * streams.grid.size and not native.spans_blocks
        self.is_narrow = native.per_bin or is_local
        self.max_slope = MAX_CARRIER_SLOPE if native.per_bin else MAX_SLOPE
        neighbours = averaged(pool_by_bins(is_data, streams), streams.symbols)
        self.pools_by_bins = neighbours > MIN_POOL and not (users_interfere or self.is_narrow)

    def forward(
        self,
        equalised: tuple[Tensor, Tensor],
        moments: tuple[Tensor, Tensor],
        data_power: Tensor | float,
        onsager_scale: Tensor | float,
    ) -> tuple[Tensor, Tensor]:
        """The soft symbols and their variances.

        Args:
            equalised: the unbiased estimates, and their error variances.
            moments: the posterior means and variances.
        """
        estimate, error_var = equalised
        mean, variance = moments
        power = self.is_data * data_power
        if self.pools_by_bins:
            pool = pool_by_bins(self.is_data, self.streams)
        else:
            pool = pool_by_variance(self.is_data, error_var)
        slope = pool(variance / error_var)
        onsager = (slope * onsager_scale).clamp(max=MAX_ONSAGER)
        gain = self.is_data / (1 - onsager)
        soft = torch.addcmul(mean, onsager, estimate, value=-1) * gain
        # A symbol's own variance marks outliers, and that of its pool is free of its noise.
        variance = torch.minimum((variance + slope * error_var) * (gain / 2), power)
        if self.is_narrow:
            # Symbols that look Gaussian say nothing of their gain, or even the opposite.
            gaussian_slope = data_power / (data_power + error_var)
            trust = (slope < self.max_slope * gaussian_slope).to(slope.dtype)
        else:
            # If the error variance was right, they are the estimates' projection onto them.
            overlap, energy = pool(torch.stack([(soft.conj() * estimate).real, abs2(soft)]))
            trust = (overlap / (TRUSTED * energy + 1e-12)).clamp(0, 1)
        return soft * trust, torch.lerp(power, variance, trust)


def pool_by_bins(is_data: Tensor, streams: Waveform) -> Pool:
    """The mean over the data that share a symbol's bins."""
    data_share = streams.symbol_average(streams.bin_average(is_data)).clamp(min=1e-6)
    return lambda values: streams.symbol_average(streams.bin_average(values * is_data)) / data_share


def pool_by_variance(is_data: Tensor, variance: Tensor) -> Pool:
    """The mean over the data of a frame whose estimates have about a symbol's error variance.

    Each symbol counts in the two nearest levels.
    """
    shape = is_data.shape
    variance = variance.expand(*variance.shape[:-2], *shape).flatten(-2)
    level = ((10 - 10 * variance.log10()) / LEVEL_DB).nan_to_num().clamp(0, LEVELS - 1)
    lower = level.detach().long()
    upper = lower + 1
    share = level - lower

    def by_level(values: Tensor) -> Tensor:
        values = values.flatten(-2)
        above = values * share
        sums = above.new_zeros(*above.shape[:-1], LEVELS + 1)
        sums = sums.scatter_add(-1, lower.expand(above.shape), values - above)
        return sums.scatter_add(-1, upper.expand(above.shape), above)

    counts = by_level(is_data) + 1e-6

    def pool(values: Tensor) -> Tensor:
        means = by_level(values * is_data) / counts
        ends = (means.gather(-1, each.expand(*means.shape[:-1], -1)) for each in (lower, upper))
        return torch.lerp(next(ends), next(ends), share).unflatten(-1, shape)

    return pool
