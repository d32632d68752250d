"""The schedules of expectation propagation: how its priors get from one solve to the next."""

import math
from abc import ABC, abstractmethod
from typing import Generic, Literal, TypeVar

import torch
from torch import Tensor

from torchlink._core.early_stopping import iterate
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.receivers.detection.ep_annealing import (
    Annealing,
    calibrated_variance,
    fit_of,
    temperatures,
    update_sites,
)
from torchlink.receivers.detection.ep_sites import Sites
from torchlink.receivers.detection.ep_state import EPState
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.active_set import ActiveSet
from torchlink.receivers.solvers.auto import (
    MAX_EXACT_SIZE,
    MIN_ITERATIVE_SIZE,
    SolverName,
    can_hand_over,
    choose_solver,
    is_small_and_spread,
)
from torchlink.receivers.solvers.base import Solver, first_prior
from torchlink.receivers.solvers.by_delay import ByDelay
from torchlink.receivers.solvers.dense import NormalEquations

ScheduleName = Literal["annealed", "published", "complex"]
State = TypeVar("State", EPState, Sites)

PUBLISHED_DAMPING = 0.1
MIN_DIVERGENCE = 1e-4  # the posterior's variance over the cavity's; less would be lost in rounding
MAX_UNROLLED_STREAMS = 4  # with more, one small matrix is faster than a tensor for each entry


class Schedule(ABC, Generic[State]):
    """Its state has an ``estimate`` and a ``variance``, and selects frames by ``[frames]``.

    Args:
        iterations, damping: as `EP` takes them.
    """

    def __init__(self, iterations: int, damping: float) -> None:
        self.iterations = iterations
        self.damping = damping

    @abstractmethod
    def start(
        self,
        received: Tensor,
        operator: Operator,
        noise_var: Tensor,
        mapper: Mapper,
        solver: type[Solver],
    ) -> State:
        """The state after the LMMSE step."""

    @abstractmethod
    def advance(self, state: State, mapper: Mapper, solves: int) -> tuple[Tensor, Tensor]:
        """The estimates and their variances after more solves, from which the state can go on."""

    def finish(self, state: State, mapper: Mapper) -> tuple[Tensor, Tensor]:
        """The estimates and their variances after all iterations."""
        return self.advance(state, mapper, self.iterations - 1)

    def solves_in_pass(self, mapper: Mapper, passes: int) -> int:
        """How far a turbo pass advances; the arguments are those of `Detector.turbo_pass`."""
        if mapper.decoder_llr is None:
            return 0
        return max(1, math.ceil((self.iterations - 1) / passes))

    def solver(self, name: SolverName, operator: Operator, mapper: Mapper) -> type[Solver]:
        """The solver that ``name`` means on this link."""
        return choose_solver(name, operator, self.prefers_dense(operator))

    def footprint(self, solver: type[Solver], operator: Operator) -> int:
        """As `Detector.footprint`."""
        return solver.footprint(operator, shared=False)

    def prefers_dense(self, operator: Operator) -> bool:
        """Whether ``solver=auto`` should form matrices from the start."""
        return is_small_and_spread(operator.waveform)


class Complex(Schedule[EPState]):
    """One variance for each complex symbol, damped in the moments."""

    def start(
        self,
        received: Tensor,
        operator: Operator,
        noise_var: Tensor,
        mapper: Mapper,
        solver: type[Solver] | None,
    ) -> EPState:
        prior_var = first_prior(mapper, noise_var)
        return EPState(received, operator, noise_var, prior_var, solver, self.damping)

    def advance(self, state: EPState, mapper: Mapper, solves: int) -> tuple[Tensor, Tensor]:
        for _ in range(solves):
            state.step(*mapper.posterior(state.estimate, state.variance))
        return state.estimate, state.variance


class RealValued(Schedule[Sites]):
    """A variance for each real dimension, damped in the natural parameters."""

    def start(
        self,
        received: Tensor,
        operator: Operator,
        noise_var: Tensor,
        mapper: Mapper,
        solver: type[Solver],
    ) -> Sites:
        return Sites(received, operator, noise_var, mapper, solver)

    def footprint(self, solver: type[Solver], operator: Operator) -> int:
        values = super().footprint(solver, operator)
        if solver is NormalEquations and not operator.waveform.spans_blocks:
            return 2 * values  # a real matrix of twice the size
        return values

    def prefers_dense(self, operator: Operator) -> bool:
        has_many_streams = operator.antennas.tx > MAX_UNROLLED_STREAMS
        is_small = operator.waveform.size <= MAX_EXACT_SIZE
        return super().prefers_dense(operator) or (has_many_streams and is_small)


class Published(RealValued):
    """The schedule of Céspedes and co-authors (2014), with the usual damping of 0.1."""

    def advance(self, state: Sites, mapper: Mapper, solves: int) -> tuple[Tensor, Tensor]:
        for _ in range(solves):
            self._update_sites(state, mapper)
            state.solve()
        return state.estimate, state.variance

    def _update_sites(self, state: Sites, mapper: Mapper) -> None:
        mean, posterior_var = state.posterior(mapper, state.cavity_var)
        cavity_var = state.pool(state.cavity_var)
        posterior_var = torch.maximum(state.pool(posterior_var), MIN_DIVERGENCE * cavity_var)
        precision, shift = state.quotient(mean, posterior_var, cavity_var)
        # A posterior wider than its cavity has no Gaussian quotient, so the old prior stays.
        state.move(precision, shift, PUBLISHED_DAMPING * (precision > 0).to(precision))


class Annealed(RealValued):
    """Starts with overstated interference, so that early decisions can still be undone."""

    def solver(self, name: SolverName, operator: Operator, mapper: Mapper) -> type[Solver]:
        solver = super().solver(name, operator, mapper)
        if name != "auto" or solver is not NormalEquations or self.iterations == 1:
            return solver
        waveform = operator.waveform
        if not is_small_and_spread(waveform) or operator.single.size < MIN_ITERATIVE_SIZE:
            return solver
        if waveform.spans_blocks:
            suits = ByDelay.suits(operator, SymbolPrior.of(mapper).mapper.bits_per_symbol)
            return ByDelay if suits and can_hand_over(operator) else solver
        # With more symbols than samples, even narrow priors add up to much interference.
        return ActiveSet if operator.symbols <= operator.rows else solver

    def advance(self, state: Sites, mapper: Mapper, solves: int) -> tuple[Tensor, Tensor]:
        if solves == 0:
            return state.estimate, state.variance
        for temperature in temperatures(state, solves):
            update_sites(state, mapper, temperature, fit_of(state, mapper).misfit, self.damping)
            state.solve()
        return state.estimate, calibrated_variance(state, fit_of(state, mapper).misfit)

    def finish(self, state: Sites, mapper: Mapper) -> tuple[Tensor, Tensor]:
        # A block of which the decoder is sure looks settled, just when solving gains the most.
        if mapper.decoder_llr is not None or self.iterations == 1:
            return super().finish(state, mapper)
        annealing = Annealing(state, mapper, self.iterations, self.damping)
        estimate, variance = iterate(annealing, self.iterations, like=state.estimate)
        return estimate, variance

    def solves_in_pass(self, mapper: Mapper, passes: int) -> int:
        # Index bits may lie outside the code, and a frame ends as soon as the code is right.
        if mapper.index_bits and mapper.decoder_llr is None:
            return self.iterations - 1
        return super().solves_in_pass(mapper, passes)


SCHEDULES: dict[str, type[Schedule[EPState]] | type[Schedule[Sites]]] = {
    "annealed": Annealed,
    "published": Published,
    "complex": Complex,
}
