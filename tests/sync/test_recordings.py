"""Recordings that NumPy has made of the transmitted samples, and their SigMF files."""

import json
import tarfile

import numpy as np
import pytest
import scipy.signal
import sigmf
import torch
from support import cli, refused, slow, table

import torchlink as tl
from torchlink.frontend import Radio
from torchlink.io.sigmf_files import read_sigmf
from torchlink.sync import Preamble
from torchlink.waveforms import ScatteredPilots

RATE_HZ = 7.68e6
LINK = "sync=preamble pilots=scattered"


def over_the_air(sent, delay, offset_hz, gain, snr_db, taps=(1,), rate_hz=RATE_HZ, seed=0):
    rng = np.random.default_rng(seed)
    air = np.convolve(np.pad(sent, (0, int(delay) + 500)), taps)
    air = np.fft.ifft(np.fft.fft(air) * np.exp(-2j * np.pi * np.fft.fftfreq(len(air)) * delay))
    air *= np.exp(2j * np.pi * (offset_hz / rate_hz * np.arange(len(air)) + rng.random()))
    white = rng.normal(size=(len(air), 2)) @ [1, 1j] / np.sqrt(2)
    return gain * (air + white * 10 ** (-snr_db / 20))


def save(stem, samples, datatype="ci16_le", kind="<i2", **fields):
    parts = np.stack([samples.real, samples.imag], -1)
    parts.round().astype(kind).tofile(stem.with_suffix(".sigmf-data"))
    fields = {"datatype": datatype, "sample_rate": RATE_HZ, "version": "1.0.0"} | fields
    meta = {"global": {f"core:{key}": value for key, value in fields.items()}}
    meta |= {"captures": [{"core:sample_start": 0}], "annotations": []}
    stem.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    return stem.with_suffix(".sigmf-meta")


def link_of(waveform, order=4, **parts):
    channel = tl.TDL()
    parts |= {"pilots": ScatteredPilots(waveform), "sync": Preamble(waveform, channel)}
    return tl.Link(tl.QAM(order), waveform, channel, tl.LMMSE(), **parts)


@pytest.fixture(scope="module")
def link():
    return link_of(tl.OFDM())


def listen(link, samples):
    arrival = link.listen(samples)
    return arrival, link.receiver.decide(arrival, link.layout)


def test_an_int16_recording_decodes_from_the_command_line(link, tmp_path):
    bits = link.random_bits(3)
    sent = np.pad(link.transmitter(bits).numpy(), ((0, 0), (0, 333))).ravel()
    path = save(tmp_path / "air", over_the_air(sent, 4321.4, -187e3, 900, 20, [1, 0, 0.4j]))
    outcome = cli(f"task=listen {LINK}", f"recording.path={path}", folder=tmp_path / "out")
    assert outcome.status == 0, outcome.err
    assert np.array_equal(np.load(tmp_path / "out" / "bits.npy"), bits)
    for index, row in enumerate(table(tmp_path / "out", "frames.csv")):
        assert float(row["start"]) == pytest.approx(4321.4 + 2029 * index, abs=1)
        assert float(row["offset_hz"]) == pytest.approx(-187e3, abs=1500)
        assert float(row["snr_db"]) == pytest.approx(20.6, abs=1)


@pytest.mark.parametrize("delay", [0, slow(77.25), 130.5])
@pytest.mark.parametrize(("gain", "offset_hz"), [(1e-7, 290e3), slow(3e4, 0)])
def test_frames_without_gaps_decode_at_any_instant_and_scale(link, delay, gain, offset_hz):
    bits = link.random_bits(3)
    samples = over_the_air(link.transmitter(bits).numpy().ravel(), delay, offset_hz, gain, 18)
    arrival, decoded = listen(link, samples)
    assert torch.equal(decoded, bits)
    assert float(arrival.noise_var) == pytest.approx(10**-1.8, rel=0.2)


@pytest.mark.slow
def test_the_transmitters_own_rows_decode_without_noise(link):
    bits = link.random_bits(2)
    assert torch.equal(listen(link, link.transmitter(bits))[1], bits)


def test_weak_frames_are_found_and_a_cut_one_is_left_out(link):
    sent = link.transmitter(link.random_bits(4)).numpy().ravel()
    samples = over_the_air(sent, 100, 5e4, 1, -1)[400:-1000]
    with pytest.warns(UserWarning, match="ends inside the frame"):
        arrival = link.listen(samples)
    assert arrival.alignment.start.tolist() == pytest.approx([1396, 3092], abs=1)


@pytest.mark.slow
def test_a_million_samples_of_noise_hold_no_frame(link):
    with pytest.raises(ValueError, match="no whole frame"):
        link.listen(torch.randn(10**6, dtype=torch.cfloat))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (np.conj, "no whole frame"),
        (np.zeros_like, "no whole frame"),
        (lambda samples: samples[:1000], "record for longer"),
        (lambda samples: samples * np.nan, "NaN"),
        (np.real, "must be complex"),
    ],
)
def test_a_recording_without_frames_says_so(link, change, words):
    samples = over_the_air(link.transmitter(link.random_bits(1))[0].numpy(), 50, 0, 1, 20)
    with pytest.raises(ValueError, match=words):
        link.listen(change(samples))


