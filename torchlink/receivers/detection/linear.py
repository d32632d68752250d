"""Linear equalisers."""

from typing import Literal

import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice
from torchlink._core.tracing import has_values
from torchlink._released.shortcuts import shortcut_for
from torchlink.mapping import Mapper
from torchlink.mapping.prior import SymbolPrior, symbol_powers
from torchlink.receivers.detection.base import ScaleFreeEqualiser, flagged, require_unitary
from torchlink.receivers.detection.zero_forcing import has_inverse, invert_waveform
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.auto import (
    SOLVERS,
    SolverName,
    choose_solver,
    is_small_and_spread,
)
from torchlink.receivers.solvers.base import MIN_GAIN, Solver, first_prior
from torchlink.receivers.solvers.dense import NormalEquations, require_dense
from torchlink.receivers.solvers.scale import at_unit_scale, noise_tensor


class OneTap(ScaleFreeEqualiser):
    r"""One weight for each DFT bin of each block, before the waveform is undone.

    $$ w_k = \frac{H_k^*}{|H_k|^2 + σ^2} $$

    Zero forcing drops σ², and either estimate is then made unbiased. With several antennas it is
    one small solve in each bin.

    On a waveform other than OFDM this is frequency-domain equalisation. What the channel's
    motion inside a block moves between the bins counts as noise. A waveform that is not unitary
    takes ``zf`` alone, and is then undone by its pseudo-inverse.

    Args:
        criterion: ``mmse`` or ``zf``. Unbiased, the two coincide on OFDM with one
            transmit antenna.
    """

    is_linear = True

    def __init__(self, criterion: Literal["mmse", "zf"] = "mmse") -> None:
        super().__init__()
        require_choice("criterion", criterion, ("mmse", "zf"))
        self.criterion = criterion

    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        return one_tap(received, operator, noise_var, self.criterion)

    @shortcut_for("forward", "estimate", "equalise")
    def decide(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        has_own_bins = operator.waveform.per_bin and not operator.has_antennas
        if not (has_own_bins and mapper.decides_by_sign):
            return super().decide(received, operator, noise_var, mapper)
        # A positive weight changes no sign, so the matched filter is enough.
        matched = operator.from_bins(received * operator.frequency_response().conj())
        return flagged(mapper.decide(matched, 1.0), matched)

    def check(self, operator: Operator, mapper: Mapper) -> None:
        _check_criterion(operator, self.criterion)
        require(
            operator.can_merge,
            "detector=one_tap cannot separate users that share bins and have channels of their "
            "own: use lmmse or per_user",
        )
        require(
            self.criterion == "zf" or not SymbolPrior.of(mapper).is_sparse,
            "detector=one_tap takes all symbols to have one power, and this mapper's differ: use "
            "detector=lmmse, or for mapper=scma detector=mpa",
        )
        require(
            operator.waveform.grid.parts == 1 or operator.channel.rank == 1,
            "detector=one_tap takes one response for the whole frame of waveform.prefix=frame, "
            "and the channel moves: use lmmse, or another prefix",
        )
        require(
            self.criterion != "zf" or operator.rows >= operator.waveform.size,
            "detector.criterion=zf needs as many receive as transmit antennas: use mmse",
        )
        if not operator.waveform.is_unitary and has_values(operator.channel.terms):
            require(
                has_inverse(operator),
                f"detector=one_tap inverts the waveform, and {operator.single.title} is singular: "
                "use detector=lmmse or ep",
            )


def one_tap(
    received: Tensor, operator: Operator, noise_var: Tensor | float, criterion: str = "mmse"
) -> tuple[Tensor, Tensor]:
    """`OneTap.equalise`: in each bin, solves y = H·x + noise for the streams x."""
    _check_criterion(operator, criterion)
    noise_var = noise_tensor(noise_var, received)
    disturbance = noise_var
    if operator.channel.rank > 1:
        disturbance = noise_var + operator.leakage().relu()  # relu as in `Bins`, for H = 0
    # For a symbol that is alone in its bin, the unbiased MMSE estimate is that of zero forcing.
    is_alone = operator.waveform.per_bin and operator.antennas.tx == 1
    forces_zero = criterion == "zf" or is_alone
    loading = disturbance
    if forces_zero:  # a trace of the noise keeps a bin with no gain finite
        loading = noise_var * torch.finfo(received.dtype).eps
    sent_bins, bin_error = operator.bins().solve(received, loading, disturbance)
    if not operator.waveform.is_unitary:
        return invert_waveform(sent_bins, bin_error, operator)
    estimate = operator.from_bins(sent_bins)
    error = operator.symbol_average(bin_error)
    if forces_zero:
        return estimate, error
    unbias = (1 - error).clamp(min=MIN_GAIN).reciprocal()
    return estimate * unbias, error * unbias


def _check_criterion(operator: Operator, criterion: str) -> None:
    if criterion != "zf":
        require_unitary(
            operator,
            "detector=one_tap takes the bins to be uncorrelated, unless detector.criterion=zf",
        )


class LMMSE(ScaleFreeEqualiser):
    r"""The linear estimate of least error, jointly for all users and antennas.

    $$ \hat{x} = E G^H y / σ^2, \quad E = (I + G^H G / σ^2)^{−1} $$

    Each symbol is then unbiased by 1/(1 − diag E). A mapper that uses covariances gets its groups'
    blocks of E instead of the diagonal. A mapper with ``powers`` ``[blocks, symbols]`` sets the
    symbols' prior variances; 0 marks a known one.

    Args:
        solver: ``dense`` factors a matrix for each block. ``iterative`` forms none: it finds x̂
            by conjugate gradients and approximates diag E, and warns where a fast channel at a
            high SNR spoils that. ``auto`` iterates, but hands such frames to the dense solver as
            long as their matrices fit. Known symbols on a waveform that spreads them are the one
            case that goes unchecked: diag E takes them to be scattered, and a run of them can
            cost up to a quarter in the cross-entropy of the LLRs, though hardly a bit error. So
            ``auto`` iterates there only for blocks of over 128 samples.
    """

    is_linear = True

    def __init__(self, *, solver: SolverName = "auto") -> None:
        super().__init__()
        require_choice("solver", solver, SOLVERS)
        self.solver = solver

    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        return lmmse(received, operator, noise_var, mapper, mapper.uses_covariance, self.solver)

    def turbo_pass(
        self,
        received: Tensor,
        operator: Operator,
        noise_var: Tensor | float,
        mapper: Mapper,
        state: None,
        passes: int,
    ) -> tuple[Tensor, None]:
        """Soft interference cancellation: LMMSE on what the symbols' prior means leave over."""
        if mapper.decoder_llr is not None:
            mean, mapper = SymbolPrior.of(mapper).centred()
            received = received - operator.apply(mean)
        return self(received, operator, noise_var, mapper), None

    def check(self, operator: Operator, mapper: Mapper) -> None:
        if _solver(self.solver, operator, mapper, mapper.uses_covariance) is NormalEquations:
            require_dense(operator, "lmmse")

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        solver = _solver(self.solver, operator, mapper, mapper.uses_covariance)
        return 1 if solver is None else solver.footprint(operator, not _has_powers(mapper))


def lmmse(
    received: Tensor,
    operator: Operator,
    noise_var: Tensor | float,
    mapper: Mapper,
    covariance: bool,
    solver: SolverName = "dense",
) -> tuple[Tensor, Tensor]:
    """`LMMSE.equalise`, with ``covariance`` matrices for the mapper's groups or without."""
    kind = _solver(solver, operator, mapper, covariance)
    if kind is None:
        return one_tap(received, operator, noise_var)
    received, operator, noise_var = at_unit_scale(received, operator, noise_var)
    if covariance:
        return NormalEquations(operator, noise_var).extrinsic_groups(received, mapper)
    return kind(operator, noise_var).extrinsic(received, first_prior(mapper, noise_var))


def _solver(
    name: SolverName, operator: Operator, mapper: Mapper, covariance: bool
) -> type[Solver] | None:
    """The solver for this link, or None where one tap is exact."""
    waveform = operator.waveform
    has_powers = _has_powers(mapper)
    if operator.keeps_symbols_apart or (operator.is_diagonal and not (covariance or has_powers)):
        return None
    if covariance:
        require(
            name != "iterative",
            "detector.solver=iterative gives no covariances, which mapper.rule=covariance needs: "
            "use detector.solver=auto, or another rule",
        )
        return NormalEquations
    # A run of empty inputs is far from the random mixture that the iterative variances assume.
    has_empty_inputs = operator.symbols < waveform.size and not waveform.per_bin
    prefer_dense = has_empty_inputs or (has_powers and is_small_and_spread(waveform))
    return choose_solver(name, operator, prefer_dense)


def _has_powers(mapper: Mapper) -> bool:
    return symbol_powers(mapper) is not None
