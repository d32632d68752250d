"""The linear step of the iterative estimator: the data, given the channel."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchlink._core.checks import MAX_DENSE
from torchlink._core.tensors import abs2, mean_power
from torchlink.receivers.estimation.soft_symbols import SoftSymbols
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import Solver
from torchlink.receivers.solvers.dense import NormalEquations
from torchlink.receivers.solvers.truncated_cg import TruncatedCG
from torchlink.waveforms.streams import by_antenna

MAX_SMALL = 64  # symbols in a block up to which a matrix costs no more than conjugate gradients
MAX_LOCAL = 256  # the same for symbols that are local in time, whose variances only a matrix gives
CG_TOLERANCE = 0.05


class DataStep(ABC):
    """Equalises under one estimate of the channel.

    Args:
        operator: with the estimated channel, and with the pilots' places among its symbols.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.leakage = operator.leakage()
        self.response = operator.merged().bins() if operator.can_merge else None

    @abstractmethod
    def equalise(
        self, soft: SoftSymbols, residual: Tensor, noise_var: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The unbiased estimate of each symbol, and its error variance.

        Args:
            residual: the received bins less what the pilots and the soft symbols explain.
            noise_var: with the channel's error, ``[..., 1, 1]``.
        """

    def interference(self, soft: SoftSymbols) -> Tensor:
        """The power that the soft symbols' errors put into each bin of a receive antenna."""
        return self._in_own_bins(soft) + self._leaked(soft)

    def _leaked(self, soft: SoftSymbols) -> Tensor:
        return self.leakage * soft.bin_variance.mean(-1, keepdim=True)

    def _in_own_bins(self, soft: SoftSymbols) -> Tensor:
        if self.response is not None:
            return self.response.arriving(soft.bin_variance)
        antennas = self.operator.antennas
        responses = antennas.with_channel_axes(self.operator.channel.frequency_response(), 2)
        gains = abs2(responses).mean((-5, -4))
        return (gains * by_antenna(soft.bin_variance, antennas.tx)).mean(-3)


class OneTapStep(DataStep):
    """LMMSE estimation in each bin. What leaks between the bins is cancelled as far as known."""

    def equalise(
        self, soft: SoftSymbols, residual: Tensor, noise_var: Tensor
    ) -> tuple[Tensor, Tensor]:
        assert self.response is not None
        streams = self.operator.waveform
        # Where the residual is larger than the model says, the residual is right.
        measured = mean_power(residual) - self._in_own_bins(soft).mean(-1, keepdim=True)
        noise_var = torch.maximum(noise_var + self._leaked(soft), measured)
        equalisation = self.response.equalisation(soft.bin_variance, noise_var)
        unbias = (streams.symbol_average(equalisation.gain) + 1e-12).reciprocal()
        estimate = soft.mean + streams.from_bins(equalisation.match(residual)) * unbias
        return estimate, streams.symbol_average(equalisation.mmse) * unbias


class WholeOperatorStep(DataStep):
    """LMMSE estimation with all of G, for a channel that one tap does not describe."""

    def equalise(
        self, soft: SoftSymbols, residual: Tensor, noise_var: Tensor
    ) -> tuple[Tensor, Tensor]:
        measured = mean_power(residual) - self.interference(soft).mean(-1, keepdim=True)
        solver = self._solver(torch.maximum(noise_var, measured.mean(-2, keepdim=True)))
        correction, variance = solver.extrinsic(residual, solver.pool(soft.variance))
        return soft.mean + correction, variance

    def _solver(self, noise_var: Tensor) -> Solver:
        if needs_matrices(self.operator):
            return NormalEquations(self.operator, noise_var)
        return TruncatedCG(self.operator, noise_var, [CG_TOLERANCE])


def needs_matrices(operator: Operator) -> bool:
    waveform = operator.single
    if not waveform.is_unitary:
        return True
    if not operator.can_merge:
        return operator.symbols <= MAX_DENSE
    if waveform.grid.parts > 1 and not waveform.native.spans_blocks:
        return operator.symbols <= MAX_LOCAL
    return operator.symbols <= MAX_SMALL
