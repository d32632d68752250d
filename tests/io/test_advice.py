"""Each refusal of a reader gives advice, and following that advice gives the right channel."""

import json
import re

import numpy as np
import openpyxl
import pytest
import scipy.io
import torch
from support import assert_close, counts, refused, run

import torchlink as tl
from torchlink.channels import Kronecker, load_channel
from torchlink.waveforms import Grid, ScatteredPilots

GRID = Grid(size=16, cp=15, blocks=2)
SAMPLE_S = 1 / GRID.sample_rate_hz
TAPS = np.array([1, 0.5j, -0.2])
SMALL = "waveform.size=16 waveform.cp=4 waveform.blocks=2 channel=rayleigh snr_db=5 budget=smoke"


def advice_for(path, **keys):
    with pytest.raises(ValueError) as refusal:
        load_channel(path, **keys)
    return str(refusal.value)


def axes_in(message):
    return re.search(r"axes=\[(.*?)\]", message)[1].split(",")


def json_lines(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def correlated(rho):
    return np.array([[1, rho], [rho, 1]])


def drawn(channel):
    return channel.draw_pairs(GRID, (3,), (2, 2), torch.Generator().manual_seed(1)).taps()


@pytest.mark.parametrize("names", [("R_rx", "R_tx"), ("Rr", "Rt"), ("corrReceive", "corrTransmit")])
def test_each_end_finds_its_correlation_in_one_file(tmp_path, names):
    path = tmp_path / "r.mat"
    scipy.io.savemat(path, {names[0]: correlated(0.9), names[1]: correlated(0.3)})
    wanted = Kronecker(tl.Rayleigh(), 0.9, 0.3)
    assert_close(drawn(Kronecker(tl.Rayleigh(), path, path)), drawn(wanted))


def test_a_correlation_is_named_behind_the_path(tmp_path):
    path = tmp_path / "r.mat"
    scipy.io.savemat(path, {"R_bs": correlated(0.9), "R_ms": correlated(0.3)})
    link = f"{SMALL} rx_antennas=2"
    advice = refused(link, f"rx_correlation={path}", folder=tmp_path / "a").split()[-1]
    rows = run(link, advice.replace("NAME", "R_bs"), folder=tmp_path / "a")
    assert counts(rows) == counts(run(link, "rx_correlation=0.9", folder=tmp_path / "b"))
    assert ":R_bs, not" in refused(link, advice.replace("NAME", "R_ms"), folder=tmp_path / "a")


def test_a_correlation_on_one_of_several_sheets(tmp_path):
    book = openpyxl.Workbook()
    for sheet, rho in ((book.active, 0.9), (book.create_sheet("low"), 0.3)):
        for row in correlated(rho).tolist():
            sheet.append(row)
    book.save(tmp_path / "r.xlsx")
    with pytest.raises(ValueError, match=r"low; name one with tx_correlation=.*r\.xlsx:NAME"):
        Kronecker(tl.Rayleigh(), 0, tmp_path / "r.xlsx")
    from_sheet = Kronecker(tl.Rayleigh(), 0, f"{tmp_path / 'r.xlsx'}:low")
    assert_close(drawn(from_sheet), drawn(Kronecker(tl.Rayleigh(), 0, 0.3)))


def test_the_advice_on_spreading_matrices_names_their_own_group(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"A": np.dstack([np.eye(2), [[0, 1j], [1, 0]]]), "B": np.eye(3)})
    link = f"{SMALL} mapper=smim mapper.n=2 mapper.num_matrices=2 spreading=file"
    words = [link, f"spreading.path={path}"]
    words.append(refused(*words, folder=tmp_path / "a").split()[-1] + "A")
    key = re.search(r"set (\S+) to 0", refused(*words, folder=tmp_path / "a"))[1]
    [row] = run(*words, f"{key}=2", folder=tmp_path / "a")
    assert 0 < float(row["ber"]) < 0.5


@pytest.mark.parametrize("antennas", [(), (3,), (2, 2), (1, 2), (3, 2, 2)])
def test_taps_over_time_are_asked_for_their_axes(tmp_path, antennas):
    gains = np.random.default_rng(0).normal(size=(*antennas, 3, 2)) @ [1, 1j]
    taps = gains[..., None] * np.exp(0.02j * np.arange(GRID.samples))
    scipy.io.savemat(tmp_path / "h.mat", {"H": taps})
    axes = axes_in(advice_for(tmp_path / "h.mat"))
    assert "time_step_s" in advice_for(tmp_path / "h.mat", axes=axes)
    channel = load_channel(tmp_path / "h.mat", axes=axes, time_step_s="sample", normalise=False)
    found = channel.draw_pairs(GRID, (), channel.antennas or (1, 1)).taps().flatten()
    responses = torch.from_numpy(taps).mT.reshape(-1, len(found))
    assert (responses - found).abs().amax(1).min() < 1e-4


