"""Expectation propagation, corrected by learned messages between the symbols."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.checks import require, require_range
from torchlink._core.early_stopping import Iteration, iterate
from torchlink._core.frames import own_axes
from torchlink._core.tensors import MIN_VARIANCE, full_precision
from torchlink.mapping import Mapper
from torchlink.receivers.detection.base import ScaleFreeEqualiser
from torchlink.receivers.detection.graph_network import Corrections, GraphNetwork
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.detection.real_systems import Gaussian, RealSystems
from torchlink.receivers.detection.subsystems import Subsystems
from torchlink.receivers.operator import Operator

MAX_SYMBOLS = 1024  # of one system; each iteration costs their cube
COLD = 0.2  # the factor on a cavity's variance whose posterior mean stands for a decision
SETTLED_DISTANCE = 1.6  # of the decisions from LMMSE's estimate; the sent symbols have about 1

# The schedule of `ep_annealing`. Trained weights correct these very values, so they are fixed here.
TEMPERATURES = 2.5, 0.7  # in the first and in the last update
DAMPING = 0.8
MIN_DIVERGENCE = 0.02
MAX_DIVERGENCE = 0.995
SETTLED_UNCERTAINTY = 0.1
CAUTION = -0.4
CAUTION_SLOPE = 2.5


class GraphEP(ScaleFreeEqualiser):
    """Annealed `EP` in which a graph network corrects each cavity, from those of its neighbours.

    The nodes are the real and the imaginary parts of the symbols. In each iteration they exchange
    learned messages, weighted by the first four powers of their correlation in EP's covariance.
    The network then shifts and widens each cavity before the mapper takes its posterior, and sets
    the damping. It sees no constellation point and no index, so its weights load into a link with
    any mapper, waveform and antennas. Untrained, it is annealed EP.

    It forms the matrix of each linear system: a block, or the frame if the waveform spans it, of
    up to 1,024 symbols. On OFDM over a channel at rest, that is one carrier of all antennas.

    Args:
        iterations: the most solves; settled systems stop.
        width: the size of each node's state in the network.

    >>> from torchlink import QAM, Link, Rayleigh
    >>> from torchlink.waveforms import Flat
    >>> link = Link(QAM(16), Flat(), Rayleigh(), GraphEP(), tx_antennas=8, rx_antennas=8)
    >>> draw = link.draw(100, 0)
    >>> torch.equal(link.decide(draw, 1e-4), draw.bits)
    True
    """

    iterates = True
    _fixed = ("width",)

    def __init__(self, iterations: int = 10, width: int = 32) -> None:
        super().__init__()
        require_range("iterations", iterations, 2, 1000)
        require_range("width", width, 2, 1024)
        self.iterations = iterations
        self.width = width
        self.network = GraphNetwork(width)

    @full_precision
    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        if operator.keeps_symbols_apart:
            return one_tap(received, operator, noise_var)
        systems = RealSystems(received, operator, noise_var, mapper)
        results = iterate(_Propagation(systems, self), self.iterations, like=systems.matched)
        return systems.as_symbols(*results)

    def check(self, operator: Operator, mapper: Mapper) -> None:
        size = Subsystems(operator).size
        require(
            operator.keeps_symbols_apart or size <= MAX_SYMBOLS,
            f"detector=graph_ep would join {size} symbols in one graph (limit {MAX_SYMBOLS}): use "
            "a smaller waveform.size or waveform.blocks, fewer tx_antennas, or detector=ep",
        )

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        if operator.keeps_symbols_apart:
            return 1
        per_symbol = 8 * Subsystems(operator).size + 2 * self.width + 2 * mapper.footprint
        return per_symbol * math.ceil(operator.symbols / operator.rows)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}"


class _Beliefs(NamedTuple):
    """What the mapper makes of the cavities.

    Attributes:
        mean, variance: of each node's posterior.
        decision: a nearly hard decision on each node.
        pull: the gradient of the Gaussian log-posterior at the decisions.
        misfit: of each system, as in `ep_annealing.Fit`.
        distance: that of the decisions from LMMSE's estimate, squared and over its covariance.
    """

    mean: Tensor
    variance: Tensor
    decision: Tensor
    pull: Tensor
    misfit: Tensor
    distance: Tensor


class _Propagation(Iteration):
    """Each step solves, runs the network, notes the results, and updates the priors."""

    worth_dropping = 0.1
    _per_frame = own_axes(
        systems=0,
        precision=2,
        shift=2,
        state=3,
        lmmse_mean=2,
        lmmse_estimate=2,
        lmmse_var=2,
        last_cavity=2,
        least_distance=2,
        estimate=2,
        variance=2,
        unsettled=2,
    )

    def __init__(self, systems: RealSystems, detector: GraphEP) -> None:
        self.systems = systems
        self.network = detector.network
        self.iterations = detector.iterations
        self.steps = 0
        self.precision = torch.ones_like(systems.matched)
        self.shift = torch.zeros_like(systems.matched)
        self.state = self.shift.new_zeros(*self.shift.shape, detector.width)
        self.unsettled = torch.ones_like(self.shift[..., :1], dtype=torch.bool)

    def step(self) -> None:
        solved = self.systems.solve(self.precision, self.shift)
        solved = solved._replace(cavity_var=self.systems.pool(solved.cavity_var))
        if self.steps == 0:
            self.lmmse_mean = solved.mean
            self.lmmse_estimate = self.last_cavity = self.estimate = solved.cavity_mean
            self.lmmse_var = self.variance = solved.cavity_var
        beliefs = self._beliefs(solved)
        if self.steps == 0:
            self.least_distance = beliefs.distance
        corrections, unit = self._corrections(solved, beliefs)
        self._note_results(solved, beliefs, corrections, unit)
        if self.steps < self.iterations - 1:
            self._update_priors(solved, beliefs, corrections, unit)
        # A system of which the decoder is sure looks settled, just when solving gains the most.
        if self.steps > 0 and self.systems.mapper.decoder_llr is None:
            self.unsettled = self.unsettled & ~self._has_settled(solved, beliefs)
        self.last_cavity = solved.cavity_mean
        self.least_distance = torch.minimum(self.least_distance, beliefs.distance)
        self.steps += 1

    def running(self) -> Tensor:
        return self.unsettled.any((-2, -1))

    def results(self) -> tuple[Tensor, Tensor]:
        return self.estimate, self.variance

    def _beliefs(self, solved: Gaussian) -> _Beliefs:
        systems = self.systems
        variances = torch.stack([solved.cavity_var, COLD * solved.cavity_var])
        means, variances = systems.posterior(solved.cavity_mean.expand(variances.shape), variances)
        mean, decision = means
        variance = variances[0]
        error = (2 * (mean - solved.cavity_mean).square() + variance) / solved.cavity_var
        offset = self.lmmse_mean - decision
        pull = systems.times_gram(offset) + offset
        distance = 2 * systems.mean(offset * pull).clamp(min=0)
        return _Beliefs(
            mean, variance, decision, pull, systems.mean(error) + MIN_VARIANCE, distance
        )

    def _corrections(self, solved: Gaussian, beliefs: _Beliefs) -> tuple[Corrections, Tensor]:
        """The network's outputs, and the signed standard deviation in which its shifts count.

        Each axis is turned so that its posterior mean lies above the cavity's. The network then
        need not learn that a symbol and its negative behave alike, and trains much faster.
        """
        systems = self.systems
        cavity = solved.cavity_mean
        sign = 1 - 2 * (beliefs.mean < cavity).to(cavity)
        scale = sign * solved.cavity_var.rsqrt()
        posterior_scale = sign * solved.variance.rsqrt()
        log_distance = (beliefs.distance + 0.5).log()
        log_least = (self.least_distance + 0.5).log()
        # The constants bring the features to about the same scale.
        features = torch.broadcast_tensors(
            2 * (beliefs.mean - cavity) * scale,
            2 * (beliefs.decision - beliefs.mean) * scale,
            (self.last_cavity - cavity) * scale,
            (solved.mean - beliefs.mean) * posterior_scale,
            (self.lmmse_estimate - beliefs.mean) * sign * self.lmmse_var.rsqrt(),
            beliefs.pull * sign * (4 * systems.gains + 4).rsqrt(),
            2 * (beliefs.variance / solved.cavity_var + 1e-3).sqrt() - 1,
            2 * solved.variance / solved.cavity_var - 1,
            (solved.cavity_var * systems.gains).log() - 1,
            (self.lmmse_var / solved.cavity_var).log(),
            solved.cavity_var.log() + 2.5,
            2 * beliefs.misfit.log(),
            2 * log_distance - 1,
            3 * (log_distance - log_least),
            cavity.new_full((), 2 * self.steps / (self.iterations - 1) - 1),
        )
        scales = posterior_scale.unsqueeze(-1) * posterior_scale.unsqueeze(-2)
        identity = torch.eye(cavity.shape[-1], dtype=cavity.dtype, device=cavity.device)
        correlation = solved.covariance * scales - identity
        inputs = torch.stack(features), correlation, self.state, systems.share
        corrections, self.state = self.network(*inputs)
        return corrections, scale * solved.cavity_var

    def _note_results(
        self, solved: Gaussian, beliefs: _Beliefs, corrections: Corrections, unit: Tensor
    ) -> None:
        """The variance moves back towards LMMSE's, as in `ep_annealing.calibrated_variance`."""
        estimate = solved.cavity_mean
        caution = torch.sigmoid(CAUTION + CAUTION_SLOPE * beliefs.misfit.log())
        heat = caution * (self.lmmse_var / solved.cavity_var).log().clamp(min=0)
        # The network has seen each symbol's own prior, which a decoder must not get back.
        if self.systems.mapper.decoder_llr is None:
            estimate = estimate + unit * corrections.result_shift
            heat = heat + corrections.result_heat
        self.estimate = torch.where(self.unsettled, estimate, self.estimate)
        self.variance = torch.where(self.unsettled, solved.cavity_var * heat.exp(), self.variance)

    def _update_priors(
        self, solved: Gaussian, beliefs: _Beliefs, corrections: Corrections, unit: Tensor
    ) -> None:
        """`ep_annealing.update_sites`, with the corrections."""
        systems = self.systems
        interference = (solved.cavity_var - 1 / systems.gains).clamp(min=0)
        temperature = self._temperature() * beliefs.misfit.clamp(min=1)
        heated = solved.cavity_var + (temperature - 1) * interference
        heated = systems.pool(heated * corrections.heat.exp())
        mean, variance = systems.posterior(solved.cavity_mean + unit * corrections.shift, heated)
        divergence = variance / heated + MIN_DIVERGENCE * (2 * corrections.floor).exp()
        limit = (1 + systems.min_precision * heated).reciprocal().clamp(max=MAX_DIVERGENCE)
        variance = torch.minimum(divergence, limit) * heated
        divisor_mean = solved.cavity_mean + unit * corrections.divisor_shift
        logit = math.log(DAMPING / (1 - DAMPING)) + 2 * corrections.step
        damping = logit.sigmoid() * systems.has_data
        self.precision = torch.lerp(self.precision, 1 / variance - 1 / heated, damping)
        self.shift = torch.lerp(self.shift, mean / variance - divisor_mean / heated, damping)

    def _temperature(self) -> float:
        if self.iterations == 2:
            return 1.0
        first, last = TEMPERATURES
        return float(first * (last / first) ** (self.steps / (self.iterations - 2)))

    def _has_settled(self, solved: Gaussian, beliefs: _Beliefs) -> Tensor:
        uncertainty = (beliefs.variance / solved.cavity_var.clamp(max=1)).sum(-1, keepdim=True) / 2
        return (uncertainty < SETTLED_UNCERTAINTY) & (beliefs.distance < SETTLED_DISTANCE)
