"""Memory approximate message passing (Liu, Huang and Kurkoski 2022)."""

import torch
from torch import Tensor

from torchlink._core.checks import require_range
from torchlink._core.tensors import MIN_VARIANCE, as_real, in_gpu_batches
from torchlink._core.tracing import uncompiled
from torchlink.layout import Layout
from torchlink.mapping import Mapper
from torchlink.receivers.detection.oamp import orthogonal_posterior
from torchlink.receivers.detection.soft_output import SoftOutputEqualiser
from torchlink.receivers.operator import Operator, spectrum_footprint
from torchlink.receivers.solvers.scale import at_unit_scale


class MAMP(SoftOutputEqualiser):
    """Approaches `OAMP` with matched filters alone: no matrix, no inverse.

    A filter with memory replaces the LMMSE step. It is made orthogonal to the errors of all
    earlier priors, and each new prior is the best combination of the last few. The theory holds
    for large blocks and a waveform that mixes well, such as IFDM.

    That gives the decisions. The LLRs come from a few steps of soft interference cancellation that
    start from this estimate, since its own variance is too small wherever that theory fails.
    These steps take the solver of `EP`.

    Args:
        iterations: how many filter steps. The estimate of least predicted error is kept.
        damping_length: how many priors the optimised damping combines.
    """

    def __init__(self, iterations: int = 30, damping_length: int = 3) -> None:
        super().__init__()
        require_range("iterations", iterations, 1, 200)
        require_range("damping_length", damping_length, 1, 16)
        self.iterations = iterations
        self.damping_length = damping_length

    @uncompiled
    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        memory = _MemoryFilter(operator, noise_var, self.iterations)
        mean_gain = memory.moments[..., :1] * memory.centre
        history = _History(operator, noise_var, mean_gain, received)
        filtered = torch.zeros_like(received)
        fed_back = filtered  # GGᴴ·filtered/λ†
        for iteration in range(self.iterations):
            relaxation, weight, onsager, variance = memory.advance(history.covariance)
            filtered = relaxation * (filtered - fed_back) + weight * history.residuals[-1]
            matched = operator.adjoint(filtered) * memory.inverse_centre
            scale = onsager.sum(-1, keepdim=True).reciprocal()
            estimate = (matched + _combine(history.priors, onsager)) * scale
            if iteration == 0:
                best = estimate
                best_variance = variance
            # In a finite block the iteration can turn away from a good estimate.
            better = (variance <= best_variance).to(variance.dtype)
            best = best + better * (estimate - best)
            best_variance = torch.minimum(variance, best_variance)
            if iteration + 1 < self.iterations:
                prior, _ = orthogonal_posterior(estimate, variance, operator, mapper)
                history.append(prior, received - operator.apply(prior), self.damping_length)
                fed_back = operator.apply(matched)
        return best, best_variance

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        return self.iterations // 4 + spectrum_footprint(operator)

    def kept_values(self, layout: Layout) -> int:
        """All priors and residuals so far, and some matrices with a row for each of them."""
        waveform = layout.waveform
        antennas = layout.antennas
        vectors = (antennas.tx + antennas.rx) * waveform.blocks * waveform.size
        systems = 1 if waveform.spans_blocks else waveform.blocks
        return self.iterations * vectors + 8 * self.iterations**2 * systems


