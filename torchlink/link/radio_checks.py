"""Where a radio's impairments, or their remedies, make a result mean something else."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchlink._core.checks import require, warn
from torchlink._core.seeds import global_seed, seeded_generator
from torchlink._core.tensors import abs2
from torchlink._core.tracing import has_values
from torchlink.frontend.iq import IQCorrection, image_weight
from torchlink.frontend.phase_noise import PhaseNoise, WienerPhaseNoise
from torchlink.frontend.stages import stages_in
from torchlink.link.link import Link
from torchlink.link.power import some_symbols
from torchlink.link.propagation import convolve, draw_channel
from torchlink.waveforms.pulses import Sinc

MAX_UNSEEN_DRIFT_DEG = 3.0
MAX_FALSE_IMAGE_DB = -28.0
MAX_AMPLIFIER_GAIN_DB = 1.5
MAX_DELAY_ERROR_DB = -30.0


def check_radio(link: Link) -> None:
    check_iq_correction(link)
    check_amplifier(link)
    check_filters(link)
    check_phase_reference(link)
    check_synchronised_estimate(link)


@torch.no_grad()
def check_iq_correction(link: Link) -> None:
    """Warn of a signal in which the blind correction finds an image that is not there."""
    if not stages_in(link.frontend, IQCorrection) or not has_values(link.anchor):
        return
    symbols = some_symbols(link)
    generator = seeded_generator("image", device=symbols.device)
    with global_seed("image", device=symbols.device):
        channel = draw_channel(link.channel, link.layout, symbols.shape[:1], generator)
    arrived = convolve(link.transmitter.modulate(symbols).samples, channel, link.layout)
    image = float(abs2(image_weight(arrived)).mean())
    if image > 10 ** (MAX_FALSE_IMAGE_DB / 10):
        warn(
            f"the IQ correction itself adds an image of {10 * math.log10(image):.0f} dB, since "
            "this signal is short or partly real, as BPSK and real pilots are: use more "
            "waveform.blocks, QAM and pilots=scattered, or frontend.iq_correction=false"
        )


@torch.no_grad()
def check_amplifier(link: Link) -> None:
    """Warn of an amplifier whose levels cannot mean what their columns say."""
    point = link.transmitter.operating_point()
    if point is None or not has_values(link.anchor):
        return
    gain_db = float(point.levels.input_backoff_db - point.levels.output_backoff_db)
    if gain_db > MAX_AMPLIFIER_GAIN_DB:
        warn(
            f"the amplifier has a gain of {gain_db:.1f} dB, and its back-offs assume about 0: "
            "scale its output to a gain of 1, and state its largest output power as saturation"
        )


@torch.no_grad()
def check_filters(link: Link) -> None:
    """Warn where the plain pulse's taps are no longer those of the pulse with its filters."""
    point = link.transmitter.operating_point()
    grid = link.waveform.grid
    if point is None or grid.pulse.is_periodic or not has_values(link.anchor):
        return
    error = float(point.drive.shaping.delay_error(grid, link.anchor))
    if error <= 10 ** (MAX_DELAY_ERROR_DB / 10):
        return
    # Only paths between the samples have taps that depend on the pulse.
    own, other = (link.channel.covariance(each) for each in (grid, replace(grid, pulse=Sinc())))
    if own.shape != other.shape or not np.allclose(own, other):
        warn(
            "the channel's taps are those of the plain pulse, from which these filters differ by "
            f"up to {10 * math.log10(error):.0f} dB for a path between the samples: check the "
            "result with paths at whole samples, or use fewer frontend.transmit_taps and "
            "receive_taps"
        )


def check_phase_reference(link: Link) -> None:
    """Warn of a true channel that an oscillator drifts away from."""
    linewidth_hz = sum(each.linewidth_hz for each in stages_in(link.frontend, WienerPhaseNoise))
    grid = link.waveform.grid
    drift = math.sqrt(2 * math.pi * linewidth_hz * grid.samples / grid.sample_rate_hz)
    drift_deg = math.degrees(drift)
    if link.receiver.needs_truth and drift_deg > MAX_UNSEEN_DRIFT_DEG:
        warn(
            f"the true CSI lacks the oscillator's phase, which drifts by {drift_deg:.0f} "
            "degrees RMS in a frame, so this link can be worse than a real receiver: use pilots, "
            "and tracker=phase"
        )


def check_synchronised_estimate(link: Link) -> None:
    """Warn where the iterative estimator is known to stall under the preamble's wider prior."""
    is_dense = link.mapper.bits_per_symbol >= 6
    iterates = getattr(link.csi, "iterates", False)
    if link.sync is not None and iterates and is_dense and not link.waveform.per_bin:
        warn(
            "with sync=preamble, from 64QAM up on a waveform that spreads, csi=iterative stalls in "
            "some frames, so an error floor may be the estimator's: compare with sync=perfect, or "
            "use more pilots"
        )


def estimate_is_comparable(link: Link) -> bool:
    """Whether an estimate is one of the drawn channel, without an unknown delay or phase on top."""
    oscillators = stages_in(link.frontend, PhaseNoise)  # type: ignore[type-abstract]
    return link.sync is None and not oscillators


def require_comparable_estimate(link: Link, what: str) -> None:
    require(
        estimate_is_comparable(link),
        f"{what} compares the estimate with the drawn channel, which lacks the phase noise and the "
        "errors of synchronisation: use sync=perfect, and no phase noise",
    )
