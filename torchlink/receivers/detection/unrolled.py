"""CD-MAMP with its constants made parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchlink._core.checks import require_range
from torchlink._core.tensors import MIN_VARIANCE, abs2, as_real, scaled_sum
from torchlink.mapping import Mapper
from torchlink.receivers.bins import Bins
from torchlink.receivers.detection.cd_mamp import CDMAMP, State
from torchlink.receivers.operator import Operator

# The learned constants, by their names in weights files. Each layer has its own, and 0 is the
# classical value.
KNOBS = (
    "step",  # log-scale of θ
    "memory",  # extra weight of the paper's γ
    "estimate_momentum",
    "variance",  # log-scale of τ
    "surprise",  # exponent on the residual's power over its expected power
    "noise",  # log-scale of σ² in the per-bin weights
    "leakage",  # log-scale of the interference between bins in them
    "onsager",  # weight of the Onsager term
    "damping",  # shift of its logit
    "momentum",  # of the prior mean
    "spread",  # log-scale of the posterior variance
    "change",  # log-weight of the squared change of a symbol, which adds to its variance
    "spread_damping",  # logit of the damping of the symbols' variances
)
GATE_RATE = 100.0  # lets Adam open the gate all the way; a half-open one costs a tenth in BER


class _Constants(NamedTuple):
    """What the knobs and the gate come to, in one layer or side by side in all."""

    step: Tensor
    gated_step: Tensor
    memory: Tensor
    estimate_momentum: Tensor
    variance: Tensor
    surprise: Tensor
    noise: Tensor
    leakage: Tensor
    onsager: Tensor
    damping: Tensor
    momentum: Tensor
    keep_variance: Tensor
    spread: Tensor
    change: Tensor


@dataclass(kw_only=True)
class _UnrolledState(State):
    gate: Tensor
    constants: list[_Constants]
    bins: Bins
    leakage: Tensor
    prior_var: Tensor
    last_prior: Tensor
    last_estimate: Tensor | None = None


class UnrolledCDMAMP(CDMAMP):
    """`CDMAMP` with learned constants in each layer. Untrained, the two are equal.

    A learned gate, shut at the start, turns the iteration into a matrix-free form of expectation
    propagation. Each symbol gets a variance v. The residual is weighted in each bin by
    1/(v·|H|² + σ²), each symbol is unbiased by its own gain, and the posterior mean gets an
    Onsager term. The weights do not depend on the block size or on the waveform.

    Args:
        layers: how many iterations, each with constants of its own.

    The other arguments are those of `CDMAMP`.
    """

    def __init__(self, layers: int = 10, damping: float = 0.6, *, memory: bool = True) -> None:
        require_range("layers", layers, 2, 1000)
        super().__init__(layers, damping, memory=memory)
        self.gate = nn.Parameter(torch.zeros(()))
        self.layers = nn.ParameterDict({name: torch.zeros(layers) for name in KNOBS})

    def _start(self, received: Tensor, operator: Operator, noise_var: Tensor) -> State:
        state = super()._start(received, operator, noise_var)
        # Either sign opens the gate, so the first steps cannot jam it shut.
        opening = torch.where(self.gate < 0, -self.gate, self.gate)
        gate = torch.tanh(GATE_RATE * opening)
        return _UnrolledState(
            **vars(state),
            gate=gate,
            constants=self._constants_by_layer(gate),
            bins=operator.bins(),
            leakage=operator.leakage(),
            prior_var=torch.ones_like(state.prior.real),
            last_prior=state.prior,
        )

    def _constants_by_layer(self, gate: Tensor) -> list[_Constants]:
        """They are computed for all layers at once, which spares training many tiny operations."""
        knob = self.layers
        step = knob["step"].exp()
        damping = self.damping / (self.damping + (1 - self.damping) * torch.exp(-knob["damping"]))
        rate = torch.sigmoid(knob["spread_damping"] + 1)
        constants = _Constants(
            step=step * (1 - gate),
            gated_step=step * gate,
            memory=1 - gate + 0.1 * knob["memory"],
            estimate_momentum=knob["estimate_momentum"],
            variance=knob["variance"],
            surprise=gate * knob["surprise"],
            noise=knob["noise"].exp(),
            leakage=knob["leakage"].exp(),
            onsager=damping * (knob["onsager"] + 0.5 * gate),
            damping=damping,
            momentum=knob["momentum"],
            keep_variance=1 - rate,
            spread=rate * knob["spread"].exp(),
            change=rate * 0.1 * knob["change"].exp(),
        )
        return [_Constants(*layer) for layer in zip(*map(torch.unbind, constants), strict=True)]

    def _linear(self, state: State, index: int) -> tuple[Tensor, Tensor]:
        assert isinstance(state, _UnrolledState)
        own = state.constants[index]
        operator = state.operator
        gate = state.gate
        interference = state.leakage * operator.mean(state.prior_var)
        noise = torch.addcmul(state.noise_var * own.noise, interference, own.leakage)
        equalisation = state.bins.equalisation(operator.bin_average(state.prior_var), noise)
        unbias = (operator.symbol_average(equalisation.gain) + MIN_VARIANCE).reciprocal()
        whitened = equalisation.whiten(state.residual)
        mean_unbias = operator.mean(unbias)

        weight = gate * mean_unbias / state.step
        filtered = scaled_sum((weight, whitened), (own.memory, self._filter(state)))
        gated_step = state.step * own.gated_step / mean_unbias
        step = torch.addcmul(state.step * own.step, gated_step, unbias)
        estimate = torch.addcmul(state.prior, step, state.aim(filtered))
        if state.last_estimate is not None:
            momentum = own.estimate_momentum
            estimate = scaled_sum((1 - momentum, estimate), (momentum, state.last_estimate))
        state.last_estimate = estimate

        extrinsic = torch.add((unbias - state.prior_var).relu(), unbias, alpha=1e-3)
        # This is 1 if the residual has the power that the variances predict.
        power_ratio = 2 * operator.mean((as_real(state.residual) * as_real(whitened)).flatten(-2))
        level = torch.addcmul(own.variance, 1 - gate, self._variance(state).log())
        level = torch.addcmul(level, own.surprise, power_ratio.clamp(1e-3, 1e3).log())
        return estimate, torch.exp(level + gate * extrinsic.log())

    def _denoise(
        self, state: State, index: int, estimate: Tensor, variance: Tensor, mapper: Mapper
    ) -> None:
        assert isinstance(state, _UnrolledState)
        own = state.constants[index]
        prior = state.prior
        mean, posterior_var = mapper.posterior(estimate, variance)
        divergence = posterior_var / (posterior_var + variance)
        move = mean - prior
        state.prior = scaled_sum(
            (1 + own.momentum, prior),
            (-own.momentum, state.last_prior),
            (own.damping, move),
            (own.onsager, divergence * (mean - estimate)),
        )
        state.last_prior = prior
        state.prior_var = scaled_sum(
            (own.keep_variance, state.prior_var),
            (own.spread, posterior_var),
            (own.change, abs2(move)),
        )
