"""Quick looks at a link that need no stopping rule. Each gives the rows of one table."""

import timeit

import torch

from torchlink._checks import require
from torchlink.frontend import evm, oversample, power_spectrum
from torchlink.link import Link
from torchlink.mapping import IndexMapper
from torchlink.receivers import Equaliser
from torchlink.receivers.model import as_model
from torchlink.simulation.errors import signal_to_noise
from torchlink.simulation.monte_carlo import Row
from torchlink.simulation.spreading_function import delay_doppler

CONSTELLATION_POINTS = 4096
SPECTRUM_SAMPLES = 2**17


def complexity(link: Link, snr_db: float, seed: int) -> list[Row]:
    """The transmitter's real operations for one frame."""
    count = link.waveform.operations() * link.layout.antennas.tx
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
    """The transmitted spectrum at the front end's rate, and the EVM in the band."""
    waveform, frontend = link.waveform, link.frontend
    require(
        link.pilots is None and link.slm is None and link.layout.streams.users == 1,
        "the spectrum is measured on a link with one stream and without pilots or SLM",
    )
    bits = link.draw(_frames(link, SPECTRUM_SAMPLES), seed, "spectrum").bits
    clean = waveform.modulate(link.layout.prior(link.framing.split(link.encode(bits))[1]))
    factor = frontend.oversampling if frontend else 4
    power = waveform.symbols / waveform.size
    sent = frontend.radiate(clean, power) if frontend else oversample(clean, factor)
    # Each block is windowed by itself: the jumps between blocks would hide the regrowth.
    density = power_spectrum(sent, sent.shape[-1]) / factor
    error = float(evm(link.transmit(bits).flatten(), clean.flatten()))
    levels = (10 * torch.log10(density.clamp(min=1e-12))).tolist()
    return [
        {"frequency": (k - len(levels) // 2) / waveform.size, "psd_db": level, "evm": error}
        for k, level in enumerate(levels)
    ]


def search_cost(link: Link, snr_db: float, seed: int) -> list[Row]:
    """The hypotheses that a group detector weighs for one user's block, and the time it takes.

    The counts are those of Lu, El-Hajjar and Yang, Table 3, with the true size of the folded
    alphabet; the time is the mapper's alone, without the equaliser.
    """
    mapper, users = link.mapper, link.layout.streams.users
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


def _estimate(link: Link, symbols: int, snr_db: float, seed: int) -> tuple[torch.Tensor, ...]:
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
