"""Matrix-free expectation propagation, steered by two tiny networks."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchlink._core.checks import require_range
from torchlink._core.early_stopping import Iteration, iterate
from torchlink._core.frames import PerFrame, own_axes
from torchlink._core.tensors import MIN_VARIANCE, abs2, scaled_sum
from torchlink._core.tracing import uncompiled
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.receivers.detection.base import ScaleFreeEqualiser, require_unitary
from torchlink.receivers.detection.fallback import Estimates, refine
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.hypernetwork import HyperNetwork
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.auto import choose_solver
from torchlink.receivers.solvers.base import Solver, first_prior
from torchlink.receivers.solvers.scale import at_unit_scale
from torchlink.receivers.solvers.truncated_cg import TruncatedCG, has_only_ici
from torchlink.receivers.systems import Systems
from torchlink.weights import MARK, PRETRAINED, load_weights

SOLVE_FEATURES = 7
POSTERIOR_FEATURES = 2
MAX_DIVERGENCE = 0.8  # the posterior's variance over its input's, averaged over a system
INNER_SLACK = 10  # on the tolerance of the inner layers, whose errors the later ones correct
SMALL_SYSTEM = 64  # symbols; the features of larger systems scatter less
# A block has settled once the sum of its posteriors' variances, over the estimates', is below this.
SETTLED_UNCERTAINTY = 0.1
FIRST_UNCERTAINTY = 0.01  # the first layer is LMMSE, and its rare errors would be a floor
ADAPTIVE = f"{MARK}adaptive"


class UnrolledEP(ScaleFreeEqualiser):
    """A few layers of `EP` with truncated solves, whose variances and damping are learned.

    In each layer one network corrects the solver's variances, and another sets the step to the
    next priors. Both see only ratios, averaged over a block, so one set of weights serves any
    waveform, size, mapper and array. Untrained, it is EP with a cautious step.

    The layers' variances are approximate, so a few nearly singular blocks fail at any SNR. An
    adaptive detector, such as the pretrained one, finds those and gives them to `EP`.

    Args:
        layers: how many solves; OFDM between single antennas skips all of the second half but
            the last.
        tolerance: each block's conjugate gradients stop when their residual has this power over
            the noise's, and the inner layers' at ten times as much. Hard blocks take more steps.
        adaptive: each block leaves the layers once it has settled. By default that is as in the
            detector whose weights were loaded, and off without any.
        fallback: whether an adaptive detector solves its doubtful blocks again with `EP`. Turn it
            off to train the layers on those blocks too.

    >>> from torchlink import OTFS, QAM, TDL, Link
    >>> link = Link(QAM(16), OTFS(), TDL(speed_kmh=500), UnrolledEP.pretrained())
    >>> draw = link.draw(2, 0)
    >>> bool((link.decide(draw, 1e-3) == draw.bits).all())
    True
    """

    iterates = True
    pretrained_file = "unrolled_ep.pt"
    _fixed = ("layers",)
    _has_adaptive_weights = False

    def __init__(
        self,
        layers: int = 8,
        *,
        tolerance: float = 0.03,
        adaptive: bool | None = None,
        fallback: bool = True,
    ) -> None:
        super().__init__()
        require_range("layers", layers, 2, 1000)
        require_range("tolerance", tolerance, 1e-4, 100)
        self.layers = layers
        self.tolerance = tolerance
        self.adaptive = adaptive
        self.fallback = fallback
        # A subclass from before these two arguments may use their names for something else.
        self._options = {"adaptive": adaptive, "fallback": fallback}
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
        if self._is_adaptive:
            return self._equalise_adaptively(received, operator, noise_var, mapper)
        layers = _Layers(self, Systems(received, operator, noise_var, mapper))
        for _ in layers.indices:
            layers.step()
        return layers.results()

    def check(self, operator: Operator, mapper: Mapper) -> None:
        require_unitary(
            operator, "detector=unrolled_ep takes its variances from the channel's bins alone"
        )

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        if operator.can_merge:
            return TruncatedCG.footprint(operator, shared=False)
        return choose_solver("auto", operator, prefer_dense=True).footprint(operator, shared=False)

    @property
    def _is_adaptive(self) -> bool:
        adaptive = self._options["adaptive"]
        return self._has_adaptive_weights if adaptive is None else adaptive

    def _change(self, name: str, value: Any) -> None:
        if name in self._options and getattr(self, name) is self._options[name]:
            self._options = self._options | {name: value}
        super()._change(name, value)

    @uncompiled
    def _equalise_adaptively(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        # The scaling has given the bins the batch axes of the channel and of the noise.
        systems = Systems.of(received, operator, noise_var, mapper)
        layers = _AdaptiveLayers(self, systems)
        found = Estimates(*iterate(layers, len(layers.indices), like=received))
        if self._options["fallback"]:
            found = refine(systems, found)
        shape = *received.shape[:-1], -1
        return found.estimate.reshape(shape), found.variance.reshape(shape)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(state, prefix, *args)
        if self._is_adaptive:
            state[prefix + ADAPTIVE] = self.anchor.new_ones(())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        is_marked = state.pop(prefix + ADAPTIVE, None) is not None
        if is_marked or any(name.startswith(prefix) for name in state):
            self._has_adaptive_weights = is_marked
        super()._load_from_state_dict(state, prefix, *args)


@dataclass(frozen=True)
class _Prior(PerFrame):
    """The Gaussian prior of each symbol, with features of the posterior that it came from."""

    mean: Tensor
    variance: Tensor
    features: Tensor

    _per_frame = own_axes(mean=2, variance=2, features=2)


class _Layers(Iteration):
    """The detector between two layers. Each step ends with a solve.

    Attributes:
        indices: of the layers that run.
        features: of each linear system in the last solve, which tell how far to trust it.
        estimate, variance: the results of that solve, as the network has corrected them.
    """

    features: Tensor
    estimate: Tensor
    variance: Tensor

    def __init__(self, detector: UnrolledEP, systems: Systems) -> None:
        operator = systems.operator
        tolerances = _tolerances(detector, operator)
        self.detector = detector
        self.indices = list(tolerances)
        self.steps = 0
        self.received = systems.received
        self.mapper = systems.mapper
        self.solver = _solver(operator, systems.noise_var, list(tolerances.values()))
        noise_var = self.solver.noise_var
        self.log_snr = _log(self.solver.mean_gain / noise_var)
        self.leakage_to_noise = operator.mean(self.solver.operator.leakage()) / noise_var
        self.prior = _Prior(
            noise_var.new_zeros(1, 1),
            first_prior(self.mapper, noise_var),
            noise_var.new_zeros(1, POSTERIOR_FEATURES),
        )

    def step(self) -> None:
        if self.steps > 0:
            self._update_prior(*self._posterior())
        self._solve(self._residual())
        self.steps += 1

    def running(self) -> Tensor:
        return torch.ones_like(self.estimate[..., 0, 0], dtype=torch.bool)

    def results(self) -> tuple[Tensor, Tensor]:
        return self.estimate, self.variance

    def _posterior(self) -> tuple[Tensor, Tensor]:
        return self.mapper.posterior(self.estimate, self.variance)

    def _residual(self) -> Tensor:
        if self.steps == 0:
            return self.received
        return self.received - self.solver.operator.apply(self.prior.mean)

    def _solve(self, residual: Tensor) -> None:
        """The linear step, with the solver's approximations corrected."""
        solver = self.solver
        prior = self.prior
        mean = solver.operator.mean
        correction, variance = solver.extrinsic(residual, prior.variance)
        log_variance = _log(variance)
        level = mean(log_variance)
        contrast = log_variance - level
        weight = (variance + prior.variance).reciprocal()
        self.features = self._features(
            mean(abs2(correction) * weight), level, mean(contrast.square())
        )
        layer = self.indices[self.steps]
        shift, slope, certainty, gain = self.detector.trust(layer, [self.features, prior.features])
        known = variance * weight
        self.estimate = prior.mean + (1 + 0.5 * gain.tanh() * known) * correction
        exponent = shift + 0.2 * slope.tanh() * contrast + certainty * solver.pool(known)
        self.variance = variance * exponent.exp()

    def _features(self, surprise: Tensor, level: Tensor, unevenness: Tensor) -> Tensor:
        """Scaled to about ±2.

        Args:
            surprise: the corrections' power over what the variances predict.
            level, unevenness: the mean and the variance of the logarithms of the error variances.
        """
        operator = self.solver.operator
        mean_prior_var = operator.mean(self.prior.variance)
        features = [
            3 * _log(surprise),
            level / 2 + 2,
            level + self.log_snr,  # the loss against a flat channel
            torch.log1p(self.leakage_to_noise * mean_prior_var),  # ICI over the noise
            torch.log1p(mean_prior_var / level.exp()) / 2,  # the SINR
            torch.log1p(4 * unevenness),
            level.new_full((1, 1), min(1, SMALL_SYSTEM / operator.system_size) ** 0.5),
        ]
        return torch.cat(torch.broadcast_tensors(*features), -1)

    def _update_prior(self, mean: Tensor, posterior_var: Tensor) -> None:
        """EP's division of the posterior by its input, with a limit on the Onsager term."""
        pool = self.solver.pool
        average = self.solver.operator.mean
        prior = self.prior
        posterior_var = pool(posterior_var)
        shift = mean - self.estimate
        divergence = posterior_var / pool(self.variance)
        typical = average(divergence)
        misfit = average(abs2(shift) / self.variance) + typical
        features = torch.cat([2 * _log(misfit), _log(typical + 1e-3) / 2], -1)
        strength, limit, damping, width, change, forgetting = self.detector.step(
            self.indices[self.steps - 1], [self.features, features]
        )
        # EP has divergence/(1 − divergence), which gives a few symbols so large a variance that
        # conjugate gradients become slow.
        typical = typical.clamp(max=MAX_DIVERGENCE)
        excess = (divergence - typical).relu()
        onsager = divergence * strength.exp() / (1 - typical + excess * limit.exp())
        move = mean - prior.mean + onsager * shift
        # The offsets start both dampings near EP's 0.8.
        rate = torch.sigmoid(forgetting + 1.5)
        variance = scaled_sum(
            (1 - rate, pool(prior.variance)),
            (rate * width.exp(), posterior_var * (1 + onsager)),
            (rate * 0.02 * change.exp(), pool(abs2(move))),
        )
        step = 1.2 * torch.sigmoid(damping + 0.8)
        self.prior = _Prior(prior.mean + step * move, variance, features)


