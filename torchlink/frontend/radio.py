"""A radio's impairments, as one chain of stages that a config can set up."""

from typing import Literal

from torch import nn

from torchlink._core.checks import require, require_choice
from torchlink.frontend.amplifier import PowerAmplifier
from torchlink.frontend.distortion import RappAmplifier
from torchlink.frontend.emission import Bands
from torchlink.frontend.polynomial import COEFFICIENTS_OVERSAMPLING, MemoryPolynomial
from torchlink.frontend.stages import Chain


class Radio(Chain):
    """The impairments of a radio. Each stage exists if its level is given.

    The amplifier's level is ``backoff_db`` or ``aclr_db``.

    Args:
        amplifier: ``rapp``, ``polynomial`` for the default `MemoryPolynomial`, a ``model`` of your
            own as `PowerAmplifier` takes it, or None for a linear transmitter at any level.
        smoothness: p of the `RappAmplifier`.

    The other arguments are those of `PowerAmplifier`.
    """

    def __init__(
        self,
        *,
        amplifier: Literal["rapp", "polynomial"] | nn.Module | None = "rapp",
        backoff_db: float | None = None,
        aclr_db: float | None = None,
        smoothness: float = 2.0,
        oversampling: int = 4,
        aclr_offset: float = Bands.offset,
        aclr_width: float = Bands.width,
    ) -> None:
        # The amplifier comes first, so that it is calibrated on the clean signal.
        transmit: list[nn.Module] = []
        # Any amplifier but the default one was asked for, so it must have a level.
        is_wanted = amplifier != "rapp" or backoff_db is not None or aclr_db is not None
        if amplifier is not None and is_wanted:
            stage = PowerAmplifier(
                _model(amplifier, smoothness, oversampling),
                backoff_db=backoff_db,
                aclr_db=aclr_db,
                oversampling=oversampling,
                aclr_offset=aclr_offset,
                aclr_width=aclr_width,
            )
            transmit.append(stage)

        receive: list[nn.Module] = []
        super().__init__(transmit, receive)
        self.bands = Bands(aclr_offset, aclr_width)


def _model(amplifier: str | nn.Module, smoothness: float, oversampling: int) -> nn.Module:
    if isinstance(amplifier, nn.Module):
        return amplifier
    require_choice("amplifier", amplifier, ("rapp", "polynomial"))
    if amplifier == "rapp":
        return RappAmplifier(0.0, smoothness)
    step, rest = divmod(oversampling, COEFFICIENTS_OVERSAMPLING)
    require(
        step > 0 and not rest,
        f"oversampling={oversampling} misses the lags of amplifier=polynomial: use a multiple of "
        f"{COEFFICIENTS_OVERSAMPLING}",
    )
    return MemoryPolynomial(step=step)
