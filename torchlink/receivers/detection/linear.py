"""Linear equalisers."""

from typing import Literal

import torch
from torch import Tensor

from torchlink._checks import require, require_choice
from torchlink._tensors import MIN_VARIANCE
from torchlink.mapping import Mapper
from torchlink.receivers.detection.base import ScaleFreeEqualiser
from torchlink.receivers.detection.dense import (
    MIN_GAIN,
    NormalEquations,
    dense_footprint,
    require_dense,
)
from torchlink.receivers.detection.scale import at_unit_scale
from torchlink.receivers.operator import MultiUserOperator, Operator


class OneTap(ScaleFreeEqualiser):
    """One weight for each DFT bin of each block, before the waveform is undone.

    On a waveform other than OFDM this is frequency-domain equalisation. What the channel's
    motion inside a block moves between the bins counts as noise.

    Args:
        criterion: ``mmse`` or ``zf``. Unbiased, the two coincide on OFDM.
    """

    def __init__(self, criterion: Literal["mmse", "zf"] = "mmse") -> None:
        super().__init__()
        require_choice("criterion", criterion, ("mmse", "zf"))
        self.criterion = criterion

    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        return one_tap(received, operator, noise_var, self.criterion)

    def check(self, operator: Operator, mapper: Mapper) -> None:
        require(
            not (isinstance(operator, MultiUserOperator) and operator.waveform.users_share_bins),
            "detector=one_tap cannot part users that share bins and have channels of their own: "
            "use lmmse or per_user",
        )


def one_tap(
    received: Tensor, operator: Operator, noise_var: Tensor, criterion: str = "mmse"
) -> tuple[Tensor, Tensor]:
    response = operator.frequency_response()
    conjugate = response.conj().resolve_conj()
    gain = (response * conjugate).real
    if operator.channel.rank > 1:
        noise_var = noise_var + operator.leakage()
    forcing = criterion == "zf" or operator.waveform.per_bin
    weight = (gain + (_trace_of(noise_var) if forcing else noise_var)).reciprocal_()
    estimate = operator.from_bins(received * (conjugate * weight))
    error = operator.symbol_average(noise_var * weight)
    if forcing:
        return estimate, error
    unbias = (1 - error).clamp(min=MIN_GAIN).reciprocal()
    return estimate * unbias, error * unbias


def _trace_of(noise_var: Tensor) -> Tensor:
    """What keeps zero forcing finite in a bin with no gain."""
    return (MIN_VARIANCE * noise_var.detach()).clamp(min=torch.finfo(noise_var.dtype).tiny)


class LMMSE(ScaleFreeEqualiser):
    """x̂ = E·Gᴴy/σ² with E = (I + GᴴG/σ²)⁻¹, unbiased by 1/(1 − diag E), jointly for all users.

    A mapper that uses covariances gets its groups' blocks of E instead of the diagonal.
    """

    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        return lmmse(received, operator, noise_var, mapper, mapper.uses_covariance)

    def check(self, operator: Operator, mapper: Mapper) -> None:
        if not _one_tap_is_exact(operator, mapper.uses_covariance):
            require_dense(operator, "lmmse")

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        return (
            1 if _one_tap_is_exact(operator, mapper.uses_covariance) else dense_footprint(operator)
        )


def lmmse(
    received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper, covariance: bool
) -> tuple[Tensor, Tensor]:
    if _one_tap_is_exact(operator, covariance):
        return one_tap(received, operator, noise_var)
    received, operator, noise_var = at_unit_scale(received, operator, noise_var)
    equations = NormalEquations(operator, noise_var)
    if covariance:
        return equations.extrinsic_groups(received, mapper)
    return equations.extrinsic(received, torch.ones_like(noise_var))


def _one_tap_is_exact(operator: Operator, covariance: bool) -> bool:
    uncorrelated = operator.waveform.per_bin or operator.frequency_response().shape[-2:] == (1, 1)
    return operator.is_diagonal and (uncorrelated or not covariance)
