"""CD-MAMP with its constants made parameters."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchlink._core.checks import require_range
from torchlink._core.tensors import MIN_VARIANCE, abs2, as_real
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


@dataclass(kw_only=True)
class _UnrolledState(State):
    gate: Tensor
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
        return _UnrolledState(
            **vars(state),
            gate=torch.tanh(GATE_RATE * opening),
            bins=operator.bins(),
            leakage=operator.leakage(),
            prior_var=torch.ones_like(state.prior.real),
            last_prior=state.prior,
        )

    def _linear(self, state: State, index: int) -> tuple[Tensor, Tensor]:
        assert isinstance(state, _UnrolledState)
        knob = self._knobs(index)
        operator = state.operator
        gate = state.gate
        noise = state.noise_var * knob["noise"].exp()
        noise = noise + state.leakage * operator.mean(state.prior_var) * knob["leakage"].exp()
        equalisation = state.bins.equalisation(operator.bin_average(state.prior_var), noise)
        unbias = (operator.symbol_average(equalisation.gain) + MIN_VARIANCE).reciprocal()
        whitened = equalisation.whiten(state.residual)
        mean_unbias = operator.mean(unbias)

        weighted = whitened * (gate * mean_unbias / state.step)
        filtered = weighted + self._filter(state) * (1 - gate + 0.1 * knob["memory"])
        state.direction = state.system.adjoint(filtered)
        step = state.step * knob["step"].exp() * (1 + gate * (unbias / mean_unbias - 1))
        estimate = torch.addcmul(state.prior, step, state.direction)
        if state.last_estimate is not None:
            estimate = estimate + knob["estimate_momentum"] * (state.last_estimate - estimate)
        state.last_estimate = estimate

        classical = self._variance(state).log()
        extrinsic = (unbias - state.prior_var).clamp(min=0) + 1e-3 * unbias
        # This is 1 if the residual has the power that the variances predict.
        power_ratio = 2 * operator.mean((as_real(state.residual) * as_real(whitened)).flatten(-2))
        refined = extrinsic.log() + knob["surprise"] * power_ratio.clamp(1e-3, 1e3).log()
        return estimate, torch.exp(knob["variance"] + classical + gate * (refined - classical))

    def _denoise(
        self, state: State, index: int, estimate: Tensor, variance: Tensor, mapper: Mapper
    ) -> None:
        assert isinstance(state, _UnrolledState)
        knob = self._knobs(index)
        prior = state.prior
        mean, posterior_var = mapper.posterior(estimate, variance)
        onsager = posterior_var / (posterior_var + variance) * (knob["onsager"] + 0.5 * state.gate)
        damping = self.damping / (self.damping + (1 - self.damping) * torch.exp(-knob["damping"]))
        move = mean - prior
        change = damping * (move + onsager * (mean - estimate))
        state.prior = prior + change + knob["momentum"] * (prior - state.last_prior)
        state.last_prior = prior
        new_var = posterior_var * knob["spread"].exp() + abs2(move) * (0.1 * knob["change"].exp())
        rate = torch.sigmoid(knob["spread_damping"] + 1)
        state.prior_var = state.prior_var + rate * (new_var - state.prior_var)

    def _knobs(self, index: int) -> dict[str, Tensor]:
        return {name: values[index] for name, values in self.layers.items()}
