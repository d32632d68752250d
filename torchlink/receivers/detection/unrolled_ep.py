"""Matrix-free expectation propagation, steered by two tiny networks."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchlink._checks import require_range
from torchlink._tensors import MIN_VARIANCE, abs2
from torchlink.mapping import Mapper
from torchlink.receivers.detection.auto import choose_solver
from torchlink.receivers.detection.base import ScaleFreeEqualiser
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.detection.rough import Rough
from torchlink.receivers.detection.scale import at_unit_scale
from torchlink.receivers.detection.solver import Solver, first_prior
from torchlink.receivers.operator import Operator
from torchlink.receivers.tuner import Tuner
from torchlink.weights import PRETRAINED, load_weights

FEATURES = 7  # of a solve
FINDINGS = 2  # of a posterior
INNER_SLACK = 6  # on the tolerance of the inner layers, whose errors the later ones correct
SMALL_SYSTEM = 64  # symbols; the features of larger systems scatter less


@dataclass
class _Prior:
    """What a solve takes each symbol for, and how well the last posterior fitted its input."""

    mean: Tensor
    variance: Tensor
    findings: list[Tensor]


class UnrolledEP(ScaleFreeEqualiser):
    """A few layers of :class:`EP` with rough solves, whose variances and damping are learned.

    In each layer one network corrects the solver's variances, and another sets the step to the
    next priors. Both see only ratios, averaged over a block, so one set of weights serves any
    waveform, size, mapper and array. Untrained, it is EP with a cautious step.

    Args:
        layers: how many solves.
        tolerance: each block's conjugate gradients stop when their residual has this power over
            the noise's. A fixed number of steps would leave a false error floor.

    >>> from torchlink import OTFS, QAM, TDL, Link
    >>> link = Link(QAM(16), OTFS(), TDL(speed_kmh=500), UnrolledEP.pretrained())
    >>> draw = link.draw(2, 0)
    >>> bool((link.decide(draw, 1e-3) == draw.bits).all())
    True
    """

    iterates = True
    pretrained_file = "unrolled_ep.pt"
    _fixed = ("layers",)

    def __init__(self, layers: int = 8, *, tolerance: float = 0.05) -> None:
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
        if _nothing_interferes(operator):
            return one_tap(received, operator, noise_var)
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        solver, zero = self._solver(operator, noise_var), noise_var.new_zeros(1, 1)
        leakage, residual = solver.operator.leakage(), received
        prior = _Prior(zero, first_prior(mapper, noise_var), [zero] * FINDINGS)
        for layer in range(self.layers):
            correction, variance = solver.extrinsic(residual, prior.variance)
            features, contrast = _features(solver, leakage, prior.variance, correction, variance)
            level, slope, own, gain = self.trust(layer, features + prior.findings)
            known = variance / (variance + prior.variance)
            estimate = torch.addcmul(prior.mean, correction, 1 + 0.5 * gain.tanh() * known)
            variance = variance * torch.exp(level + 0.2 * torch.tanh(slope) * contrast + own * solver.pool(known))
            if layer < self.layers - 1:
                prior = self._next(layer, prior, estimate, variance, mapper, solver, features)
                residual = received - solver.operator.apply(prior.mean)
        return estimate, variance

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        kind = Rough if operator.can_merge else choose_solver("auto", operator, True)
        return kind.footprint(operator, shared=False)

    def _solver(self, operator: Operator, noise_var: Tensor) -> Solver:
        if operator.can_merge:
            inner = [INNER_SLACK * self.tolerance] * (self.layers - 2)
            return Rough(operator, noise_var, [self.tolerance, *inner, self.tolerance])
        return choose_solver("auto", operator, True)(operator, noise_var)

    def _next(
        self,
        layer: int,
        prior: _Prior,
        estimate: Tensor,
        variance: Tensor,
        mapper: Mapper,
        solver: Solver,
        features: list[Tensor],
    ) -> _Prior:
        """EP's division of the posterior by its input, with a limit on how far that reaches."""
        mean, spread = mapper.posterior(estimate, variance)
        operator, spread = solver.operator, solver.pool(spread)
        pull, share = mean - estimate, spread / solver.pool(variance)
        misfit = operator.mean(abs2(pull) / variance + share)
        findings = [2 * _log(misfit), _log(operator.mean(share) + 1e-3) / 2]
        onsager, limit, damping, width, change, forgetting = self.step(layer, features + findings)
        usual = operator.mean(share).clamp(max=0.8)
        reach = share * onsager.exp() / (1 - usual + (share - usual).clamp(min=0) * limit.exp())
        move = torch.addcmul(mean - prior.mean, reach, pull)
        doubt = spread * (1 + reach) * width.exp() + solver.pool(abs2(move)) * (0.02 * change.exp())
        return _Prior(
            torch.addcmul(prior.mean, 1.2 * torch.sigmoid(damping + 0.8), move),
            torch.lerp(solver.pool(prior.variance), doubt, torch.sigmoid(forgetting + 1.5)),
            findings,
        )


def _features(
    solver: Solver, leakage: Tensor, prior_var: Tensor, correction: Tensor, variance: Tensor
) -> tuple[list[Tensor], Tensor]:
    """What tells how far a solve can be trusted; and each symbol's log variance less the mean."""
    operator, noise_var = solver.operator, solver.noise_var
    mean, logs = operator.mean, _log(variance)
    level, doubt = mean(logs), mean(prior_var)
    contrast = logs - level
    count = operator.symbols * (operator.waveform.blocks if operator.waveform.spans_blocks else 1)
    return [
        3 * _log(mean(abs2(correction) / (prior_var + variance))),  # the surprise
        level / 2 + 2,
        level + _log(solver.mean_gain / noise_var),  # what the fades cost
        torch.log1p(mean(leakage) * doubt / noise_var),
        torch.log1p(doubt / level.exp()) / 2,
        torch.log1p(4 * mean(contrast.square())),
        level.new_full((1, 1), min(1, SMALL_SYSTEM / count) ** 0.5),
    ], contrast


def _log(values: Tensor) -> Tensor:
    return (values + MIN_VARIANCE).log()


def _nothing_interferes(operator: Operator) -> bool:
    if not operator.is_diagonal:
        return False
    return operator.waveform.per_bin or operator.frequency_response().shape[-2:] == (1, 1)
