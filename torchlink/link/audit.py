"""What is checked before a link is measured, since its parts may have changed."""

import math

import torch
from torch import Tensor, nn

from torchlink._core.checks import require, warn
from torchlink._core.seeds import global_seed, seeded_generator
from torchlink._core.settings import count_as_trained, is_untrained
from torchlink._core.tensors import abs2, evaluating
from torchlink._core.tracing import has_values
from torchlink.channels.checks import check_channel
from torchlink.coding.noiseless import noiseless_failure
from torchlink.coding.soft_decoder import ignores_message_llr
from torchlink.frontend.iq import IQCorrection, image_weight
from torchlink.frontend.phase_noise import PhaseNoise, WienerPhaseNoise
from torchlink.frontend.stages import stages_in
from torchlink.link.link import Link
from torchlink.link.propagation import convolve, draw_channel
from torchlink.mapping import QAM, IndexMapper
from torchlink.mapping.noiseless import noiseless_failure as mapper_failure
from torchlink.receivers import IterativeEstimator

POWER_SAMPLES = 2**15
# On a waveform that is not unitary the energy of a block scatters, and any mapper may shift it.
NOT_UNITARY_SAMPLES = 2**19
DOUBTFUL_BATCHES = 16
WARNED_DB = 0.05
REFUSED_DB = 0.4
MAX_UNSEEN_DRIFT_DEG = 3.0
MAX_FALSE_IMAGE_DB = -28.0
MAX_AMPLIFIER_GAIN_DB = 1.5


def check_measurable(link: Link) -> None:
    """Refuse a link whose power makes its SNR untrue, and warn of parts that were never trained."""
    with evaluating(link):
        check_power(link)
        check_channel(link.channel, link.waveform.grid, link.layout.antennas.pair_axes)
        check_stage_power(link)
        check_iq_correction(link)
        check_amplifier(link)
        check_phase_reference(link)
        check_synchronised_estimate(link)
        check_mapper(link)
        check_code(link)
        check_bit_interleaver(link)
        check_decisions(link)
    if untrained := [name for name, part in named_parts(link).items() if is_untrained(part)]:
        warn(
            f"the {' and the '.join(untrained)} is measured untrained, with the parameters that it "
            "was built with: train it (task=train), or load weights"
        )


def note_fruitless_training(link: Link, name: str) -> None:
    """After a training that kept every first weight, say that, in place of "untrained"."""
    parts = [
        part
        for part in named_parts(link).values()
        if any(parameter.requires_grad for parameter in part.parameters())
    ]
    if parts and all(map(is_untrained, parts)):
        warn(f"training {name} found nothing better than its first weights, so those are measured")
        for part in parts:
            count_as_trained(part)


def named_parts(link: Link) -> dict[str, nn.Module]:
    """The link's layers by their config groups. The code is stored inside the framing."""
    parts = dict(link.named_children())
    del parts["framing"]
    if link.framing.code is not None:
        parts["code"] = link.framing.code
    return parts


def as_link(link: Link) -> Link:
    """The link inside what ``torch.compile`` returns, or ``link`` itself."""
    return getattr(link, "_orig_mod", link)


def check_mapper(link: Link) -> None:
    """Warn of spreading that fails without noise, since its error floor is not the channel's."""
    mapper = link.mapper
    if not isinstance(mapper, IndexMapper) or mapper.matrices is None:
        return
    if has_values(link.anchor) and (failure := mapper_failure(mapper)):
        warn(f"the mapper has an error floor at any SNR, since {failure}")


def check_code(link: Link) -> None:
    """Warn of a code that fails without noise, since its error floor is not the channel's."""
    code = link.framing.code
    if code is None or is_untrained(code) or not has_values(link.anchor):
        return
    if failure := noiseless_failure(code, link.anchor):
        warn(f"the code has an error floor at any SNR, since {failure}")


def check_decisions(link: Link) -> None:
    """Warn of a trained decoder that a measurement would pass by."""
    code = link.framing.code
    if code is None or not list(code.parameters()) or not has_values(link.anchor):
        return
    if ignores_message_llr(code, link.anchor):
        warn(
            f"{type(code).__name__}.decode does not give the signs of its message_llr, so the BER "
            "is not that of the decoder that loss.decoded trains: subclass SoftDecoder"
        )


def check_bit_interleaver(link: Link) -> None:
    """Say what a code loses against 5G's, unless the user has chosen that."""
    code = link.framing.code
    if code is None or code.bit_interleaver is not None or not link.framing.can_interleave_bits:
        return
    if isinstance(link.mapper, QAM) and link.mapper.order >= 16:
        warn(
            "the LDPC code runs without 5G's bit interleaver, which costs up to 0.8 dB from 16QAM "
            "up: set code.bit_interleaver=true, or false to keep it off without this warning"
        )