class _AdaptiveLayers(_Layers):
    """Each block keeps the results of the layer in which it settles.

    Attributes:
        unsettled: booleans for each linear system, ``[systems, blocks or 1, 1]``.
    """

    posterior_mean: Tensor
    posterior_var: Tensor

    def __init__(self, detector: UnrolledEP, systems: Systems) -> None:
        super().__init__(detector, systems)
        self.unsettled = torch.ones_like(self.received[..., :1, :1], dtype=torch.bool)
        of_blocks = "received", "log_snr", "leakage_to_noise", "features", "unsettled"
        of_symbols = "estimate", "variance", "posterior_mean", "posterior_var"
        fields = own_axes(solver=0, prior=0, **dict.fromkeys((*of_blocks, *of_symbols), 2))
        if isinstance(self.mapper, SymbolPrior):
            fields = own_axes(mapper=0, **fields)
        self._per_frame = fields

    def step(self) -> None:
        if self.steps == 0:
            super().step()
        else:
            estimate, variance = self.estimate, self.variance
            super().step()
            self.estimate = torch.where(self.unsettled, self.estimate, estimate)
            self.variance = torch.where(self.unsettled, self.variance, variance)
        if self.steps < len(self.indices):
            self.posterior_mean, self.posterior_var = super()._posterior()
            self.unsettled = self.unsettled & ~self._has_settled()

    def running(self) -> Tensor:
        running = self.unsettled.any((-2, -1))
        if self.steps == 1 and self.estimate.requires_grad:
            # Training expects a gradient for each weight, and only a second layer uses them all.
            return running | ~running.any()
        return running

    def results(self) -> tuple[Tensor, Tensor]:
        return self.estimate, self.variance.expand(self.estimate.shape)

    def _posterior(self) -> tuple[Tensor, Tensor]:
        return self.posterior_mean, self.posterior_var

    def _residual(self) -> Tensor:
        # Conjugate gradients have nothing to do in a settled block that has not been dropped yet.
        return super()._residual() * self.unsettled

    @torch.no_grad()
    def _has_settled(self) -> Tensor:
        # A block of which the decoder is sure looks settled, just when solving gains the most.
        if self.mapper.decoder_llr is not None:
            return torch.zeros_like(self.unsettled)
        # A symbol that drowns in interference has a small ratio, but it is not known.
        ratios = self.posterior_var / self.variance.clamp(max=1)
        uncertainty = ratios.sum(self.solver.operator.axes, keepdim=True)
        return uncertainty < (FIRST_UNCERTAINTY if self.steps == 1 else SETTLED_UNCERTAINTY)


def _tolerances(detector: UnrolledEP, operator: Operator) -> dict[int, float]:
    """The tolerance of each layer that runs.

    OFDM converges in fewer layers. They get no slack, since its residual lies in a few fades.
    """
    tolerance = detector.tolerance
    last = detector.layers - 1
    if has_only_ici(operator):
        return dict.fromkeys([*range(detector.layers // 2), last], tolerance)
    inner = dict.fromkeys(range(1, last), INNER_SLACK * tolerance)
    return {0: tolerance, **inner, last: tolerance}


def _solver(operator: Operator, noise_var: Tensor, tolerances: list[float]) -> Solver:
    if operator.can_merge:
        return TruncatedCG(operator, noise_var, tolerances)
    return choose_solver("auto", operator, prefer_dense=True)(operator, noise_var)


def _log(values: Tensor) -> Tensor:
    return (values + MIN_VARIANCE).log()
