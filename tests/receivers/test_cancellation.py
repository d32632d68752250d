"""The receiver that cancels an amplifier's distortion."""

import math

import pytest
import torch
from support import SMALL, each, slow

import torchlink as tl
from torchlink import mapping, receivers
from torchlink.coding import LDPC
from torchlink.frontend import SLM, Radio
from torchlink.receivers import CancellingReceiver
from torchlink.simulation import simulate_ber
from torchlink.waveforms import GFDM, RRC, WOLA, FramePrefixed, Pilots, ScatteredPilots, ZeroPadded


@torch.no_grad()
def ber(link, snr_db, frames):
    draw = link.draw(frames, 0)
    return float((link.decide(draw, 10 ** (-snr_db / 10)) != draw.bits).float().mean())


def cancelling(link, **options):
    return link.with_parts(receiver=CancellingReceiver(link.detector, link.csi, **options))


@pytest.mark.parametrize(
    ("kind", "amplifier", "model", "adjoint"),
    [
        (tl.OFDM, "rapp", "known", True),
        *(
            slow(kind, amplifier, model, adjoint)
            for kind in (tl.OFDM, tl.WHTDM)
            for amplifier in ("rapp", "polynomial")
            for model, adjoint in (("known", False), ("fitted", True))
        ),
    ],
)
def test_64qam_comes_close_to_the_linear_link(kind, amplifier, model, adjoint, request):
    frames = 256 if request.node.get_closest_marker("slow") else 48
    linear = tl.Link(tl.QAM(64), kind().with_pulse(RRC()), tl.AWGN(), tl.OneTap())
    link = linear.with_parts(frontend=Radio(amplifier=amplifier, backoff_db=4.3))
    assert ber(link, 40, 8) > 3e-3
    measured = ber(cancelling(link, amplifier=model, adjoint=adjoint), 22.55, frames)
    loss_db = math.log(measured / ber(linear, 22.55, frames))  # The BER falls by e for each dB.
    assert loss_db < (0.15 if adjoint and frames > 48 else 0.3)


def test_the_adjoint_finds_diversity_in_the_distortion():
    linear = tl.Link(tl.QAM(64), tl.OFDM(blocks=1).with_pulse(RRC()), tl.Rayleigh(8), tl.OneTap())
    link = cancelling(linear.with_parts(frontend=Radio(backoff_db=4.3)))
    assert ber(link, 33.4, 512) < 0.5 * ber(linear, 33.4, 512)


def with_pilots(kind, pilots, **options):
    waveform = kind(**SMALL).with_pulse(RRC())
    return {"waveform": waveform, "pilots": pilots(waveform, **options)}


SETUPS = {
    "mimo": lambda: {"tx_antennas": 2, "rx_antennas": 4},
    "estimated": lambda: with_pilots(tl.OTFS, ScatteredPilots) | {"rx_antennas": 2},
    "comb": lambda: with_pilots(tl.OFDM, Pilots, values="qpsk") | {"rx_antennas": 2},
    "single_carrier": lambda: {"waveform": tl.DFTSOFDM(**SMALL).with_pulse(RRC())},
    "guards": lambda: {"waveform": tl.OFDM(**SMALL, guard=6).with_pulse(WOLA(2))},
    "shifted": lambda: {"waveform": tl.AFDM(15, 15, 4).with_pulse(WOLA(2))},
    "zero": lambda: {"waveform": ZeroPadded(tl.OTFS, 32, 16, 4).with_pulse(RRC())},
    "frame": lambda: {"waveform": FramePrefixed(tl.OTFS, **SMALL).with_pulse(RRC())},
    "users": lambda: {"waveform": tl.SCFDMA(**SMALL, transform="dft").with_pulse(RRC())},
    "shared": lambda: {"waveform": tl.SCFDMA(**SMALL), "shared_channel": True},
    "gfdm": lambda: {"waveform": GFDM(20, 15, 4, subsymbols=5).with_pulse(RRC())},
    "slm": lambda: {"slm": SLM(16, permute=True)},
    "ep": lambda: {"detector": tl.EP()},
    "oamp": lambda: {"detector": tl.OAMP()},
    "covariance": lambda: {"mapper": tl.IndexMapper(4, 2, 64, spreading=mapping.GramSchmidt())},
}


@pytest.mark.slow
@each(SETUPS)
def test_it_lowers_the_floor_of_any_link(make):
    parts = {
        "mapper": tl.QAM(64),
        "waveform": tl.WHTDM(**SMALL).with_pulse(RRC()),
        "channel": tl.TDL(speed_kmh=60),
        "detector": tl.LMMSE(),
    }
    linear = tl.Link(**parts | make())
    link = linear.with_parts(frontend=Radio(backoff_db=3))
    frames = 48 if linear.layout.antennas.pairs > 1 else 128
    floor, cancelled, best = (ber(one, 36, frames) for one in (link, cancelling(link), linear))
    # A symbol that lies on few samples is lost where the amplifier flattens their peaks.
    assert cancelled < 1.3 * best + floor / 4


@pytest.mark.slow
def test_it_helps_a_code_and_a_detector_that_gives_only_llrs():
    waveform = tl.OFDM(**SMALL).with_pulse(RRC())
    parts = {"frontend": Radio(backoff_db=1), "code": LDPC(320, 384, bit_interleaver=True)}
    link = tl.Link(tl.QAM(64), waveform, tl.AWGN(), tl.ML(), **parts)
    [floor], [cancelled] = (
        simulate_ber(one, snr_db=[26], max_frames=64)
        for one in (link, cancelling(link, adjoint=False))
    )
    assert cancelled["ber"] < floor["ber"] / 10


def test_without_an_amplifier_it_is_the_plain_receiver():
    link = tl.Link(tl.QAM(), tl.OFDM(**SMALL), tl.TDL(), tl.LMMSE())
    draw = link.draw(2, 0)
    assert torch.equal(cancelling(link).llr(draw, 0.1), link.llr(draw, 0.1))


def test_what_it_cannot_use_is_refused():
    waveform = tl.OFDM(**SMALL)
    parts = tl.QAM(), waveform, tl.AWGN()
    with pytest.raises(ValueError, match="adjoint=false"):
        tl.Link(*parts, receiver=CancellingReceiver(tl.ML()))
    with pytest.raises(ValueError, match="needs its csi"):
        tl.Link(*parts, pilots=Pilots(waveform), receiver=CancellingReceiver(tl.LMMSE()))
    told = CancellingReceiver(tl.LMMSE(), receivers.FreshCSI())
    assert tl.Link(*parts, pilots=Pilots(waveform), receiver=told).receiver is told


def test_the_detector_refuses_a_link_before_the_cancellation_runs_it():
    waveform = ZeroPadded(tl.OFDM, size=24, cp=8, blocks=4)
    receiver = CancellingReceiver(tl.MRC(), adjoint=False)
    with pytest.raises(ValueError, match="detector=mrc needs waveform=otfs"):
        tl.Link(
            tl.QAM(),
            waveform,
            tl.AWGN(),
            receiver=receiver,
            frontend=Radio(backoff_db=6),
            rx_antennas=2,
        )
