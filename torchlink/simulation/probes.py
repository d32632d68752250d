"""Quick looks at a link that need no stopping rule. Each gives the rows of one table."""

import timeit
from typing import cast

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.seeds import global_seed
from torchlink._core.tensors import abs2
from torchlink.frontend import FrontEnd, evm, oversample, power_spectrum
from torchlink.frontend.stages import Signal
from torchlink.link import Link
from torchlink.mapping import IndexMapper
from torchlink.receivers import Equaliser
from torchlink.receivers.model import as_model
from torchlink.simulation.errors import signal_to_noise
from torchlink.simulation.monte_carlo import Row
from torchlink.simulation.spreading_function import delay_doppler

CONSTELLATION_POINTS = 4096
SPECTRUM_SAMPLES = 2**17
SPECTRUM_OVERSAMPLING = 4  # for a transmitter that works at the sample rate


def complexity(link: Link, snr_db: float, seed: int) -> list[Row]:
    """The transmitter's real operations for one frame."""
    count = link.waveform.operations() * link.layout.antennas.tx
    require(
        link.precoder is None,
        "task=complexity counts the waveform's operations, not a precoder's: set precoder=none",
    )
    total = count.multiplications + count.additions
    return [
        {
            "multiplications": count.multiplications,
            "additions": count.additions,
            "operations": total,
        }
    ]


def efficiency(link: Link, snr_db: float, seed: int) -> list[Row]:
    return [
        {"bits_per_frame": link.bits_per_frame, "spectral_efficiency": link.spectral_efficiency}
    ]


def constellation(link: Link, snr_db: float, seed: int) -> list[Row]:
    """Symbols as the detector hands them to the mapper."""
    symbols = _estimate(link, CONSTELLATION_POINTS, snr_db, seed)[0].flatten()
    point = signal_to_noise(link, snr_db)
    return [
        {**point, "in_phase": round(z.real, 4), "quadrature": round(z.imag, 4)}
        for z in symbols[:CONSTELLATION_POINTS].tolist()
    ]


def spectrum(link: Link, snr_db: float, seed: int) -> list[Row]:
    """The spectrum of all that is sent, at the front end's rate, and the EVM in the band."""
    waveform = link.waveform
    bits = link.draw(_frames(link, SPECTRUM_SAMPLES), seed, "spectrum").bits
    with global_seed(seed, "spectrum", device=link.anchor.device):
        symbols = link.transmitter.prepare(bits).symbols
        clean = link.transmitter.modulate(symbols)
        sent = link.transmitter.run(clean, link.transmitter.operating_point())
        error = float(evm(sent.blocks().flatten(), clean.blocks().flatten()))
        density = _power_spectrum(link, symbols, clean)
    length = len(density)
    senders = waveform.users * link.layout.physical_antennas.tx
    density = density * senders / (length // waveform.size)
    levels = (10 * torch.log10(density.clamp(min=1e-12))).tolist()
    return [
        {"frequency": (k - length // 2) / waveform.size, "psd_db": level, "evm": error}
        for k, level in enumerate(levels)
    ]


def _power_spectrum(link: Link, symbols: Tensor, signal: Signal) -> Tensor:
    """That of one sender, before the front end filters away what lies outside the band."""
    if isinstance(link.frontend, FrontEnd):
        return _of_blocks(link, link.frontend.radiate(signal.blocks(), cast(float, signal.power)))
    if link.transmitter.is_shaped:
        return _of_frames(link.transmitter.emit(symbols))
    widest = signal
    for stage in link.transmitter.stages.transmit:
        signal = stage(signal)
        if signal.oversampling >= widest.oversampling:
            widest = signal
    if widest.oversampling == 1:
        return _of_blocks(link, oversample(widest.blocks(), SPECTRUM_OVERSAMPLING))
    return power_spectrum(widest.samples, widest.oversampling * widest.grid.size)


def _of_frames(signal: Signal) -> Tensor:
    """Each frame is one period, so its DFT needs no window, whose leakage would hide the pulse."""
    periodogram = abs2(torch.fft.fft(signal.samples, norm="ortho")).flatten(0, -2).mean(0)
    bins = signal.oversampling * signal.grid.size
    # Each line of the periodogram goes to the nearest bin.
    lines = torch.arange(len(periodogram), device=periodogram.device)
    nearest = (2 * lines * bins + len(periodogram)) // (2 * len(periodogram)) % bins
    sums = periodogram.new_zeros(bins).index_add(0, nearest, periodogram)
    return torch.fft.fftshift(sums / torch.bincount(nearest, minlength=bins))


def _of_blocks(link: Link, blocks: Tensor) -> Tensor:
    """Each periodic block is windowed by itself: the jumps between blocks would hide regrowth."""
    length = blocks.shape[-1]
    if link.pilots is not None or link.waveform.grid.padding:
        # Pilots and padding make the power uneven in time. Over four shifts the window is flat.
        blocks = torch.cat([blocks.roll(quarter * length // 4, -1) for quarter in range(4)])
    return power_spectrum(blocks, length)


def search_cost(link: Link, snr_db: float, seed: int) -> list[Row]:
    """The hypotheses that a group detector weighs for one user's block, and the time it takes.

    The counts are those of Lu, El-Hajjar and Yang, Table 3, with the true size of the folded
    alphabet; the time is the mapper's alone, without the equaliser.
    """
    mapper = link.mapper
    users = link.waveform.users * link.layout.antennas.tx // mapper.antennas
    if not isinstance(mapper, IndexMapper):
        raise ValueError("the search cost is defined for index mappers")
    if mapper.rule in ("mld", "covariance"):
        per_group = 2**mapper.bits_per_group
    elif mapper.folded_book is not None:
        per_group = mapper.num_matrices * len(mapper.folded_book)
    else:
        per_group = mapper.patterns.active * (2**mapper.index_bits + mapper.constellation.order)
    estimate, variance = _estimate(link, 2**13, snr_db, seed)
    seconds = min(
        timeit.repeat(lambda: mapper.decide(estimate, variance).cpu(), number=1, repeat=3)
    )
    return [
        {
            "hypotheses": per_group * link.data_symbols // (users * mapper.group_size),
            "us_per_block": 1e6 * seconds / (estimate.numel() / link.data_symbols * users),
        }
    ]


def _frames(link: Link, samples: int) -> int:
    return -(-samples // (link.framing.blocks * link.data_symbols))


def _estimate(link: Link, symbols: int, snr_db: float, seed: int) -> tuple[Tensor, ...]:
    detector = as_model(link.receiver).detector
    if not isinstance(detector, Equaliser):
        raise ValueError("this figure needs a detector that estimates the symbols")
    draw = link.draw(_frames(link, symbols), seed, "probe")
    received, operator, noise_var, _ = link.observe(draw, 10 ** (-snr_db / 10))
    estimate, variance = detector.estimate(received, operator, noise_var, link.layout.prior)
    return link.layout.symbol_prior.for_mapper(estimate, variance)


PROBES = {
    probe.__name__: probe
    for probe in (complexity, efficiency, constellation, spectrum, search_cost, delay_doppler)
}