class _MemoryFilter:
    """The weights of Σᵢ ϑᵢ·Bᵗ⁻ⁱ·(y − G·xᵢ), with B = I − GGᴴ/λ†, and the error they leave.

    Dividing by the centre λ† of the spectrum keeps the powers of B within ±1. The bookkeeping
    is a few numbers a block, and cancels heavily, so it is done in float64.
    """

    def __init__(self, operator: Operator, noise_var: Tensor, iterations: int) -> None:
        gains = operator.eigenvalues().double().clamp(min=MIN_VARIANCE)
        axes = operator.axes
        self.dtype = noise_var.dtype
        self.centre = (gains.amax(axes, keepdim=True) + gains.amin(axes, keepdim=True)) / 2
        self.inverse_centre = self.centre.reciprocal().to(self.dtype)
        self.noise_var = noise_var / self.centre
        term = gains / self.centre
        decay = 1 - term
        moments = []
        for _ in range(2 * iterations):
            moments.append(operator.mean(term))
            term = term * decay
        self.moments = torch.cat(moments, -1)
        self.weights = self.moments[..., :0]

    def advance(self, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The next step's constants, from the ``covariance`` of the priors' errors so far.

        Returns:
            The relaxation θ, the weight ξ of the new residual, the Onsager coefficient of each
            prior, and the error variance of the estimate.
        """
        count = covariance.shape[-1]
        age = torch.arange(count - 1, -1, -1, device=covariance.device)
        ages = (age.unsqueeze(-1) + age).flatten()
        single = self.moments.index_select(-1, age)
        double, next_double = (
            self.moments.index_select(-1, ages + shift).unflatten(-1, (count, count))
            for shift in (0, 1)
        )
        interference = double - next_double - single.unsqueeze(-1) * single.unsqueeze(-2)
        # The error variance is this quadratic form in the weights.
        form = self.noise_var.unsqueeze(-1) * double + covariance * interference
        relaxation = (1 + self.noise_var / covariance[..., -1, -1:]).reciprocal()
        if count == 1:
            new = torch.ones_like(relaxation)
            weights = new
        else:
            old = relaxation * self.weights
            new = self._best_weight(old, single, form)
            weights = torch.cat([old, new], -1)
        norm = (weights * single).sum(-1, keepdim=True).clamp(min=MIN_VARIANCE).reciprocal()
        self.weights = weights * norm
        variance = _quadratic(self.weights, form).clamp(min=MIN_VARIANCE)
        return (
            (relaxation * norm).to(self.dtype),
            (new * norm).to(self.dtype),
            (self.weights * single).to(self.dtype),
            variance.to(self.dtype),
        )

    @staticmethod
    def _best_weight(old: Tensor, single: Tensor, form: Tensor) -> Tensor:
        """The ξ that minimises (c1·ξ² − 2·c2·ξ + c3)/(ξ + c0)²."""
        c0 = (old * single[..., :-1]).sum(-1, keepdim=True) / single[..., -1:]
        c1 = form[..., -1, -1:]
        c2 = -(old * form[..., -1, :-1]).sum(-1, keepdim=True)
        c3 = _quadratic(old, form[..., :-1, :-1])
        tie = 1e-9 * c1  # on a flat channel the memory is empty, and any positive ξ will do
        denominator = (c1 * c0 + c2).clamp(min=1e-3 * c1 * c0.abs())
        return ((c2 * c0 + c3).clamp(min=0) + tie) / (denominator + tie)


class _History:
    """The damped priors so far, their residuals, and the covariance of their errors."""

    def __init__(
        self, operator: Operator, noise_var: Tensor, mean_gain: Tensor, received: Tensor
    ) -> None:
        self.operator = operator
        self.residuals = [received]
        self.priors = [received.new_zeros(*received.shape[:-1], operator.symbols)]
        self.noise_var = noise_var.double()
        self.mean_gain = mean_gain.clamp(min=MIN_VARIANCE)
        self.covariance = torch.ones_like(self._correlate(received, [received])).unsqueeze(-1)

    def append(self, prior: Tensor, residual: Tensor, length: int) -> None:
        """Add the combination of ``prior`` and the last ones that has the least error."""
        priors = [*self.priors, prior][-length:]
        residuals = [*self.residuals, residual][-length:]
        stacked = torch.stack([self._correlate(each, residuals) for each in residuals], -1)
        diagonal = stacked.diagonal(dim1=-2, dim2=-1)
        loaded = stacked + torch.diag_embed(1e-4 * diagonal + MIN_VARIANCE)
        weights = in_gpu_batches(_solve_for_ones, loaded)
        weights = (weights / weights.sum(-2, keepdim=True)).squeeze(-1).to(prior.real.dtype)
        self.priors.append(_combine(priors, weights))
        self.residuals.append(_combine(residuals, weights))
        row = self._errors(self._correlate(self.residuals[-1], self.residuals))
        columns = torch.cat([self.covariance, row[..., :-1].unsqueeze(-2)], -2)
        self.covariance = torch.cat([columns, row.unsqueeze(-1)], -1)

    def _correlate(self, residual: Tensor, others: list[Tensor]) -> Tensor:
        flat = as_real(residual).flatten(-2)
        means = [self.operator.mean(flat * as_real(other).flatten(-2)) for other in others]
        return 2 * torch.cat(means, -1).double()

    def _errors(self, correlation: Tensor) -> Tensor:
        """Error covariances from residual correlations, which the noise of a block blurs."""
        size = self.operator.rows
        floor = self.noise_var * 0.1 * size**-0.5
        excess = torch.maximum(correlation - self.noise_var, floor)
        return excess * (size / self.operator.symbols) / self.mean_gain


def _solve_for_ones(matrices: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrices, torch.ones_like(matrices[..., :1])).result


def _combine(vectors: list[Tensor], weights: Tensor) -> Tensor:
    total = vectors[0] * weights[..., :1]
    for vector, weight in zip(vectors[1:], weights.split(1, -1)[1:], strict=True):
        total = torch.addcmul(total, vector, weight)
    return total


def _quadratic(weights: Tensor, form: Tensor) -> Tensor:
    return (weights.unsqueeze(-1) * form * weights.unsqueeze(-2)).sum((-2, -1)).unsqueeze(-1)
