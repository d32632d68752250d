"""A radio's impairments, as one chain of stages that a config can set up."""

from typing import Literal

from torch import nn

from torchlink._core.checks import require, require_choice, require_range
from torchlink.frontend.amplifier import PowerAmplifier
from torchlink.frontend.clock import ClockOffset
from torchlink.frontend.distortion import Clipper, RappAmplifier
from torchlink.frontend.emission import Bands
from torchlink.frontend.filters import MAX_TAPS, InBandFilter
from torchlink.frontend.iq import IQCorrection, IQImbalance
from torchlink.frontend.phase_noise import MAX_LINEWIDTH_HZ, PoleZeroPhaseNoise, WienerPhaseNoise
from torchlink.frontend.polynomial import COEFFICIENTS_OVERSAMPLING, MemoryPolynomial
from torchlink.frontend.predistorters import (
    ClipAndFilter,
    NeuralPredistorter,
    SuccessivePredistorter,
)
from torchlink.frontend.stages import Chain, TransmitStage

Predistorter = Literal["neural", "clip_and_filter", "successive"] | TransmitStage


class Radio(Chain):
    """The impairments of a radio. Each stage exists if its level is given.

    The amplifier's level is ``backoff_db`` or ``aclr_db``.

    Args:
        amplifier: ``rapp``; ``polynomial`` for the default `MemoryPolynomial`; ``limiter`` for any
            amplifier behind an ideal predistorter at the high rate; a ``model`` of your own as
            `PowerAmplifier` takes it; or None for a linear transmitter at any level.
        smoothness: p of the `RappAmplifier`.
        predistorter: at the sample rate. ``neural``, ``clip_and_filter`` and ``successive`` are a
            trainable `NeuralPredistorter`, `ClipAndFilter` and `SuccessivePredistorter`. Any
            `TransmitStage` will do.
        transmit_taps: of a trainable `InBandFilter` before the amplifier, or 0 for none.
        receive_taps: of one at the receiver, likewise.
        phase_noise_hz: the linewidth of the receiver's `WienerPhaseNoise`, in hertz.
        phase_noise_model: a `PoleZeroPhaseNoise` of 3GPP: ``tr38803`` or ``set_a``.
        carrier_ghz: the carrier frequency to which that is scaled, in GHz.
        iq_gain_db: the gain error of the receiver's `IQImbalance`, in dB.
        iq_phase_deg: its phase error, in degrees.
        iq_correction: end the receiver's stages with an `IQCorrection`.
        clock_ppm: the receiver's `ClockOffset`, in parts per million.

    The other arguments are those of `PowerAmplifier`.
    """

    def __init__(
        self,
        *,
        amplifier: Literal["rapp", "polynomial", "limiter"] | nn.Module | None = "rapp",
        backoff_db: float | None = None,
        aclr_db: float | None = None,
        trainable_backoff: bool = False,
        smoothness: float = 2.0,
        predistorter: Predistorter | None = None,
        transmit_taps: int = 0,
        receive_taps: int = 0,
        oversampling: int = 4,
        aclr_offset: float = Bands.offset,
        aclr_width: float = Bands.width,
        phase_noise_hz: float | None = None,
        phase_noise_model: Literal["tr38803", "set_a"] | None = None,
        carrier_ghz: float = 28.0,
        iq_gain_db: float = 0.0,
        iq_phase_deg: float = 0.0,
        iq_correction: bool = False,
        clock_ppm: float = 0.0,
    ) -> None:
        # The amplifier comes first, so that it is calibrated on the clean signal.
        transmit: list[nn.Module] = []
        # Any amplifier but the default one was asked for, so it must have a level.
        is_wanted = amplifier != "rapp" or backoff_db is not None or aclr_db is not None
        if amplifier is not None and is_wanted:
            model = _model(amplifier, smoothness, oversampling)
            stage = PowerAmplifier(
                model,
                backoff_db=backoff_db,
                aclr_db=aclr_db,
                trainable_backoff=trainable_backoff,
                predistorter=_predistorter(predistorter, model, oversampling),
                transmit_filter=_filter("transmit_taps", transmit_taps),
                receive_filter=_filter("receive_taps", receive_taps),
                oversampling=oversampling,
                aclr_offset=aclr_offset,
                aclr_width=aclr_width,
            )
            transmit.append(stage)
        require(
            bool(transmit)
            or not (trainable_backoff or predistorter or transmit_taps or receive_taps),
            "predistorter, transmit_taps, receive_taps and trainable_backoff serve an amplifier: "
            "choose one and give its backoff_db or aclr_db, or leave them out",
        )

        receive: list[nn.Module] = []
        if phase_noise_hz:
            require_range("phase_noise_hz", phase_noise_hz, 0, MAX_LINEWIDTH_HZ)
            receive.append(WienerPhaseNoise(phase_noise_hz))
        if phase_noise_model is not None:
            receive.append(PoleZeroPhaseNoise.named(phase_noise_model, carrier_ghz))
        if iq_gain_db or iq_phase_deg:
            receive.append(IQImbalance(iq_gain_db, iq_phase_deg))
        if clock_ppm:
            receive.append(ClockOffset(clock_ppm))
        if iq_correction:
            receive.append(IQCorrection())
        super().__init__(transmit, receive)
        self.bands = Bands(aclr_offset, aclr_width)


def _model(amplifier: str | nn.Module, smoothness: float, oversampling: int) -> nn.Module:
    if isinstance(amplifier, nn.Module):
        return amplifier
    require_choice("amplifier", amplifier, ("rapp", "polynomial", "limiter"))
    if amplifier == "limiter":
        return Clipper(0.0)
    if amplifier == "rapp":
        return RappAmplifier(0.0, smoothness)
    step, rest = divmod(oversampling, COEFFICIENTS_OVERSAMPLING)
    require(
        step > 0 and not rest,
        f"oversampling={oversampling} misses the lags of amplifier=polynomial: use a multiple of "
        f"{COEFFICIENTS_OVERSAMPLING}",
    )
    return MemoryPolynomial(step=step)


def _predistorter(
    kind: Predistorter | None, model: nn.Module, oversampling: int
) -> TransmitStage | None:
    if not isinstance(kind, str):
        return kind
    require_choice("predistorter", kind, ("neural", "clip_and_filter", "successive"))
    if kind == "neural":
        return NeuralPredistorter()
    if kind == "clip_and_filter":
        return ClipAndFilter(trainable=True)
    return SuccessivePredistorter(model, oversampling=oversampling, trainable=True)


def _filter(key: str, taps: int) -> InBandFilter | None:
    if not taps:
        return None
    require(
        0 < taps <= MAX_TAPS and taps % 2 == 1,
        f"{key}={taps} must be an odd number up to {MAX_TAPS}, or 0 for no filter",
    )
    return InBandFilter(taps)
