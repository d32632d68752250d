"""Expectation propagation."""

from functools import partial
from typing import Any

from torch import Tensor

from torchlink._core.checks import require_choice, require_range, warn
from torchlink._core.tensors import broadcast_shape
from torchlink._core.tracing import uncompiled
from torchlink._released.ep import overrides_start, owns_schedule, schedule_of
from torchlink._released.shortcuts import shortcut_for
from torchlink.layout import Layout
from torchlink.mapping import Mapper
from torchlink.receivers.blocks import PriorOfBlocks, flat_blocks, operator_of_blocks
from torchlink.receivers.detection.base import (
    Detector,
    ScaleFreeEqualiser,
    checked_decisions,
    per_frame,
)
from torchlink.receivers.detection.ep_groups import group_llr, searches_groups
from torchlink.receivers.detection.ep_schedules import (
    PUBLISHED_DAMPING,
    SCHEDULES,
    Complex,
    Schedule,
    ScheduleName,
)
from torchlink.receivers.detection.ep_state import MAX_CONFIDENCE as MAX_CONFIDENCE
from torchlink.receivers.detection.ep_state import EPState as EPState
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.active_set import ActiveSet
from torchlink.receivers.solvers.auto import (
    MAX_TALLNESS,
    SOLVERS,
    IterativeOrDense,
    SolverName,
    is_small_and_spread,
)
from torchlink.receivers.solvers.base import Solver
from torchlink.receivers.solvers.by_delay import ByDelay
from torchlink.receivers.solvers.dense import NormalEquations, require_dense
from torchlink.receivers.solvers.iterative import Iterative
from torchlink.receivers.solvers.scale import noise_tensor

DAMPING = 0.8


