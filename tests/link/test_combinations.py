"""Each prefix, channel, detector, mapper and CSI of the field's set-ups with all other parts.

A link either decodes, or is refused in words that name the part. The refusals listed here are the
table in docs/delay_doppler.md.
"""

import functools

import pytest
import torch
from support import configured

import torchlink as tl
from torchlink import channels, coding, mapping, receivers, waveforms
from torchlink.frontend import SLM, FrontEnd
from torchlink.simulation import simulate_ber

pytestmark = pytest.mark.filterwarnings("ignore:.*(pilots|prior)")
FORMS = {
    "cyclic": lambda kind, size, blocks: kind(size, 2, blocks),
    "zero": lambda kind, size, blocks: waveforms.ZeroPadded(kind, size + 2, 2, blocks),
    "frame": lambda kind, size, blocks: waveforms.FramePrefixed(kind, size, 2, blocks),
}
DETECTORS = configured("detector") | {
    name: functools.partial(kind, 10) for name, kind in (("mp", tl.MP), ("mamp", tl.MAMP))
}


def mild(**options):
    return tl.Paths(powers_db=[0, -20, -20], max_doppler=0.005, **options)


def estimated(pilots, estimator=None):
    def parts(waveform, channel):
        chosen = pilots(waveform)
        return {"pilots": chosen, "csi": estimator and estimator(waveform, channel, chosen)}

    return parts


def impulse(waveform):
    return waveforms.ImpulsePilots(waveform, 2)


def coded(**options):
    return lambda *_: {"code": coding.LDPC(64, 128, iterations=4), **options}


PARTS = {
    "plain": lambda *_: {},
    "psk": lambda *_: {"mapper": tl.PSK(8)},
    "im": lambda *_: {"mapper": tl.IndexMapper(4, 1, 4)},
    "codebook": lambda *_: {"mapper": mapping.make_codebook(n=2, bits=2)},
    "points": lambda *_: {"mapper": mapping.make_codebook(n=1, bits=1)},
    "polar": lambda *_: {"code": coding.Polar(32, 64)},
    "turbo": coded(turbo=2),
    "frontend": lambda *_: {"frontend": FrontEnd(clip_db=9, adc_bits=9, oversampling=2)},
    "slm": lambda waveform, _: {"slm": SLM(waveform.symbols)},
    "noisy": lambda waveform, channel: {"csi": receivers.NoisyCSI(waveform, channel, 1e-4)},
    "scattered": estimated(lambda waveform: waveforms.ScatteredPilots(waveform, 4, energy=0.25)),
    "superimposed": estimated(lambda waveform: waveforms.SuperimposedPilots(waveform, energy=0.5)),
    "threshold": estimated(impulse, receivers.ThresholdEstimator),
    "antennas": lambda *_: {"tx_antennas": 2, "rx_antennas": 3},
}


def assert_decodes_or_refuses(refusal, waveform, detector, channel=None, part="plain"):
    channel = channel or mild()

    def build():
        parts = {"mapper": tl.QAM()} | PARTS[part](waveform, channel)
        return tl.Link(waveform=waveform, channel=channel, detector=detector, **parts)

    if refusal:
        with pytest.raises(ValueError, match=refusal):
            build()
        return
    link = build()
    draw = link.draw(4, 0)
    # The last frame is hopeless, so that every loop also meets one that does not finish.
    wrong = (link.decide(draw, torch.tensor([1e-4, 1e-4, 1e-4, 10])) != draw.bits).float()
    assert wrong[:3].mean() < 0.02


@pytest.mark.parametrize("form", ["zero", "frame"])
@pytest.mark.parametrize("kind", [tl.OTSM, tl.OCDM, tl.SCFDMA])
@pytest.mark.parametrize("name", DETECTORS)
def test_prefixes_with_every_detector(form, kind, name):
    refusals = {
        "per_user": "with prefix=cyclic",
        "one_tap": (kind is tl.SCFDMA or form == "frame") and "detector=one_tap",
        "mpa": "detector=mpa needs resources",
        "mrc": (kind, form) != (tl.OTSM, "zero") and "detector=mrc needs",
    }
    waveform = FORMS[form](kind, *((4, 2) if name == "ml" else (8, 4)))
    # A direct ray keeps the channel mild enough for the weakest detector.
    channel = channels.DelayProfile(
        [0, 1000, 2000], [1, 0.02, 0.02], line_of_sight=True, doppler_hz=600, round_delays=True
    )
    assert_decodes_or_refuses(refusals.get(name), waveform, DETECTORS[name](), channel)


@pytest.mark.parametrize("form", ["zero", "frame"])
@pytest.mark.parametrize("kind", [tl.OTFS, tl.AFDM])
@pytest.mark.parametrize("part", PARTS)
def test_prefixes_with_every_other_part(form, kind, part):
    refusal = None
    if part == "slm" and (kind, form) == (tl.OTFS, "zero"):
        refusal = "slm needs .* one by one"
    if part == "threshold" and kind is tl.AFDM:
        refusal = "not AFDM with prefix=zero|needs a prefix on each block of AFDM"
    waveform = FORMS[form](kind, 32 if part == "threshold" else 16, 4)
    assert_decodes_or_refuses(refusal, waveform, tl.EP(2), part=part)


@pytest.mark.parametrize("name", ["mp", "mrc", "ml"])
@pytest.mark.parametrize("part", PARTS)
def test_detectors_with_every_other_part(name, part):
    waveform, channel = FORMS["zero"](tl.OTFS, 16, 4), mild()
    if name == "ml":
        waveform, channel = tl.OFDM(16, 2, 4), tl.Paths(powers_db=[0, -20, -20])
    elif (name, part) == ("mp", "slm"):
        waveform = tl.OFDM(16, 2, 4)
    refusals = {
        "im": name != "ml" and f"detector={name} .* has groups",
        "codebook": name != "ml" and f"detector={name} .* has groups",
        "slm": name == "mrc" and "slm needs .* one by one",
        "threshold": name == "ml" and "an impulse needs",
    }
    assert_decodes_or_refuses(refusals.get(part), waveform, DETECTORS[name](), channel, part)


CHANNELS = {
    "drawn_paths": lambda: mild(max_delay=2),
    "tones": lambda: tl.TDL("EPA", doppler_hz=300, fading="tones", round_delays=True),
    "offset": lambda: channels.FrequencyOffset(tl.Rayleigh(2), 500),
    "carriers": channels.RayleighCarriers,
}


@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize("part", ["frontend", "noisy", "scattered", "antennas"])
def test_channels_with_the_parts_that_look_at_them(name, part):
    assert_decodes_or_refuses(None, tl.OTFS(16, 2, 8), tl.EP(2), CHANNELS[name](), part)


@pytest.mark.parametrize("channel", [mild(max_delay=5), CHANNELS["offset"]()], ids=str)
@pytest.mark.parametrize("waveform", [tl.AFDM(31, 5, 4), FORMS["zero"](tl.OTFS, 32, 4)], ids=str)
def test_the_estimators_prior_fits(waveform, channel, recwarn):
    pilots = waveforms.ScatteredPilots(waveform, 4, energy=0.25)
    link = tl.Link(tl.QAM(), waveform, channel, tl.LMMSE(), pilots=pilots)
    assert simulate_ber(link, snr_db=[20], max_frames=16)[0]["nmse_db"] < -22
