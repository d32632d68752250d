"""The power that a link sends, against that which its SNR and Eb/N0 assume."""

import math

import torch
from torch import Tensor

from torchlink._core.checks import require, warn
from torchlink._core.seeds import global_seed, seeded_generator
from torchlink._core.tensors import abs2
from torchlink._core.tracing import has_values
from torchlink.link.link import Link

POWER_SAMPLES = 2**15
# On a waveform that is not unitary the energy of a block scatters, and any mapper may shift it.
NOT_UNITARY_SAMPLES = 2**19
DOUBTFUL_BATCHES = 16
WARNED_DB = 0.05
REFUSED_DB = 0.4


@torch.no_grad()
def check_power(link: Link) -> None:
    """Compare the power before the front end with what the SNR and Eb/N0 assume."""
    if not has_values(link.anchor):
        return
    first = _powers(link, radiated=False)
    level, margin = _level_db(first)
    if WARNED_DB < abs(level) <= WARNED_DB + margin:  # It may be chance, so more frames decide.
        more = [_powers(link, radiated=False, batch=each) for each in range(1, DOUBTFUL_BATCHES)]
        level, margin = _level_db(torch.cat([first, *more]))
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
    if link.precoder is not None:
        return (
            "a precoder keeps the power if the squared entries of its W add up to 1, and if the "
            "layers are uncorrelated and equally strong or its columns orthogonal and equally long"
        )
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
def transmit_power_db(link: Link, radiated: bool = True) -> tuple[float, float]:
    """The mean power over the nominal one, and five standard errors of that, in dB.

    Args:
        radiated: measure behind the front end, not before it.
    """
    return _level_db(_powers(link, radiated))


def _powers(link: Link, radiated: bool, batch: int = 0) -> Tensor:
    """Of the samples of some frames, over the nominal power."""
    layout = link.layout
    key = ("power", batch) if batch else ("power",)
    symbols = some_symbols(link, key)
    if not radiated and link.precoder is None:
        return abs2(layout.streams.modulate(symbols)) / layout.power
    with global_seed(*key, device=link.anchor.device):
        send = link.transmitter.send if radiated else link.transmitter.modulate
        by_antenna = send(symbols).blocks().sum(-4)
    return abs2(by_antenna) * layout.physical_antennas.tx / layout.power


def some_symbols(link: Link, key: tuple[str | int, ...] = ("power",)) -> Tensor:
    """Those of enough random frames to measure a power. The ``key`` seeds them."""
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