@pytest.mark.slow
def test_two_antennas_with_an_image_decode_behind_the_correction():
    link = link_of(tl.OFDM(guard=8), 64, rx_antennas=2, frontend=Radio(iq_correction=True))
    bits = link.random_bits(6)
    sent = link.transmitter(bits).numpy().ravel()
    rows = np.stack([over_the_air(sent, 90, 1e5, 1, 30, [1, 0.3j * k], seed=k) for k in (1, 2)])
    assert torch.equal(listen(link, rows + 0.2 * rows.conj())[1], bits)


@pytest.mark.parametrize(
    "keys",
    [
        slow("pulse=rrc recording.oversampling=4 recording.datatype=ci16_le"),
        slow("pulse=wola waveform=otfs recording.oversampling=4"),
        slow("waveform=afdm code=ldpc code.k=896 code.n=1792 recording.oversampling=4"),
    ],
)
def test_what_is_transmitted_decodes_at_another_rate(keys, tmp_path):
    assert cli(f"task=transmit {LINK} recording.frames=2 {keys}", folder=tmp_path).status == 0
    written = sigmf.fromfile(tmp_path / "sent.sigmf-meta")
    written.validate()
    assert [each["core:sample_start"] for each in written.get_annotations()] == [1024, 8832]
    sent = written.read_samples()
    air = over_the_air(sent / sent.std(), 1002.7, 2e5, 2000, 15, rate_hz=4 * RATE_HZ)
    path = save(tmp_path / "air", scipy.signal.resample_poly(air, 125, 192), sample_rate=20e6)
    files = [f"experiment={tmp_path / 'link.yaml'}", f"recording.bits={tmp_path / 'sent_bits.npy'}"]
    outcome = cli("task=listen", *files, f"recording.path={path}", folder=tmp_path)
    assert "Decoded 2 frames (2 were sent), with 0 errors" in outcome.out, outcome
    first = table(tmp_path, "frames.csv")[0]
    assert float(first["start"]) == pytest.approx(2026.7 * 125 / 192, abs=2)


SAMPLES = np.array([3 - 4j, -100 + 7j, 0, 64j])


@pytest.mark.parametrize(
    ("datatype", "kind", "middle", "full_scale"),
    [
        ("ci16_le", "<i2", 0, 2**15),
        ("CI16_BE", ">i2", 0, 2**15),
        ("ci8", "i1", 0, 128),
        ("cu8", "u1", 128 + 128j, 128),
        ("cf32_le", "<f4", 0, 1),
        ("cf64_be", ">f8", 0, 1),
    ],
)
def test_each_datatype_is_read(datatype, kind, middle, full_scale, tmp_path):
    path = save(tmp_path / "a", SAMPLES + middle, datatype, kind, num_channels=2)
    assert np.array_equal(read_sigmf(path).samples * full_scale, SAMPLES.reshape(2, 2).T)


def test_a_recording_opens_by_any_of_its_names(tmp_path):
    path = save(tmp_path / "a", SAMPLES, sample_rate="7.68e6")
    path.write_text(path.read_text(), "utf-16")
    archived = save(tmp_path / "b", SAMPLES)
    with tarfile.open(tmp_path / "c.sigmf", "w") as archive:
        for file in (archived, archived.with_suffix(".sigmf-data")):
            archive.add(file, f"b/{file.name}")
    for name in ("a", "a.sigmf-data", "a.sigmf-meta", "c.sigmf", "c"):
        recording = read_sigmf(tmp_path / name)
        assert np.array_equal(recording.samples[0] * 2**15, SAMPLES)
        assert recording.sample_rate_hz == RATE_HZ


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"datatype": "ri16_le"}, "complex samples are needed"),
        ({"sample_rate": "fast"}, "core:sample_rate"),
        ({"num_channels": 3}, "does not fit"),
        ({"dataset": "other.bin"}, "other.bin are missing"),
    ],
)
def test_bad_metadata_is_refused_by_its_field(fields, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read_sigmf(save(tmp_path / "a", SAMPLES, **fields))


def test_samples_that_have_changed_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="sha512"):
        read_sigmf(save(tmp_path / "a", SAMPLES, sha512="0" * 128))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("recording.path=a", "add task=listen"),
        slow("task=listen", "sync=preamble"),
        slow(f"task=listen {LINK}", "recording.path"),
        slow(f"task=transmit {LINK} recording.frames=0", "recording.frames"),
        slow("task=transmit experiment=quickstart", "takes one link"),
    ],
)
def test_a_command_that_lacks_something_says_what(keys, words, tmp_path):
    assert words in refused(keys, folder=tmp_path)
