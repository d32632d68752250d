"""The frames of links with a radio's impairments and a preamble."""

import pytest
import torch
from support import assert_close

import torchlink as tl
from torchlink.datasets import LinkDataset
from torchlink.frontend import Radio
from torchlink.receivers import PhaseTracker
from torchlink.sync import Preamble
from torchlink.waveforms import WOLA, ScatteredPilots


def first_frame(link, **options):
    return next(iter(LinkDataset(link, snr_db=200, frames=1, **options)))


def windows(samples, advance):
    return samples.unflatten(-1, (4, 96))[..., 32:].roll(-advance, -1)


@pytest.mark.slow
def test_behind_a_preamble_the_bins_are_those_of_the_samples_and_the_taps_are_left_out():
    waveform = tl.OFDM(blocks=4)
    channel = tl.Rayleigh()
    link = tl.Link(
        tl.QAM(4),
        waveform,
        channel,
        tl.OneTap(),
        pilots=ScatteredPilots(waveform),
        frontend=Radio(backoff_db=3, phase_noise_hz=1e3),
        sync=Preamble(waveform, channel),
        tracker=PhaseTracker(passes=1),
    )
    frame = first_frame(link)
    assert not {"taps", "tap_modes", "frequency_response"} & set(frame)
    blocks = windows(frame["received_samples"], link.sync.advance)
    assert_close(torch.fft.fft(blocks, norm="ortho"), frame["received_bins"])
    with pytest.raises(ValueError, match="sync=perfect"):
        first_frame(link, fields=["taps"])


def test_under_wola_the_taps_act_circularly():
    waveform = tl.OFDM(blocks=4).with_pulse(WOLA())
    channel = tl.TDL(speed_kmh=0)
    frame = first_frame(tl.Link(tl.QAM(4), waveform, channel, tl.OneTap()))
    sent = windows(frame["sent_samples"][0, 0], 0)
    taps = zip(channel.lags(waveform.grid), frame["taps"].flatten(), strict=True)
    expected = sum(tap * sent.roll(lag, -1) for lag, tap in taps)
    assert_close(windows(frame["received_samples"][0], 0), expected)
