"""The channel's step of the iterative estimator: its coefficients, given what was sent."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlink._core.constants import cast
from torchlink._core.tensors import Layer, abs2, as_complex, as_real
from torchlink.channels import Realisation
from torchlink.operators.antennas import Antennas
from torchlink.receivers.estimation.channel_prior import ChannelPrior
from torchlink.receivers.estimation.expansion import Expansion, WeightedGram, as_real_table
from torchlink.receivers.estimation.from_pilots import (
    PilotStage,
    covariance_factor,
    times_covariance,
    variances_of,
)
from torchlink.receivers.estimation.pilot_places import bins_in_use
from torchlink.receivers.estimation.sent_pilots import SentPilots
from torchlink.receivers.estimation.sources import link_channel, propagate, source_count

TINY = 1e-20
MAX_PREFIX = 0.5  # of a block; up to it, the basis is nearly orthogonal over the blocks alone


class Fit(NamedTuple):
    """An estimate of the channels, at a mean power of 1.

    Attributes:
        coefficients: ``[..., rx, sources * count]``.
        error: the mean squared error of one channel, ``[..., 1, 1]``.
    """

    coefficients: Tensor
    error: Tensor


class ChannelStep(Layer):
    """The Gaussian posterior of the coefficients of one expansion.

    Args:
        prior: of each channel.
        sent: the pilots. Their owner moves and stores them.
        advance, tolerance: as in `Expansion`.

    Method args:
        precision: the inverse of each coefficient's prior variance.

    Attributes:
        footprint: working values for each received sample.
    """

    sent: SentPilots
    coefficient_powers: Tensor
    gram_roots: Tensor

    def __init__(
        self, prior: ChannelPrior, sent: SentPilots, advance: int, tolerance: float
    ) -> None:
        super().__init__()
        grid = sent.waveform.grid
        like = sent.waveform.anchor
        vars(self).update(sent=sent)
        self.expansion = Expansion(prior, grid, advance, tolerance)
        self.gram = WeightedGram(prior, self.expansion, grid.size)
        self.to(like)
        self.start = PilotStage(self.expansion, sent)
        self._prepare_error()
        self.to(like)
        sources = source_count(sent.antennas)
        self.count = sources * self.expansion.count
        gram_values = self.gram.shape_products.shape[1] * (len(prior.modes) * sources) ** 2
        self.footprint = 2 + gram_values // (4 * grid.blocks * grid.size)

    def from_pilots(self, received: Tensor, noise_var: Tensor, precision: Tensor | float) -> Fit:
        """The LMMSE estimate from the bins ``[..., rx, blocks, size]``, with the data as noise."""
        pilots = self.sent()
        pattern = self.sent.pattern
        start = self.start
        if pattern.trainable:
            start = start.for_pilots(self.expansion, pilots, pattern.live_data_power())
        matched = self._match(pilots, start.weigh(received, noise_var.unsqueeze(-3)))
        factor = covariance_factor(start.gram(noise_var), precision)
        return Fit(times_covariance(matched, factor), self.error(factor))

    def refine(
        self,
        coefficients: Tensor,
        sent: Tensor,
        residual: Tensor,
        noise_var: Tensor,
        precision: Tensor | float,
        steps: int,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Lower ‖y − Φ(sent)·c‖²/noise_var + precision·‖c‖² by conjugate gradients.

        The approximate Gram matrix only preconditions them. Each step has its exact length, so
        none raises the cost. The receive antennas share their weights, and so one factorisation.

        Args:
            coefficients: c to start from.
            sent: ``[..., sources, blocks, size]``.
            residual: y − Φ(sent)·c, ``[..., rx, blocks, size]``.
            noise_var: broadcasts as ``[..., blocks, size]``.

        Returns:
            The new c, its residual, and the factor of its covariance.
        """
        antennas = Antennas(residual.shape[-3], sent.shape[-3])
        weights = noise_var.reciprocal().expand(*residual.shape[:-3], *residual.shape[-2:])
        factor = covariance_factor(self.gram(sent, weights), precision)
        weights = weights.unsqueeze(-3)
        direction = last_energy = None
        for _ in range(steps):
            gradient = self._match(sent, residual * weights) - precision * coefficients
            newton = times_covariance(gradient, factor)
            energy = _dot(gradient, newton)
            if direction is None or last_energy is None:
                direction = newton
            else:
                direction = newton + energy / (last_energy + TINY) * direction
            last_energy = energy
            change = propagate(self.channel(direction, antennas), sent, antennas)
            curvature = (abs2(change) * weights).sum((-2, -1)).unsqueeze(-1)
            curvature = curvature + _dot(direction, precision * direction)
            length = _dot(gradient, direction) / (curvature + TINY)
            coefficients = coefficients + length * direction
            residual = torch.addcmul(residual, length.unsqueeze(-1), change, value=-1)
        return coefficients, residual, factor

    def channel(self, coefficients: Tensor, antennas: Antennas) -> Realisation:
        by_source = coefficients.unflatten(-1, (-1, self.expansion.count))
        return link_channel(self.expansion(by_source), antennas)

    def error(self, factor: Tensor) -> Tensor:
        """The mean squared error ``[..., 1, 1]`` of one channel, in the bins that it carries."""
        if self._is_orthogonal:
            variances = variances_of(factor).unflatten(-1, (-1, self.expansion.count))
            by_source = (variances * self.coefficient_powers).sum(-1)
        else:
            # The errors of the coefficients can cancel, so the whole covariance counts.
            roots = as_complex(self.gram_roots)
            columns = factor.unflatten(-1, (len(roots), -1)).transpose(-3, -2)
            by_source = abs2(columns @ roots).sum((-2, -1))
        return by_source.mean(-1)[..., None, None] + self.expansion.dropped

    def power(self, coefficients: Tensor) -> Tensor:
        """The mean power ``[..., 1, 1]`` of the channels that these coefficients stand for."""
        by_source = coefficients.unflatten(-1, (-1, self.expansion.count))
        if self._is_orthogonal:
            powers = (abs2(by_source) * self.coefficient_powers).sum(-1)
        else:
            rows = by_source.conj().unsqueeze(-2)
            powers = abs2(rows @ as_complex(self.gram_roots)).sum((-2, -1))
        return powers.mean((-2, -1), keepdim=True)

    def _match(self, sent: Tensor, weighted: Tensor) -> Tensor:
        """Φᴴ times the bins of each receive antenna."""
        return self.expansion.correlate(sent.unsqueeze(-4), weighted.unsqueeze(-3)).flatten(-2)

    @torch.no_grad()
    def _prepare_error(self) -> None:
        in_use = bins_in_use(self.sent)
        like = self.anchor
        grid = self.sent.waveform.grid
        # The basis is orthogonal over all bins and over the whole frame, with its prefixes.
        self._is_orthogonal = bool(in_use.all()) and grid.cp <= MAX_PREFIX * grid.size
        powers = self.expansion.powers[:, in_use.any(0)].mean(-1)
        self.store_index("coefficient_powers", cast(powers, like.device, like.dtype))
        if not self._is_orthogonal:
            values, vectors = np.linalg.eigh([self.expansion.mean_gram(each) for each in in_use])
            roots = vectors * np.sqrt(values.clip(0))[:, None]
            self.store_index("gram_roots", as_real_table(roots, self))


def _dot(left: Tensor, right: Tensor) -> Tensor:
    """The real part of the inner product of each row, ``[..., 1]``."""
    return (as_real(left) * as_real(right)).flatten(-2).sum(-1, keepdim=True)
