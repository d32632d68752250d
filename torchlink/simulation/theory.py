"""Error rates that need no simulation, and the bound that needs no detector."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchlink._core.bits import bit_table
from torchlink._core.checks import require
from torchlink._core.tensors import MIN_VARIANCE, inverse_of
from torchlink.channels import AWGN, Rayleigh, RayleighCarriers
from torchlink.channels.realisation import lag_phases
from torchlink.link import Draw, Link
from torchlink.mapping import QAM, union_bound
from torchlink.mapping.exhaustive import ExhaustiveSearch
from torchlink.precoding import EigenPrecoder
from torchlink.receivers import FreshCSI
from torchlink.receivers.detection.base import nan_flag
from torchlink.receivers.solvers.dense import require_dense

MAX_FADING_BITS = 10


def closed_form_ber(link: Link, snr_db: float) -> float:
    """The exact BER of Gray QAM in AWGN, or under Rayleigh fading of each symbol.

    With several receive antennas it is that of maximum-ratio combining, and likewise with an
    `EigenPrecoder` in front of one receive antenna.

    Args:
        link: uncoded, with a fixed `QAM`, one layer and `FreshCSI`.
        snr_db: the SNR at each receive antenna, in dB.

    >>> from torchlink import AWGN, OFDM, QAM, Link, OneTap
    >>> round(closed_form_ber(Link(QAM(2), OFDM(), AWGN(), OneTap()), snr_db=4), 4)
    0.0125
    """
    fading = _is_fading(link, "closed_form")
    mapper = link.mapper
    require(
        link.layout.antennas.tx == 1, "closed_form holds for tx_antennas=1, or precoder.layers=1"
    )
    branches = _branches(link)
    require(
        isinstance(mapper, QAM) and mapper.on_grid,
        "closed_form is for a fixed mapper=qam: use union_bound",
    )
    points = mapper.codebook().flatten().cpu().numpy().astype(complex)
    wrong_bits = 0.0
    for axis in (points.real, points.imag):
        levels = np.unique(axis.round(5))
        gray = np.arange(len(levels)) ^ np.arange(len(levels)) >> 1
        differing = np.vectorize(int.bit_count)((gray[:, None] ^ gray).astype(object))
        offsets = (levels[1:] + levels[:-1]) / 2 - levels[:, None]
        ratio = offsets**2 * 10 ** (snr_db / 10)
        if fading:
            crossing = 0.5 / (1 + ratio + np.sqrt(ratio * (1 + ratio)))
            # With maximum-ratio combining, a majority of 2·rx − 1 such events must happen.
            crossing = special.betainc(branches, branches, crossing)
        else:
            crossing = special.erfc(np.sqrt(branches * ratio)) / 2
        # Each threshold crossed on the way out changes the number of wrong bits by one.
        wrong_bits += np.sum(crossing * np.sign(offsets) * np.diff(differing)) / len(levels)
    return float(wrong_bits / mapper.bits_per_group)


@torch.no_grad()
def union_bound_ber(link: Link, snr_db: float) -> float:
    """The union bound on the BER of ML detection, for any mapper, in AWGN or Rayleigh fading.

    Args:
        link: uncoded, with `FreshCSI` and one antenna at each end. `SpatialModulation` in Rayleigh
            fading may have any antennas.
        snr_db: the SNR, in dB.
    """
    mapper = link.mapper
    noise_var = 10 ** (-snr_db / 10)
    antennas = link.layout.antennas
    require(link.precoder is None, "union_bound holds for precoder=none")
    is_fading = _is_fading(link, "union_bound")
    require(
        antennas.pairs == 1 or (mapper.antennas > 1 and is_fading),
        "union_bound holds for one antenna at each end, and for mapper=sm in Rayleigh fading",
    )
    if not is_fading:
        return float(union_bound(mapper, noise_var))
    require(
        mapper.bits_per_group <= MAX_FADING_BITS,
        f"union_bound in fading takes {MAX_FADING_BITS} bits a group, and this mapper has "
        f"{mapper.bits_per_group}: use a smaller n, k or order",
    )
    require(link.pilots is None, "union_bound in fading needs a link without pilots")
    book = mapper.codebook().cpu().numpy().astype(complex)
    bits = bit_table(mapper.bits_per_group, like=mapper.anchor).cpu().numpy()
    # Craig's form of the Q function turns the mean over the fading into a finite integral.
    nodes, weights = np.polynomial.legendre.leggauss(32)
    scale = 1 / (4 * noise_var * np.sin((nodes + 1) * np.pi / 4) ** 2)
    total = 0.0
    for sent, label in zip(book, bits, strict=True):
        gains = _error_gains(link, book - sent)
        pairwise = np.prod(1 / (1 + gains[..., None] * scale), 1) ** antennas.rx @ weights / 4
        total += pairwise @ abs(bits - label).sum(1)
    return float(total / bits.size)


def _error_gains(link: Link, errors: np.ndarray) -> np.ndarray:
    """The eigenvalues of the covariance with which errors ``[count, n]`` reach an antenna."""
    mapper = link.mapper
    if mapper.antennas > 1:  # The independent gains of all transmit antennas add up to one.
        return np.mean(abs(errors) ** 2, 1, keepdims=True)
    waveform = link.waveform
    carriers = mapper.group(torch.arange(waveform.symbols))[0].numpy()
    phases = lag_phases(link.channel.lags(waveform.grid), waveform.size)[:, carriers]
    covariance = phases.T @ phases.conj() / len(phases)
    return np.linalg.eigvalsh(errors[:, :, None] * covariance * errors.conj()[:, None]).clip(0)


def _branches(link: Link) -> int:
    """How many independent gains a symbol combines."""
    antennas = link.layout.physical_antennas
    precoder = link.precoder
    if precoder is not None:
        is_flat = len(link.channel.lags(link.waveform.grid)) == 1
        require(
            isinstance(precoder, EigenPrecoder)
            and type(precoder).forward is EigenPrecoder.forward
            and (precoder.per_carrier or is_flat)
            and min(antennas.rx, antennas.tx) == 1,
            "closed_form holds for precoder=none, and for precoder=eigen on each carrier with one "
            "antenna at either end",
        )
    return antennas.pairs


def _is_fading(link: Link, curve: str) -> bool:
    channel = link.channel
    waveform = link.waveform
    _require_plain(link, curve)
    require(
        link.layout.overlap.users == 1,
        f"{curve} holds for users who do not overlap: for the single-user bound, use "
        "theory=matched_filter",
    )
    require(
        waveform.is_unitary,
        f"{curve} takes the symbols to be orthogonal, and {waveform.title} is not unitary: use "
        "theory=matched_filter",
    )
    require(
        isinstance(link.csi, FreshCSI) and channel.keeps_blocks_apart(waveform.grid),
        f"{curve} holds for csi=fresh and a prefix that covers the channel",
    )
    require(
        channel._has_closed_forms(),
        f"{curve} needs channel=awgn, rayleigh or carriers, and {type(channel).__name__} draws "
        "taps of its own: measure the link with simulate_ber",
    )
    if isinstance(channel, AWGN):
        return False
    flat = len(channel.lags(waveform.grid)) == 1 and link.layout.antennas.users == 1
    require(
        isinstance(channel, Rayleigh | RayleighCarriers) and (waveform.per_bin or flat),
        f"{curve} needs channel=awgn, flat Rayleigh fading, or OFDM over channel=rayleigh or "
        "carriers",
    )
    return True


def _require_plain(link: Link, curve: str) -> None:
    require(link.layout.symbol_prior.positions is None, f"{curve} holds for pilots=none or comb")
    extras = link.framing.code, link.frontend, link.slm, link.framing.pilot_bits or None
    require(
        all(part is None for part in extras),
        f"{curve} holds for a link without code, front end, SLM or pilot codes",
    )


def matched_filter_decisions(link: Link, draw: Draw, noise_var: float) -> Tensor:
    """The bits that ML finds in each group when it is told all other groups: a bound on the BER."""
    mapper = link.layout.prior
    _require_plain(link, "matched_filter")
    takes_covariance = mapper.uses_covariance or mapper.overlapping_users is not None
    require(
        mapper.group_size == 1 or takes_covariance or mapper.antennas > 1,
        "matched_filter needs mapper.rule=covariance to decide on a whole group",
    )
    received, operator, variance, _ = link.observe(draw, noise_var)
    require_dense(operator, "matched_filter")
    sent = mapper(link.framing.split(draw.bits)[1])
    noise = operator.adjoint(received - operator.apply(sent))
    members = mapper.group(torch.arange(operator.symbols, device=sent.device))
    columns = operator.matrix()[..., members].movedim(-3, -2)
    gram = columns.mH @ columns
    if link.waveform.spans_blocks:
        gram = gram.mean(-4, keepdim=True)
    if mapper.antennas > 1:  # With few receive antennas the Gram matrix has no inverse.
        matched = (gram * mapper.group(sent).unsqueeze(-2)).sum(-1) + mapper.group(noise)
        gram = gram.expand(*matched.shape, -1).flatten(0, -3)
        search = ExhaustiveSearch.matched_to(mapper, matched.flatten(0, -2), gram)
        return search.decide().view(*sent.shape[:-2], -1) + nan_flag(matched.real, 3)[..., 0, 0]
    scale = gram.abs().amax((-4, -3, -2, -1), keepdim=True).clamp(min=1e-30)
    loading = MIN_VARIANCE * torch.eye(mapper.group_size, device=sent.device)
    inverse = inverse_of(gram / scale + loading) / scale
    error = (inverse * mapper.group(noise).unsqueeze(-2)).sum(-1).flatten(-2)
    estimate = sent + error[..., members.flatten().argsort()]
    covariance = inverse * variance[..., None, None, None, None]
    bits = mapper.decide(estimate, covariance if takes_covariance else 1.0)
    return (bits + nan_flag(estimate.real, 2)).flatten(-2)
