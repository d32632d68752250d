"""A run says where its curves differ in more than their methods."""

import json

import pytest
from support import cli

import torchlink as tl
from torchlink.study import run
from torchlink.study.fairness import symbol_span
from torchlink.transforms.fourier import dft, idft
from torchlink.waveforms import Flat, FramePrefixed, Waveform, ZeroPadded


class Quarters(Waveform):
    """Four short transforms inside each block, which no attribute tells of."""

    def modulate(self, symbols):
        return idft(symbols.unflatten(-1, (4, -1))).flatten(-2)

    def demodulate(self, samples):
        return dft(samples.unflatten(-1, (4, -1))).flatten(-2)


@pytest.mark.parametrize(
    ("waveform", "span"),
    [
        (tl.OFDM(guard=8), 64),
        (tl.AFDM(), 64),
        (tl.AFDM(1024, blocks=1), 1024),
        (tl.OTFS(), 1024),
        (FramePrefixed(tl.OTSM), 1024),
        (FramePrefixed(tl.WHTDM), 64),
        (ZeroPadded(tl.OFDM), 32),
        (Flat(), 1),
        (Quarters(), 16),
    ],
)
def test_the_span_is_measured(waveform, span):
    assert symbol_span(waveform) == span


def stored(folder):
    return json.loads((folder / "run.json").read_text())["differences"]


def notes_of(waveforms, folder, **keys):
    links = {name: tl.Link(tl.QAM(), w, tl.AWGN(), tl.LMMSE()) for name, w in waveforms.items()}
    run(links, budget="smoke", output_dir=folder, quiet=True, **keys)
    return stored(folder)


def test_equal_frames_get_no_note(tmp_path):
    assert notes_of({"ofdm": tl.OFDM(), "afdm": tl.AFDM()}, tmp_path, snr_db=[5]) == []


def test_a_shorter_prefix_changes_the_rate_and_the_uncharged_energy(tmp_path):
    waveforms = {"long": tl.OFDM(cp=32), "none": tl.OFDM(cp=0)}
    bits, energy = notes_of(waveforms, tmp_path, ebn0_db=[5])
    assert bits.endswith("1.33 (long), 2 (none)")
    assert energy.endswith("does not charge: 0 dB (none), 1.76 dB (long)")


def test_empty_carriers_send_less_at_the_same_snr(tmp_path):
    _, energy = notes_of({"full": tl.OFDM(), "half": tl.OFDM(guard=32)}, tmp_path, snr_db=[5])
    assert energy.endswith("same SNR: -3.01 dB (half), 0 dB (full)")


def test_the_command_prints_and_stores_a_note_that_names_the_swept_key(tmp_path):
    sweep = "+sweep={waveform:[afdm,whtdm,otfs],seed:[0,1]}"
    outcome = cli(sweep, "channel=awgn snr_db=[5] budget=smoke", folder=tmp_path)
    [note] = stored(tmp_path)
    assert note.endswith("spans: 64 (waveform=afdm, waveform=whtdm), 1024 (waveform=otfs)")
    assert outcome.out.count(f"note: {note}\n") == 1
