"""The whitened matched filter, by preconditioned conjugate gradients on many systems at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlink._core.early_stopping import Iteration, iterate
from torchlink._core.frames import PerFrame, own_axes
from torchlink._core.tensors import accumulate, as_real, mean_power
from torchlink._core.tracing import has_values
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.preconditioners import Preconditioner
from torchlink.receivers.solvers.real_model import scale_axes

# The power of the residual over the noise's. The error that it leaves in an estimate is at most
# that of so much more noise.
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-20}
EP_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-20}  # where the next solve corrects the rest
BLIND_STEPS = 32  # that are run where tensors have no values, so that no residual can be tested


@dataclass(frozen=True)
class Covariance(PerFrame):
    """C = G·diag(prior_var)·Gᴴ + noise_var, the covariance of the received bins.

    Attributes:
        operator, noise_var: as `Solver` takes them.
        prior_var: of the symbols; broadcasts as ``[..., blocks, symbols]``.
        preconditioner: close to C⁻¹.
        tolerance: the power of the residual over the noise's at which a system is finished; by
            default, so little that it changes no decision.
    """

    operator: Operator
    prior_var: Tensor
    noise_var: Tensor
    preconditioner: Preconditioner
    tolerance: float | None = None

    _per_frame = own_axes(operator=0, prior_var=2, noise_var=2, preconditioner=0)

    def match(self, bins: Tensor, max_steps: int) -> tuple[Tensor, Tensor]:
        """Gᴴ·C⁻¹·bins ``[..., blocks, symbols]``, and which blocks ``[..., blocks, 1]`` are
        unconverged after ``max_steps``.

        Each system stops by its own residual, so the others in the batch do not affect it.
        """
        matched, unconverged = _ConjugateGradients(self, bins, keeps_matched=True).run(max_steps)
        if self.is_white:
            matched = self.operator.from_bins(matched)
        return matched, unconverged

    def solve(self, bins: Tensor, max_steps: int) -> tuple[Tensor, Tensor]:
        """As `match`, but C⁻¹·bins."""
        return _ConjugateGradients(self, bins, keeps_matched=False).run(max_steps)

    def multiply(self, bins: Tensor) -> tuple[Tensor, Tensor]:
        """C·bins; and Gᴴ·bins, without the waveform if `is_white`."""
        operator = self.operator
        if self.is_white:
            matched = operator.channel.adjoint_bins(bins)
            signal = operator.channel.apply_bins(self.weighted(matched))
        else:
            matched = operator.adjoint(bins)
            signal = operator.apply(self.weighted(matched))
        return accumulate(signal, self.noise_var, bins), matched

    @property
    def is_white(self) -> bool:
        """Whether the waveform drops out of C."""
        return self.operator.is_white(self.prior_var)

    def weighted(self, symbols: Tensor) -> Tensor:
        """diag(prior_var)·symbols."""
        return symbols * self.prior_var


class AxisCovariance(Covariance):
    """C in the real model: ``prior_var`` is that of each axis.

    It is linear only over the reals, but symmetric and positive under the real part of the inner
    product, which is all that conjugate gradients need.
    """

    _per_frame = own_axes(operator=0, prior_var=3, noise_var=2, preconditioner=0)

    @property
    def is_white(self) -> bool:
        return False

    def weighted(self, symbols: Tensor) -> Tensor:
        return scale_axes(symbols, self.prior_var)


class SampleCovariance(Covariance):
    """C for a Zak form whose ``prior_var`` ``[..., 1, size]`` depends on the delay alone.

    Its samples are then independent, so the transform across the blocks drops out.
    """

    @property
    def is_white(self) -> bool:
        return True

    def weighted(self, symbols: Tensor) -> Tensor:
        variance = self.prior_var / symbols.shape[-1] + 0j
        return torch.fft.fft(torch.fft.ifft(symbols, norm="forward") * variance)


class _ConjugateGradients(Iteration):
    """Solves C·z = b. Where the waveform drops out of C, each block stands alone.

    Attributes:
        solution: z, or with ``keeps_matched`` Gᴴ·z, which each step has formed anyway.
        active: the systems ``[..., blocks or 1, 1]`` whose residual is still above the limit.
        energy: rᴴ·M·r for the residual r and the preconditioner M.
    """

    worth_dropping = 0.5
    _per_frame = own_axes(
        covariance=0, limit=2, residual=2, direction=2, energy=2, active=2, solution=2
    )

    def __init__(self, covariance: Covariance, bins: Tensor, keeps_matched: bool) -> None:
        self.covariance = covariance
        self.keeps_matched = keeps_matched
        self.axes = (-1,) if covariance.is_white else covariance.operator.axes
        self.residual = bins
        self.direction = covariance.preconditioner.apply(bins)
        self.energy = self._dot(bins, self.direction)
        self.active = self.energy > 0
        tolerance = covariance.tolerance or TOLERANCE[self.energy.dtype]
        self.limit = tolerance * covariance.noise_var
        self.solution = bins.new_zeros(())
        self.has_moved = False

    def run(self, max_steps: int) -> tuple[Tensor, Tensor]:
        if not has_values(self.residual):
            max_steps = min(max_steps, BLIND_STEPS)
        solution, unconverged = iterate(self, max_steps, self.residual)
        return solution, unconverged

    def step(self) -> None:
        if self.has_moved:
            self._next_direction()
        self.has_moved = True
        product, matched = self.covariance.multiply(self.direction)
        length = _ratio(self.energy, self._dot(self.direction, product), self.active)
        change = matched if self.keeps_matched else self.direction
        self.solution = torch.addcmul(self.solution, length, change)
        self.residual = torch.addcmul(self.residual, length, product, value=-1)
        power = mean_power(self.residual.detach()).mean(self.axes, keepdim=True)
        self.active = self.active & (power > self.limit)

    def running(self) -> Tensor:
        return self.active.any((-2, -1))

    def results(self) -> tuple[Tensor, Tensor]:
        return self.solution, self.active

    def _next_direction(self) -> None:
        preconditioned = self.covariance.preconditioner.apply(self.residual)
        energy = self._dot(self.residual, preconditioned)
        momentum = _ratio(energy, self.energy, self.active)
        self.direction = torch.addcmul(preconditioned, momentum, self.direction)
        self.energy = energy

    def _dot(self, left: Tensor, right: Tensor) -> Tensor:
        """The real part of the inner product in each system."""
        return (as_real(left) * as_real(right)).flatten(-2).sum(self.axes, keepdim=True)


def _ratio(numerator: Tensor, denominator: Tensor, active: Tensor) -> Tensor:
    """The ratio, or 0 for finished systems, whose 0/0 must not reach the gradient either."""
    return numerator * active / torch.where(active, denominator, 1)
