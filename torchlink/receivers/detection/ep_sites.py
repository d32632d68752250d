"""Expectation propagation in natural parameters, with a Gaussian prior for each real dimension.

Values for each axis are laid out as in `solvers.real_model`.
"""

from typing import Self

import torch
from torch import Tensor

from torchlink._core.frames import Frames, PerFrame, own_axes
from torchlink._core.tensors import MIN_VARIANCE
from torchlink.mapping import Mapper
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import Solver, first_prior
from torchlink.receivers.solvers.real_model import AXES, AxisPriors, from_axes, to_axes
from torchlink.receivers.solvers.scale import at_unit_scale


class Sites(PerFrame):
    """The Gaussian priors that stand in for the constellation, and the cavities that they give.

    The two axes of a symbol share one variance if the constellation does not separate, or if the
    waveform spans blocks, whose solvers average the variances over many symbols anyway.

    The arguments are those of `Equaliser.equalise`, and the class that does each solve.

    Attributes:
        precision: λ, the inverse of each axis's prior variance.
        shift: γ, its prior mean times λ.
        estimate: the mean of the cavity, complex ``[..., blocks, symbols]``.
        cavity_var: the variance of the cavity on each axis.
        lmmse_var: ``variance`` after the first solve.
        noise_only_var: what ``variance`` would be if all other symbols were known.
        min_precision: the least λ under which the solver stays fast, and its matrices regular.
        has_data: 1 or 0 for each symbol.
        solves: how many have followed the first.
    """

    _per_frame = own_axes(
        precision=3,
        shift=3,
        estimate=2,
        cavity_var=3,
        lmmse_var=2,
        noise_only_var=3,
        min_precision=3,
        has_data=2,
        solver=0,
        _received=2,
        _is_unknown=3,
    )

    def __init__(
        self,
        received: Tensor,
        operator: Operator,
        noise_var: Tensor,
        mapper: Mapper,
        solver: type[Solver],
    ) -> None:
        power = first_prior(mapper, noise_var)
        self._received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        self.solver = solver(operator, noise_var)
        self.by_axis = mapper.separates and not operator.waveform.spans_blocks
        self.solves = 0
        self.estimate, variance = self.solver.extrinsic(self._received, power)
        self.lmmse_var = variance.expand(self.estimate.shape)
        self.cavity_var = self.lmmse_var.unsqueeze(AXES)
        self.has_data = (power > 0).to(variance).expand(self.estimate.shape)

        power = self.pool(power.expand(self.estimate.shape).unsqueeze(AXES))
        self._is_unknown = power > 0
        self.precision = power.masked_fill(power == 0, 1).reciprocal()
        self.shift = torch.zeros_like(self.precision)
        # The solver has raised the noise by this share, to cover its rounding under unit priors.
        rounding = (1 - noise_var / self.solver.noise_var).detach().unsqueeze(AXES)
        self.min_precision = self.precision * rounding.clamp(
            min=1 / self.solver.max_prior_variance()
        )
        gains = self.solver.symbol_gains() + MIN_VARIANCE
        self.noise_only_var = (self.solver.noise_var / gains).unsqueeze(AXES)

    @property
    def variance(self) -> Tensor:
        """Of the error of ``estimate``, over both axes."""
        return self.cavity_var.mean(AXES)

    def posterior(self, mapper: Mapper, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each axis, if the cavities had this ``variance``."""
        if mapper.separates:
            axes = to_axes(self.estimate).movedim(AXES, 0)
            mean, posterior_var = mapper.axis_posterior(axes, variance.movedim(AXES, 0))
            mean = mean.movedim(0, AXES)
            posterior_var = posterior_var.movedim(0, AXES)
            if not self.by_axis:
                posterior_var = posterior_var.mean(AXES, keepdim=True)
        else:
            mean, posterior_var = mapper.posterior(self.estimate, variance.squeeze(AXES))
            mean = to_axes(mean)
            posterior_var = posterior_var.unsqueeze(AXES)
        has_data = self.has_data.unsqueeze(AXES)
        return mean * has_data, posterior_var * has_data

    def data_mean(self, values: Tensor) -> Tensor:
        """The mean of values ``[..., blocks, symbols]`` over the data of each linear system."""
        mean = self.solver.operator.mean
        return mean(values * self.has_data) / mean(self.has_data).clamp(min=MIN_VARIANCE)

    def pool(self, variances: Tensor) -> Tensor:
        """`Solver.pool`, for values of each axis."""
        if self.by_axis:
            return variances
        return self.solver.pool(variances.squeeze(AXES)).unsqueeze(AXES)

    def quotient(
        self, mean: Tensor, posterior_var: Tensor, cavity_var: Tensor
    ) -> tuple[Tensor, Tensor]:
        """λ and γ of a posterior divided by its cavity."""
        precision = 1 / posterior_var - 1 / cavity_var
        return precision, mean / posterior_var - to_axes(self.estimate) / cavity_var

    def move(self, precision: Tensor, shift: Tensor, weight: Tensor | float) -> None:
        """Take the ``weight`` of a new λ and γ, and the rest of the old."""
        self.precision = self.precision + weight * (precision - self.precision)
        self.shift = self.shift + weight * (shift - self.shift)

    def solve(self, wanted: Tensor | None = None) -> None:
        """New cavities in the ``wanted`` blocks ``[..., blocks, 1]``; by default in all."""
        if wanted is None:
            wanted = torch.ones_like(self.has_data[..., :1], dtype=torch.bool)
        prior_var = self._is_unknown / self.precision
        prior_mean = from_axes(self.shift * prior_var)
        residual = self._received - self.solver.operator.apply(prior_mean)
        priors = AxisPriors(prior_var, self.variance, wanted)
        correction, cavity_var = self.solver.cavities(residual, priors)
        self.solves += 1
        self.estimate = torch.where(wanted, prior_mean + correction, self.estimate)
        self.cavity_var = torch.where(wanted.unsqueeze(AXES), cavity_var, self.cavity_var)

    def __getitem__(self, frames: Frames) -> Self:
        return PerFrame.__getitem__(self.expand(self.estimate.shape[:-2]), frames)
