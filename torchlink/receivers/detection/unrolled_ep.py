"""Matrix-free expectation propagation, steered by two tiny networks."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchlink._core.checks import require_range
from torchlink._core.tensors import MIN_VARIANCE, abs2
from torchlink.mapping import Mapper
from torchlink.receivers.detection.base import ScaleFreeEqualiser, require_unitary
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.hypernetwork import HyperNetwork
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.auto import choose_solver
from torchlink.receivers.solvers.base import Solver, first_prior
from torchlink.receivers.solvers.scale import at_unit_scale
from torchlink.receivers.solvers.truncated_cg import TruncatedCG, has_only_ici
from torchlink.weights import PRETRAINED, load_weights

SOLVE_FEATURES = 7
POSTERIOR_FEATURES = 2
MAX_DIVERGENCE = 0.8  # the posterior's variance over its input's, averaged over a system
INNER_SLACK = 10  # on the tolerance of the inner layers, whose errors the later ones correct
SMALL_SYSTEM = 64  # symbols; the features of larger systems scatter less


@dataclass
class _Prior:
    """The Gaussian prior of each symbol, with features of the posterior that it came from."""

    mean: Tensor
    variance: Tensor
    features: list[Tensor]


@dataclass
class _Solved:
    """The results of a solve.

    Attributes:
        correction, variance: as `Solver.extrinsic` gives them.
        contrast: the log of each variance, less its mean over the linear system.
        features: of each linear system, which tell how far to trust it; scaled to about ±2.
    """

    correction: Tensor
    variance: Tensor
    contrast: Tensor
    features: list[Tensor]

    @classmethod
    def of(cls, solver: Solver, residual: Tensor, prior_var: Tensor, leakage: Tensor) -> Self:
        correction, variance = solver.extrinsic(residual, prior_var)
        operator = solver.operator
        noise_var = solver.noise_var
        mean = operator.mean
        log_variance = _log(variance)
        level = mean(log_variance)
        contrast = log_variance - level
        mean_prior_var = mean(prior_var)
        features = [
            3 * _log(mean(abs2(correction) / (prior_var + variance))),  # 0 if the variances hold
            level / 2 + 2,
            level + _log(solver.mean_gain / noise_var),  # the loss against a flat channel
            torch.log1p(mean(leakage) * mean_prior_var / noise_var),  # ICI over the noise
            torch.log1p(mean_prior_var / level.exp()) / 2,  # the SINR
            torch.log1p(4 * mean(contrast.square())),
            level.new_full((1, 1), min(1, SMALL_SYSTEM / operator.system_size) ** 0.5),
        ]
        return cls(correction, variance, contrast, features)


class UnrolledEP(ScaleFreeEqualiser):
    """A few layers of `EP` with truncated solves, whose variances and damping are learned.

    In each layer one network corrects the solver's variances, and another sets the step to the
    next priors. Both see only ratios, averaged over a block, so one set of weights serves any
    waveform, size, mapper and array. Untrained, it is EP with a cautious step.

    Its variances are approximate, so a few nearly singular blocks fail at any SNR: at 500 km/h,
    64QAM levels off near a BER of 1e-4, where dense EP goes on falling.

    Args:
        layers: how many solves; OFDM between single antennas skips all of the second half but
            the last.
        tolerance: each block's conjugate gradients stop when their residual has this power over
            the noise's, and the inner layers' at ten times as much. Hard blocks take more steps.

    >>> from torchlink import OTFS, QAM, TDL, Link
    >>> link = Link(QAM(16), OTFS(), TDL(speed_kmh=500), UnrolledEP.pretrained())
    >>> draw = link.draw(2, 0)
    >>> bool((link.decide(draw, 1e-3) == draw.bits).all())
    True
    """

    iterates = True
    pretrained_file = "unrolled_ep.pt"
    _fixed = ("layers",)

    def __init__(self, layers: int = 8, *, tolerance: float = 0.03) -> None:
        super().__init__()
        require_range("layers", layers, 2, 1000)
        require_range("tolerance", tolerance, 1e-4, 100)
        self.layers = layers
        self.tolerance = tolerance
        self.trust = HyperNetwork(layers, SOLVE_FEATURES + POSTERIOR_FEATURES, outputs=4)
        self.step = HyperNetwork(layers - 1, SOLVE_FEATURES + POSTERIOR_FEATURES, outputs=6)

    @classmethod
    def pretrained(cls) -> Self:
        """With the weights that come with torchlink, from ``experiment=pretrain_detector``."""
        detector = cls()
        load_weights(detector, PRETRAINED, "detector")
        return detector

    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        if operator.keeps_symbols_apart:
            return one_tap(received, operator, noise_var)
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        tolerances = self._tolerances(operator)
        solver = _solver(operator, noise_var, [*tolerances.values()])
        leakage = solver.operator.leakage()
        residual = received
        zero = noise_var.new_zeros(1, 1)
        prior = _Prior(zero, first_prior(mapper, noise_var), [zero] * POSTERIOR_FEATURES)
        for layer in tolerances:
            solved = _Solved.of(solver, residual, prior.variance, leakage)
            estimate, variance = self._corrected(layer, solver, solved, prior)
            if layer < self.layers - 1:
                prior = self._next(layer, solver, solved, prior, estimate, variance, mapper)
                residual = received - solver.operator.apply(prior.mean)
        return estimate, variance

    def check(self, operator: Operator, mapper: Mapper) -> None:
        require_unitary(
            operator, "detector=unrolled_ep takes its variances from the channel's bins alone"
        )

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        if operator.can_merge:
            return TruncatedCG.footprint(operator, shared=False)
        return choose_solver("auto", operator, prefer_dense=True).footprint(operator, shared=False)

    def _tolerances(self, operator: Operator) -> dict[int, float]:
        """The tolerance of each layer that runs.

        OFDM converges in fewer layers. They get no slack, since its residual lies in a few fades.
        """
        last = self.layers - 1
        if has_only_ici(operator):
            return dict.fromkeys([*range(self.layers // 2), last], self.tolerance)
        inner = dict.fromkeys(range(1, last), INNER_SLACK * self.tolerance)
        return {0: self.tolerance, **inner, last: self.tolerance}

    def _corrected(
        self, layer: int, solver: Solver, solved: _Solved, prior: _Prior
    ) -> tuple[Tensor, Tensor]:
        """The estimate and its variance, with the solver's approximations corrected."""
        level, slope, certainty, gain = self.trust(layer, solved.features + prior.features)
        known = solved.variance / (solved.variance + prior.variance)
        estimate = torch.addcmul(prior.mean, solved.correction, 1 + 0.5 * gain.tanh() * known)
        exponent = level + 0.2 * slope.tanh() * solved.contrast + certainty * solver.pool(known)
        return estimate, solved.variance * exponent.exp()

    def _next(
        self,
        layer: int,
        solver: Solver,
        solved: _Solved,
        prior: _Prior,
        estimate: Tensor,
        variance: Tensor,
        mapper: Mapper,
    ) -> _Prior:
        """EP's division of the posterior by its input, with a limit on the Onsager term."""
        pool = solver.pool
        average = solver.operator.mean
        mean, posterior_var = mapper.posterior(estimate, variance)
        posterior_var = pool(posterior_var)
        shift = mean - estimate
        divergence = posterior_var / pool(variance)
        typical = average(divergence)
        features = [2 * _log(average(abs2(shift) / variance) + typical), _log(typical + 1e-3) / 2]
        strength, limit, damping, width, change, forgetting = self.step(
            layer, solved.features + features
        )
        # EP has divergence/(1 − divergence), which gives a few symbols so large a variance that
        # conjugate gradients become slow.
        typical = typical.clamp(max=MAX_DIVERGENCE)
        excess = (divergence - typical).clamp(min=0)
        onsager = divergence * strength.exp() / (1 - typical + excess * limit.exp())
        move = torch.addcmul(mean - prior.mean, onsager, shift)
        new_var = posterior_var * (1 + onsager) * width.exp()
        new_var = new_var + pool(abs2(move)) * (0.02 * change.exp())
        # The offsets start both dampings near EP's 0.8.
        return _Prior(
            torch.addcmul(prior.mean, 1.2 * torch.sigmoid(damping + 0.8), move),
            torch.lerp(pool(prior.variance), new_var, torch.sigmoid(forgetting + 1.5)),
            features,
        )


def _solver(operator: Operator, noise_var: Tensor, tolerances: list[float]) -> Solver:
    if operator.can_merge:
        return TruncatedCG(operator, noise_var, tolerances)
    return choose_solver("auto", operator, prefer_dense=True)(operator, noise_var)


def _log(values: Tensor) -> Tensor:
    return (values + MIN_VARIANCE).log()
