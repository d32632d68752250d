"""The main links: one for each way in which the work is done."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torchlink import receivers, waveforms
from torchlink.channels import AWGN, TDL, Paths, Rayleigh
from torchlink.coding import LDPC, Polar
from torchlink.frontend import SLM, FrontEnd
from torchlink.link import Link
from torchlink.mapping import QAM, GramSchmidt, IndexMapper
from torchlink.mapping.index import Rule
from torchlink.receivers import EP, LMMSE, OneTap
from torchlink.waveforms import AFDM, IFDM, OFDM, OTFS, SCFDMA, WHTDM


class MainLink(NamedTuple):
    """A link that stands for its kind.

    Attributes:
        title: what it is, in a few words.
        snr_db: at which it makes errors, but not in every bit.
        build: makes the link, on the CPU.
        tolerance: the relative error of its LLRs and gradients that rounding explains, or the
            residual at which a solver stops in float32.
    """

    title: str
    snr_db: float
    build: Callable[[], Link]
    tolerance: float = 5e-3


def _jmsim(rule: Rule) -> Link:
    """2¹⁴ codewords."""
    mapper = IndexMapper(4, 2, 16, num_matrices=16, spreading=GramSchmidt(), rule=rule)
    return Link(mapper, SCFDMA(), Rayleigh(6), LMMSE())


def _over_paths(detector: receivers.Detector) -> Link:
    waveform = waveforms.ZeroPadded(OTFS, size=16, cp=3, blocks=16)
    channel = Paths([0, 1, 2, 3], dopplers=[0, 1, 2, 3], doppler_unit="bin")
    return Link(QAM(4), waveform, channel, detector)


def _with_pilots(waveform: waveforms.Waveform, **parts: Any) -> Link:
    pilots = waveforms.ScatteredPilots(waveform)
    return Link(QAM(4), waveform, TDL(), pilots=pilots, **parts)


def _with_comb() -> Link:
    waveform = OFDM()
    return Link(QAM(4), waveform, TDL(), OneTap(), pilots=waveforms.Pilots(waveform))


def _one_tap(order: int = 4, **parts: Any) -> Link:
    return Link(QAM(order), OFDM(), TDL(), OneTap(), **parts)


def _ldpc() -> LDPC:
    return LDPC(1024, 2048, iterations=10, schedule="layered")


def _over_tdl(waveform: waveforms.Waveform, detector: receivers.Detector, **parts: Any) -> Link:
    return Link(QAM(4), waveform, TDL(), detector, **parts)


CLOSED_FORMS = {
    "awgn": MainLink("WHTDM, QPSK, AWGN", 6, lambda: Link(QAM(4), WHTDM(), AWGN(), OneTap())),
    "rayleigh": MainLink(
        "OFDM, 64QAM, Rayleigh", 15, lambda: Link(QAM(64), OFDM(blocks=1), Rayleigh(8), OneTap())
    ),
    "combining": MainLink(
        "OFDM, 16QAM, 2 receive antennas",
        10,
        lambda: Link(QAM(16), OFDM(blocks=1), Rayleigh(8), OneTap(), rx_antennas=2),
    ),
}
MAIN_LINKS = {
    "one_tap": MainLink("OFDM, one tap", 10, _one_tap),
    "qam256": MainLink("OFDM, 256QAM", 25, lambda: _one_tap(256)),
    "antennas": MainLink(
        "OFDM, 2 × 2 antennas", 10, lambda: _one_tap(tx_antennas=2, rx_antennas=2)
    ),
    "lmmse": MainLink("OTFS, LMMSE", 10, lambda: _over_tdl(OTFS(), LMMSE()), tolerance=5e-2),
    "dense": MainLink("AFDM, dense LMMSE", 10, lambda: _over_tdl(AFDM(), LMMSE(solver="dense"))),
    "ep": MainLink("WHTDM, EP", 10, lambda: _over_tdl(WHTDM(), EP()), tolerance=5e-2),
    "oamp": MainLink("IFDM, OAMP", 10, lambda: _over_tdl(IFDM(), receivers.OAMP())),
    "mamp": MainLink("IFDM, MAMP", 10, lambda: _over_tdl(IFDM(), receivers.MAMP())),
    "cd_mamp": MainLink("WHTDM, CD-MAMP", 10, lambda: _over_tdl(WHTDM(), receivers.CDMAMP())),
    "unrolled": MainLink(
        "WHTDM, unrolled CD-MAMP", 10, lambda: _over_tdl(WHTDM(), receivers.UnrolledCDMAMP())
    ),
    "pretrained": MainLink(
        "WHTDM, the pretrained detector",
        10,
        lambda: _over_tdl(WHTDM(), receivers.UnrolledEP.pretrained()),
    ),
    "mp": MainLink("OTFS over paths, MP", 8, lambda: _over_paths(receivers.MP())),
    "mrc": MainLink("OTFS over paths, MRC", 8, lambda: _over_paths(receivers.MRC())),
    "index": MainLink(
        "OFDM-IM", 10, lambda: Link(IndexMapper(4, 2, 4), OFDM(), Rayleigh(6), OneTap())
    ),
    "factored": MainLink("JMSIM, 2¹⁴ codewords in two stages", 15, lambda: _jmsim("two_stage")),
    "exhaustive": MainLink("JMSIM, all 2¹⁴ codewords", 15, lambda: _jmsim("covariance")),
    "slm": MainLink("OFDM, SLM with 64 candidates", 10, lambda: _one_tap(slm=SLM(64, 64))),
    "frontend": MainLink(
        "OFDM, clipped and amplified",
        10,
        lambda: _one_tap(frontend=FrontEnd(clip_db=6, backoff_db=6, oversampling=2)),
    ),
    "comb": MainLink("OFDM, comb pilots", 10, _with_comb),
    "estimated": MainLink(
        "OTFS, scattered pilots", 10, lambda: _with_pilots(OTFS(), detector=LMMSE())
    ),
    "neural": MainLink(
        "OFDM, the neural receiver",
        10,
        lambda: _with_pilots(OFDM(), receiver=receivers.NeuralReceiver()),
    ),
    "ldpc": MainLink("OFDM, LDPC (1024, 2048)", 3, lambda: _one_tap(code=_ldpc())),
    "turbo": MainLink(
        "OTFS, LDPC, 2 turbo passes", 3, lambda: _over_tdl(OTFS(), EP(1), code=_ldpc(), turbo=2)
    ),
    "polar": MainLink("OFDM, polar (512, 1024)", 5, lambda: _one_tap(code=Polar(512, 1024))),
}