def check_power(link: Link) -> None:
    """Compare the power before the front end with what the SNR and Eb/N0 assume."""
    if not has_values(link.anchor):
        return
    level, margin = transmit_power_db(link, radiated=False)
    if WARNED_DB < abs(level) <= WARNED_DB + margin:  # It may be chance, so more frames decide.
        level, margin = transmit_power_db(link, radiated=False, batches=DOUBTFUL_BATCHES)
    if abs(level) > WARNED_DB + margin:
        message = (
            f"the transmitter sends {10 ** (level / 10):.3g} times the power that SNR and Eb/N0 "
            f"assume, which shifts the curve by {abs(level):.2f} dB: {_power_advice(link)}"
        )
        require(abs(level) <= REFUSED_DB + margin, message)
        warn(message)
    elif [*link.waveform.parameters()]:
        try:
            link.waveform.check()
        except ValueError as error:
            warn(f"{error}. It has changed since it was built, and the detectors assume otherwise")


def _power_advice(link: Link) -> str:
    if not link.waveform.is_unitary:
        return (
            f"{link.waveform.title} is not unitary, so it keeps its power only for uncorrelated "
            "symbols of power 1: use such a mapper, and no pilots while waveform.trainable=true"
        )
    parts = {"mapper": link.mapper, "waveform": link.waveform, "pilots": link.pilots}
    trained = [name for name, part in parts.items() if part and [*part.parameters()]]
    advice = (
        f"scale the output of the {' and the '.join(trained) or 'mapper, pilots or waveform'} to "
        "a mean power of 1 inside its forward pass"
    )
    if link.framing.code is not None:
        advice += ". A very short code also sends some symbols more often: then raise code.k"
    pilots = link.pilots
    if pilots is None or not (pilots.mask & pilots.data_mask).any():
        return advice
    if link.slm is not None:
        return (
            "SLM prefers the candidates that cancel the pilots on top of the data, so set "
            "slm=none, or use pilots=scattered"
        )
    return f"{advice}. If the symbols have a mean, it adds to these pilots: use pilots=scattered"


def check_stage_power(link: Link) -> None:
    """Warn of trainable stages that add power, which would pass for a gain of their own."""
    frontend = link.frontend
    if frontend is None or not list(frontend.parameters()) or not has_values(link.anchor):
        return
    level, margin = transmit_power_db(link)
    if level > WARNED_DB + margin:
        warn(
            f"the front end raises the power by {level:.2f} dB, which SNR and Eb/N0 do not count: "
            "end its last trainable transmit stage with .with_power_of(signal)"
        )


@torch.no_grad()
def check_iq_correction(link: Link) -> None:
    """Warn of a signal in which the blind correction finds an image that is not there."""
    if not stages_in(link.frontend, IQCorrection) or not has_values(link.anchor):
        return
    symbols = _some_symbols(link)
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
    iterates = isinstance(link.csi, IterativeEstimator) and link.csi.uses_data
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
def transmit_power_db(link: Link, radiated: bool = True, batches: int = 1) -> tuple[float, float]:
    """The mean power over the nominal one, and five standard errors of that, in dB.

    Args:
        radiated: measure behind the front end, not before it.
        batches: how many batches of frames to measure.
    """
    return _level_db(torch.cat([_powers(link, radiated, batch) for batch in range(batches)]))


def _powers(link: Link, radiated: bool, batch: int) -> Tensor:
    """Of the samples of some frames, over the nominal power."""
    layout = link.layout
    key = ("power", batch) if batch else ("power",)
    symbols = _some_symbols(link, key)
    if not radiated:
        return abs2(layout.streams.modulate(symbols)) / layout.power
    with global_seed(*key, device=link.anchor.device):
        by_antenna = link.transmitter.send(symbols).blocks().sum(-4)
    return abs2(by_antenna) * layout.antennas.tx / layout.power


def _some_symbols(link: Link, key: tuple[str | int, ...] = ("power",)) -> Tensor:
    device = link.anchor.device
    waveform = link.waveform
    samples = POWER_SAMPLES if waveform.is_unitary else NOT_UNITARY_SAMPLES
    frames = max(2, samples // (waveform.blocks * max(waveform.size, waveform.symbols)))
    bits = link.random_bits(frames, seeded_generator(*key, device=device))
    with global_seed(*key, device=device):
        return link.transmitter.prepare(bits).symbols


def _level_db(powers: Tensor) -> tuple[float, float]:
    """The mean of the samples' powers ``[frames, ...]``, and five standard errors of it, in dB."""
    by_frame = powers.double().flatten(1)
    frames, samples = by_frame.shape
    mean = float(by_frame.mean())
    if mean == 0:
        return -math.inf, 0.0
    if not math.isfinite(mean):
        return mean, 0.0
    # A few frames say little about their variance, so that of the samples is used instead.
    variance = by_frame.mean(1).var() if frames >= 16 else by_frame.var(0).mean() / samples
    error = math.sqrt(float(variance) / frames)
    return 10 * math.log10(mean), 10 * math.log10(1 + 5 * error / mean)
