"""Matrix-free expectation propagation, steered by two tiny networks."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchlink._checks import require_range
from torchlink._tensors import MIN_VARIANCE, abs2
from torchlink.mapping import Mapper
from torchlink.receivers.detection.base import ScaleFreeEqualiser
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.auto import choose_solver
from torchlink.receivers.solvers.base import Solver, first_prior
from torchlink.receivers.solvers.scale import at_unit_scale
from torchlink.receivers.solvers.truncated_cg import TruncatedCG, only_leaks
from torchlink.receivers.tuner import Tuner
from torchlink.weights import PRETRAINED, load_weights

FEATURES = 7  # of a solve
FINDINGS = 2  # of a posterior
MAX_SHARE = 0.8
INNER_SLACK = 10  # on the tolerance of the inner layers, whose errors the later ones correct
SMALL_SYSTEM = 64  # symbols; the features of larger systems scatter less


@dataclass
class _Prior:
    """What a solve takes each symbol for, and how well the last posterior fitted its input."""

    mean: Tensor
    variance: Tensor
    findings: list[Tensor]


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
        operator, noise_var, logs = solver.operator, solver.noise_var, _log(variance)
        mean = operator.mean
        level, doubt = mean(logs), mean(prior_var)
        contrast = logs - level
        features = [
            3 * _log(mean(abs2(correction) / (prior_var + variance))),  # the surprise
            level / 2 + 2,
            level + _log(solver.mean_gain / noise_var),  # what the fades cost
            torch.log1p(mean(leakage) * doubt / noise_var),
            torch.log1p(doubt / level.exp()) / 2,
            torch.log1p(4 * mean(contrast.square())),
            level.new_full((1, 1), min(1, SMALL_SYSTEM / operator.system_size) ** 0.5),
        ]
        return cls(correction, variance, contrast, features)


class UnrolledEP(ScaleFreeEqualiser):
    """A few layers of `EP` with rough solves, whose variances and damping are learned.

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
        self.layers, self.tolerance = layers, tolerance
        self.trust = Tuner(layers, FEATURES + FINDINGS, knobs=4)
        self.step = Tuner(layers - 1, FEATURES + FINDINGS, knobs=6)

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
        zero, leakage, residual = noise_var.new_zeros(1, 1), solver.operator.leakage(), received
        prior = _Prior(zero, first_prior(mapper, noise_var), [zero] * FINDINGS)
        for layer in tolerances:
            solved = _Solved.of(solver, residual, prior.variance, leakage)
            estimate, variance = self._trusted(layer, solver, solved, prior)
            if layer < self.layers - 1:
                prior = self._next(layer, solver, solved, prior, estimate, variance, mapper)
                residual = received - solver.operator.apply(prior.mean)
        return estimate, variance

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        kind = TruncatedCG if operator.can_merge else choose_solver("auto", operator, True)
        return kind.footprint(operator, shared=False)

    def _tolerances(self, operator: Operator) -> dict[int, float]:
        """Of the layers that run. OFDM settles in fewer, but keeps its residual in a few fades."""
        last = self.layers - 1
        if only_leaks(operator):
            return dict.fromkeys([*range(self.layers // 2), last], self.tolerance)
        inner = dict.fromkeys(range(1, last), INNER_SLACK * self.tolerance)
        return {0: self.tolerance, **inner, last: self.tolerance}

    def _trusted(
        self, layer: int, solver: Solver, solved: _Solved, prior: _Prior
    ) -> tuple[Tensor, Tensor]:
        """The estimate and its variance, with the solver's approximations corrected."""
        level, slope, certainty, gain = self.trust(layer, solved.features + prior.findings)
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
        """EP's division of the posterior by its input, with a limit on how far that reaches."""
        pool, average = solver.pool, solver.operator.mean
        mean, spread = mapper.posterior(estimate, variance)
        pull, spread = mean - estimate, pool(spread)
        share = spread / pool(variance)
        usual = average(share)
        findings = [2 * _log(average(abs2(pull) / variance) + usual), _log(usual + 1e-3) / 2]
        onsager, limit, damping, width, change, forgetting = self.step(
            layer, solved.features + findings
        )
        # EP has share/(1 − share), which makes a few symbols so doubtful that solves are slow.
        usual = usual.clamp(max=MAX_SHARE)
        reach = share * onsager.exp() / (1 - usual + (share - usual).clamp(min=0) * limit.exp())
        move = torch.addcmul(mean - prior.mean, reach, pull)
        doubt = spread * (1 + reach) * width.exp() + pool(abs2(move)) * (0.02 * change.exp())
        # The offsets start both dampings near EP's 0.8.
        return _Prior(
            torch.addcmul(prior.mean, 1.2 * torch.sigmoid(damping + 0.8), move),
            torch.lerp(pool(prior.variance), doubt, torch.sigmoid(forgetting + 1.5)),
            findings,
        )


def _solver(operator: Operator, noise_var: Tensor, tolerances: list[float]) -> Solver:
    if operator.can_merge:
        return TruncatedCG(operator, noise_var, tolerances)
    return choose_solver("auto", operator, True)(operator, noise_var)


def _log(values: Tensor) -> Tensor:
    return (values + MIN_VARIANCE).log()