class EP(ScaleFreeEqualiser):
    r"""Alternates LMMSE estimation with the mapper's posterior.

    An estimate z of variance v, whose posterior has the mean m and the variance w, gets a Gaussian
    prior with these natural parameters, before damping:

    $$ λ = \frac{1}{w} − \frac{1}{v}, \quad γ = \frac{m}{w} − \frac{z}{v} $$

    Each iteration is one solve. The first is `LMMSE`, and takes the mapper's ``powers``
    in the same way. With spatial modulation on OFDM or a flat channel, ``annealed`` ends by
    searching the antennas of each carrier jointly, up to 12 bits.

    Args:
        iterations: how many solves; with ``annealed`` the most, since settled blocks stop.
        damping: the weight of a new prior against the old. ``annealed`` applies it to λ and γ, and
            ``complex`` to the mean and the variance. ``published`` always takes 0.1.
        solver: as in `LMMSE`. On a waveform that spreads its symbols, the iterative
            solver does not see which uncertain symbols interfere with each other, and makes more
            errors. So ``auto`` takes it there only for blocks of over 128 samples. On smaller
            ones, ``annealed`` has solvers of its own, which make the errors of ``dense`` in a
            fraction of its time.
        schedule: ``annealed`` makes the fewest errors, and its LLRs are calibrated. ``published``
            is the EP that papers compare with, usually at 10 iterations. Both have a variance for
            each real dimension of QAM and BPSK; other mappers, OTFS and OTSM have one for both
            axes. ``complex`` has that everywhere, and is what run folders of release 0.2 used.
    """

    iterates = True

    def __init__(
        self,
        iterations: int = 8,
        damping: float = DAMPING,
        *,
        solver: SolverName = "auto",
        schedule: ScheduleName = "annealed",
    ) -> None:
        super().__init__()
        require_range("iterations", iterations, 1, 1000)
        require_range("damping", damping, 1e-3, 1)
        require_choice("solver", solver, SOLVERS)
        require_choice("schedule", schedule, SCHEDULES)
        if schedule == "published" and damping not in (DAMPING, PUBLISHED_DAMPING):
            warn(
                f"damping={damping} has no effect: schedule=published always takes "
                f"{PUBLISHED_DAMPING}. Use schedule=annealed to choose the damping"
            )
        self.iterations = iterations
        self.damping = damping
        self.solver = solver
        self.schedule = schedule
        self._first_schedule = schedule

    def start(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> EPState:
        """The state after the LMMSE step, for a loop of your own.

        Such a loop gives one variance for each symbol, so its steps are those of ``complex``.
        """
        schedule = Complex(self.iterations, self.damping)
        solver = self._solver(schedule, operator, mapper)
        return schedule.start(received, operator, per_frame(noise_var, received), mapper, solver)

    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        noise_var = noise_tensor(noise_var, received)
        solver = self._solver(self._schedule(operator), operator, mapper)
        if solver in (ActiveSet, ByDelay):
            return self._run_adaptively(received, operator, noise_var, mapper)
        return self._run(received, operator, noise_var, mapper)

    @shortcut_for("estimate", "equalise")
    def forward(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        symbol_llr = partial(super().forward, received, operator, noise_var, mapper)
        if self._searches_groups(operator, mapper):
            return group_llr(received, operator, noise_var, mapper, symbol_llr)
        return symbol_llr()

    @shortcut_for("forward")
    def decide(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        if self._searches_groups(operator, mapper):
            return Detector.decide(self, received, operator, noise_var, mapper)
        return checked_decisions(*self.estimate(received, operator, noise_var, mapper), mapper)

    @shortcut_for("forward", "estimate", "equalise")
    def turbo_pass(
        self,
        received: Tensor,
        operator: Operator,
        noise_var: Tensor | float,
        mapper: Mapper,
        state: Any,
        passes: int,
    ) -> tuple[Tensor, Any]:
        """The first pass is the LMMSE step, which finishes most frames. The later passes share
        the other iterations, take one at least, and each goes on where the last one stopped."""
        if self._searches_groups(operator, mapper):
            return self(received, operator, noise_var, mapper), None
        schedule = self._schedule(operator)
        if state is None:
            state = self._start_passes(received, operator, noise_var, mapper)
        if isinstance(state, EPState):
            schedule = Complex(self.iterations, self.damping)
        solves = schedule.solves_in_pass(mapper, passes)
        return mapper.llr(*schedule.advance(state, mapper, solves)), state

    def check(self, operator: Operator, mapper: Mapper) -> None:
        solver = self._solver(self._schedule(operator), operator, mapper)
        if solver is NormalEquations:
            require_dense(operator, "ep")
        streams_meet = operator.antennas.tx > 1 and not operator.waveform.per_bin
        if not streams_meet or self.iterations == 1 or solver not in (Iterative, IterativeOrDense):
            return
        is_small = is_small_and_spread(operator.waveform)
        is_tall = operator.rows > MAX_TALLNESS * operator.waveform.size
        if (solver is Iterative and is_small) or not is_tall:
            warn(
                "with several streams on a waveform that spreads, the iterative solver does "
                "not see which uncertain symbols meet, so EP makes more errors and its LLRs are "
                f"too confident: use detector.solver={'auto' if is_small else 'dense'}"
            )

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        schedule = self._schedule(operator)
        solver = self._solver(schedule, operator, mapper)
        values = 1 if solver is None else schedule.footprint(solver, operator)
        if self._searches_groups(operator, mapper):
            return max(values, 4 * mapper.group_size)
        return values

    def kept_values(self, layout: Layout) -> int:
        """The Gram matrices of ``ActiveSet``, and their copy while slices of them are joined."""
        streams = layout.streams
        if schedule_of(self) != "annealed" or streams.spans_blocks or self.solver != "auto":
            return 0
        return 2 * streams.blocks * streams.symbols**2 if is_small_and_spread(streams) else 0

    def _change(self, name: str, value: Any) -> None:
        if name == "schedule" and owns_schedule(self):
            require_choice("schedule", value, SCHEDULES)
        super()._change(name, value)

    def _searches_groups(self, operator: Operator, mapper: Mapper) -> bool:
        is_annealed = self.iterations > 1 and schedule_of(self) == "annealed"
        return is_annealed and searches_groups(operator, mapper)

    def _run(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        state = self._start(received, operator, noise_var, mapper)
        if _uncoupled(operator):
            return state.estimate, state.variance
        return self._schedule(operator).finish(state, mapper)

    @uncompiled
    def _run_adaptively(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        """`_run` for the solvers that values steer, where it can with each block as a frame."""
        at_rest = operator.channel.terms.shape[-2] == 1  # such blocks rather share their matrix
        needs_frames = operator.waveform.spans_blocks or operator.placement is not None
        if at_rest or needs_frames or not PriorOfBlocks.suits(mapper):
            return self._run(received, operator, noise_var, mapper)
        shapes = received.shape, noise_var.shape, operator.leakage().shape
        like = received.expand(broadcast_shape(*shapes))
        estimate, variance = self._run(
            flat_blocks(received, like),
            operator_of_blocks(operator, like),
            flat_blocks(noise_var, like),
            PriorOfBlocks(mapper, like),
        )
        shape = *like.shape[:-1], operator.symbols
        return estimate.view(shape), variance.reshape(shape)

    def _start_passes(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Any:
        if overrides_start(self, EP):
            return self.start(received, operator, noise_var, mapper)
        return self._start(received, operator, per_frame(noise_var, received), mapper)

    def _start(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> Any:
        schedule = self._schedule(operator)
        solver: Any = self._solver(schedule, operator, mapper)
        return schedule.start(received, operator, noise_var, mapper, solver)

    def _schedule(self, operator: Operator) -> Schedule[Any]:
        # Where nothing interferes, all schedules give the estimate of one tap.
        name = "complex" if _uncoupled(operator) else schedule_of(self)
        return SCHEDULES[name](self.iterations, self.damping)

    def _solver(
        self, schedule: Schedule[Any], operator: Operator, mapper: Mapper
    ) -> type[Solver] | None:
        if _uncoupled(operator):
            return None
        return schedule.solver(self.solver, operator, mapper)


def _uncoupled(operator: Operator) -> bool:
    return operator.is_diagonal and operator.waveform.per_bin