def test_a_short_axis_of_time_is_not_taken_for_taps_in_silence(tmp_path):
    np.save(tmp_path / "h.npy", TAPS[:, None] * np.exp(0.1j * np.arange(6)))
    with pytest.warns(UserWarning, match=r"axes=\[taps,time\]"):
        load_channel(tmp_path / "h.npy")


def test_antennas_that_are_not_the_links_may_be_other_axes(tmp_path):
    np.save(tmp_path / "h.npy", np.ones((2, 2, 9, 1)) * TAPS)
    advice = advice_for(tmp_path / "h.npy", rx_antennas=2, tx_antennas=2)
    assert "name its axes" in advice and "tx_antennas=9 rx_antennas=2" in advice


@pytest.mark.parametrize("text", ["1\n0.5\n-0.2\n", "1,0.5,-0.2\n"])
def test_real_taps_in_a_column_or_a_row_are_one_response(tmp_path, text):
    (tmp_path / "h.csv").write_text(text)
    axes = axes_in(advice_for(tmp_path / "h.csv"))
    channel = load_channel(tmp_path / "h.csv", axes=axes, normalise=False)
    assert_close(channel(GRID).taps(), [1, 0.5, -0.2])


@pytest.mark.parametrize("name", ["paths.jsonl", "paths.json", "paths.txt"])
def test_json_lines_with_a_path_on_each_line(tmp_path, name):
    paths = [{"delay_ns": 0, "power_db": -80}, {"delay_ns": 120, "power_db": -90}]
    channel = load_channel(json_lines(tmp_path / name, paths))
    assert channel.delays_ns == pytest.approx([0, 120])
    assert channel.powers == pytest.approx([10 / 11, 1 / 11])


def by_receiver(form, lists):
    """Lists of paths as the records of one of the three usual forms."""
    if form == "flat":
        return [{"rx": rx} | path for rx, paths in enumerate(lists, 1) for path in paths]
    if form == "nested":
        return [{"rx": rx, "at": [rx, 0, 2], "paths": paths} for rx, paths in enumerate(lists)]
    return [{key: [path[key] for path in paths] for key in paths[0]} for paths in lists]


@pytest.mark.parametrize("form", ["flat", "nested", "vectors"])
def test_json_lines_of_several_receivers(tmp_path, form):
    lists = [[(0, 3)], [(0, 0.6), (2, 0.8j)], [(3, 1), (4, -1), (5, 2j)]]
    wanted = np.zeros((3, 6), complex)
    for row, paths in zip(wanted, lists, strict=True):
        for lag, gain in paths:
            row[lag] = gain

    def saved(fields):
        records = [[{"delay_s": d * SAMPLE_S} | fields(g) for d, g in paths] for paths in lists]
        return json_lines(tmp_path / "paths.jsonl", by_receiver(form, records))

    path = saved(lambda gain: {"gain_re": gain.real, "gain_im": gain.imag, "aoa_deg": 30})
    covariance = load_channel(path, normalise=False).covariance(GRID)
    assert np.allclose(covariance, wanted.T @ wanted.conj() / 3)
    path = saved(lambda gain: {"power_db": 20 * np.log10(abs(gain)), "phase_rad": np.angle(gain)})
    assert "choose with select=" in advice_for(path)
    assert_close(load_channel(path, select="2", fading="none")(GRID).taps(), wanted[1, :3])
    assert load_channel(path, select="1").powers == pytest.approx([1])


def test_json_lines_with_a_list_of_paths_for_each_instant(tmp_path):
    records = [
        {"TX": 0, "RX": 1, "Delay": [[1e-8], [1e-8, 4e-8]], "Gain": [[-70], [-70, -80]]},
        {"TX": 1, "RX": 0, "Delay": [[2e-8, 9e-8]] * 2, "Gain": [[-60, -60]] * 2},
    ]
    path = json_lines(tmp_path / "rays.json", records)
    assert "1/1, 1/2, 2/1, 2/2; choose with select=" in advice_for(path)
    assert "power_unit=db" in advice_for(path, select="1/2")
    channel = load_channel(path, select="1/2", power_unit="db")
    assert channel.delays_ns == pytest.approx([10, 40])
    assert channel.powers == pytest.approx([10 / 11, 1 / 11])


