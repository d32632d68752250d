"""The detector of the WHTDM paper."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlink._core.checks import MAX_DENSE, require, require_range
from torchlink._core.tensors import MIN_VARIANCE, as_complex, as_real, mean_power
from torchlink._core.tracing import is_plain
from torchlink.mapping import Mapper
from torchlink.receivers.detection.base import ScaleFreeEqualiser, require_unitary
from torchlink.receivers.operator import Operator, spectrum_footprint
from torchlink.receivers.solvers.banded import Banded
from torchlink.receivers.solvers.scale import frame_power, noise_tensor, rescaled

FADING_RANGE = 2.0**-10, 2.0**4  # the powers that frames of a channel of unit mean power have
MAX_GRADIENT = 1e15


@dataclass
class State:
    """What one iteration hands to the next.

    Attributes:
        system: G, or its band.
        step, memory_step: θ = 1/mean(λ) and θₘ = 1/max(λ), for the eigenvalues λ of GᴴG.
        prior, residual: x and y − G·x.
        filtered, direction: γ and Gᴴγ.
        matched: Hᴴγ on the bins, where the waveform drops out of GGᴴ.
    """

    operator: Operator
    system: Operator | Banded
    noise_var: Tensor
    step: Tensor
    memory_step: Tensor
    prior: Tensor
    residual: Tensor
    filtered: Tensor | None = None
    direction: Tensor | None = None
    matched: Tensor | None = None

    def aim(self, filtered: Tensor) -> Tensor:
        """Set ``direction`` to Gᴴ·filtered."""
        operator = self.operator
        if self.system is operator and operator.is_white(self.noise_var):
            self.matched = operator.channel.adjoint_bins(filtered)
            self.direction = operator.from_bins(self.matched)
        else:
            self.direction = self.system.adjoint(filtered)
        return self.direction

    def echo(self) -> Tensor:
        """G·direction."""
        assert self.direction is not None
        if self.matched is None:
            return self.system.apply(self.direction)
        return self.operator.channel.apply_bins(self.matched)


class CDMAMP(ScaleFreeEqualiser):
    r"""A gradient step and the mapper's posterior mean in turn (Wang et al. 2026, eqs. 8 to 14).

    With r = y − G·x, N symbols and the damping β, each iteration is

    $$ p = x + θ G^H γ, \quad τ = σ^2 + ‖r‖^2/N, \quad x ← x + β (E[x | p, τ] − x) $$

    The steps θ and θₘ are 1 over the mean and over the largest eigenvalue of GᴴG. Nothing is
    orthogonalised; for that, see `MAMP`. So τ is only a guess, and the LLRs can be overconfident.

    That τ takes the channel's mean power to be 1, so the system is first divided by the
    realisation's ``nominal_power``. Where that is not stated, a frame more than 30 dB below 1 or
    12 dB above it is taken to be in other units, and is divided by its own power.

    Args:
        iterations: how many gradient steps.
        damping: β, the weight of the new posterior mean against the old.
        memory: γ ← γ + θₘ·(r − GGᴴγ), in place of γ = r.
        bandwidth: keep only this many diagonals on each side of Uᴴ·H·U. The default keeps all,
            and is matrix-free.
    """

    iterates = True
    calibrated = False

    def __init__(
        self,
        iterations: int = 50,
        damping: float = 0.6,
        *,
        memory: bool = True,
        bandwidth: int | None = None,
    ) -> None:
        super().__init__()
        require_range("iterations", iterations, 1, 10_000)
        require_range("damping", damping, 1e-3, 1)
        require_range("bandwidth", bandwidth or 0, 0, MAX_DENSE)
        self.iterations = iterations
        self.damping = damping
        self.memory = memory
        self.bandwidth = bandwidth

    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        noise_var = noise_tensor(noise_var, received)
        factor = _unit_of_power(operator, noise_var).rsqrt()
        received, operator, noise_var = rescaled(received, operator, noise_var, factor)
        state = self._start(received, operator, noise_var)
        for index in range(self.iterations - 1):
            estimate, variance = self._linear(state, index)
            self._denoise(state, index, _with_bounded_gradient(estimate), variance, mapper)
            state.residual = received - state.system.apply(state.prior)
        return self._linear(state, self.iterations - 1)

    def _start(self, received: Tensor, operator: Operator, noise_var: Tensor) -> State:
        gains = operator.eigenvalues().clamp(min=MIN_VARIANCE)
        largest = gains.amax(operator.axes, keepdim=True)
        is_zero = largest <= MIN_VARIANCE  # such a channel gets steps of 1
        return State(
            operator,
            operator if self.bandwidth is None else Banded(operator, self.bandwidth),
            noise_var,
            step=(operator.mean(gains) + is_zero).reciprocal(),
            memory_step=(largest + is_zero).reciprocal(),
            prior=received.new_zeros(*received.shape[:-1], operator.symbols),
            residual=received,
        )

    def _filter(self, state: State) -> Tensor:
        """The filtered residual γ."""
        if not self.memory:
            return state.residual
        if state.filtered is None or state.direction is None:
            state.filtered = state.memory_step * state.residual
        else:
            unexplained = state.residual - state.echo()
            state.filtered = torch.addcmul(state.filtered, state.memory_step, unexplained)
        return state.filtered

    def _linear(self, state: State, index: int) -> tuple[Tensor, Tensor]:
        """The estimate p and its variance τ."""
        direction = state.aim(self._filter(state))
        return torch.addcmul(state.prior, state.step, direction), self._variance(state)

    def _variance(self, state: State) -> Tensor:
        """τ, with N the number of symbols, which guard carriers and pilots make fewer than bins."""
        operator = state.operator
        power = operator.mean(mean_power(state.residual))
        return torch.add(state.noise_var, power, alpha=operator.waveform.size / operator.symbols)

    def _denoise(
        self, state: State, index: int, estimate: Tensor, variance: Tensor, mapper: Mapper
    ) -> None:
        mean = mapper.posterior_mean(estimate, variance)
        state.prior = as_complex(torch.lerp(as_real(state.prior), as_real(mean), self.damping))

    def check(self, operator: Operator, mapper: Mapper) -> None:
        require_unitary(
            operator, "detector=cd_mamp and unrolled take their variance for orthonormal symbols"
        )
        require(
            self.bandwidth is None or not operator.has_antennas,
            "detector.bandwidth takes one antenna at each end: use bandwidth=null",
        )
        require(
            self.bandwidth is None or operator.system_size <= MAX_DENSE,
            f"detector.bandwidth forms a matrix of size {operator.system_size} "
            f"(limit {MAX_DENSE}): use bandwidth=null",
        )

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        if self.bandwidth is not None:
            return operator.system_size
        return spectrum_footprint(operator)


def _with_bounded_gradient(estimate: Tensor) -> Tensor:
    """The estimate, whose gradient is cut off before it can overflow.

    A symbol that the channel erases stays halfway between two points, where the posterior mean
    has a slope of 1/τ. Every iteration multiplies its gradient by that.
    """
    if estimate.requires_grad and is_plain(estimate):
        estimate.register_hook(_clipped)
    return estimate


def _clipped(gradient: Tensor | None) -> Tensor | None:
    if gradient is None:
        return None
    return as_complex(as_real(gradient).clamp(-MAX_GRADIENT, MAX_GRADIENT))


def _unit_of_power(operator: Operator, noise_var: Tensor) -> Tensor:
    power = frame_power(operator, noise_var)
    if operator.nominal_power is not None:
        return torch.full_like(power, operator.nominal_power)
    return power.masked_fill(power == power.clamp(*FADING_RANGE), 1)