def test_json_lines_with_gains_as_pairs(tmp_path):
    paths = [
        {"delay_s": lag * SAMPLE_S, "gain": [tap.real, tap.imag]} for lag, tap in enumerate(TAPS)
    ]
    path = json_lines(tmp_path / "paths.jsonl", paths)
    channel = load_channel(path, axes=axes_in(advice_for(path)), normalise=False)
    assert_close(channel(GRID).taps(), TAPS)


def test_paths_whose_parts_are_fields_keep_their_delays(tmp_path):
    paths = {"delay_s": [0, 2 * SAMPLE_S], "re": [0.6, 0], "im": [0, 0.8]}
    scipy.io.savemat(tmp_path / "a.mat", {"paths": paths})
    for path in (tmp_path / "a.mat", json_lines(tmp_path / "a.jsonl", [{"paths": paths}] * 2)):
        assert_close(load_channel(path)(GRID).taps(), [0.6, 0, 0.8j])


def test_json_records_may_leave_out_a_field(tmp_path):
    paths = [
        {"delay_ns": 0, "power_db": 0, "los": True},
        {"delay_ns": 90, "power_db": -10, "material": "glass"},
    ]
    channel = load_channel(json_lines(tmp_path / "paths.jsonl", paths))
    assert channel.line_of_sight and channel.delays_ns == pytest.approx([0, 90])


def test_text_among_numbers_does_not_hide_their_array(tmp_path):
    paths = [{"delay_ns": delay, "re": 1, "im": 1} for delay in (0, "n/a", 90)]
    assert "NaN" in advice_for(json_lines(tmp_path / "paths.jsonl", paths))
    lists = [{"paths": [path]} for path in paths]
    assert "delay_ns holds text" in advice_for(json_lines(tmp_path / "paths.jsonl", lists))
    matrices = {"R_rx": [["n/a", 0.9], [0.9, 1]], "R_tx": correlated(0.3).tolist()}
    with pytest.raises(ValueError, match="NaN"):
        Kronecker(tl.Rayleigh(), json_lines(tmp_path / "r.json", [matrices]))


@pytest.mark.parametrize(
    ("text", "advice", "keys"),
    [
        ("delay_samples,power_db\n0,0\n3,-10", "sample_rate_hz=", {"sample_rate_hz": 30e6}),
        ("delay_ns,power_lin\n0,0\n100,-10", "columns=", {"columns": ["delay_ns", "power_db"]}),
        ("[0, -10]", "delay_unit=100ns power_unit=db", {"delay_unit": "100ns", "power_unit": "db"}),
    ],
)
def test_a_profile_is_asked_for_the_unit_that_it_lacks(tmp_path, text, advice, keys):
    path = tmp_path / ("a.json" if text.startswith("[") else "a.csv")
    path.write_text(text)
    assert advice in advice_for(path)
    channel = load_channel(path, **keys)
    assert channel.delays_ns == pytest.approx([0, 100])
    assert channel.powers == pytest.approx([10 / 11, 1 / 11])


def test_a_broken_line_of_json_is_named(tmp_path):
    (tmp_path / "paths.jsonl").write_text('{"delay_ns": 0}\n\n{"delay_ns": }\n')
    assert "line 3: not valid JSON" in advice_for(tmp_path / "paths.jsonl")


def test_a_sigmf_recording_is_sent_to_the_receiver(tmp_path):
    waveform = tl.OFDM(16, 4, 2)
    link = tl.Link(tl.QAM(), waveform, tl.Rayleigh(), tl.OneTap(), pilots=ScatteredPilots(waveform))
    bits = link.random_bits(1)[0]
    link.transmitter(bits).numpy().astype(np.complex64).tofile(tmp_path / "a.sigmf-data")
    metadata = {"global": {"core:datatype": "cf32_le"}, "captures": [{"core:sample_start": 0}]}
    for name in ("a.sigmf-meta", "a.json"):
        (tmp_path / name).write_text(json.dumps(metadata))
    for name in ("a.sigmf-data", "a.sigmf-meta", "a.json"):
        assert re.search(r"SigMF.*fromfile.*link\.receiver\.listen", advice_for(tmp_path / name))
    samples = np.fromfile(tmp_path / "a.sigmf-data", np.complex64)
    arrival = link.receiver.listen(samples, 1e-3, link.layout, start=0)
    assert_close(link.receiver.decide(arrival, link.layout), bits)
