"""Delay profiles and reference points, in the forms that tables come in."""

import json
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close

import torchlink as tl
from torchlink.channels import DelayProfile, Paths, load_channel
from torchlink.io.readings import collected_readings
from torchlink.reporting import FigureSpec
from torchlink.reporting.reference import read_reference
from torchlink.waveforms import Grid

DELAYS, LEVELS = [0, 120, 400], [0, -2, -7.5]
ROWS = "0,0\n120,-2\n400,-7.5\n"
GRID = Grid(size=16, cp=15, blocks=2)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def written(content, name="t.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return written


def assert_profile(channel, delays=DELAYS, levels=LEVELS):
    powers = 10 ** (np.array(levels) / 10)
    assert channel.delays_ns == pytest.approx(delays)
    assert channel.powers == pytest.approx(powers / powers.sum())


def line_of(path, **keys):
    with collected_readings() as readings:
        load_channel(path, **keys)
    [reading] = readings
    return reading.line


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@st.composite
def saved_tables(draw, titles, rows):
    """The rows as some program would write them, with the columns in any order."""
    delimiter = draw(st.sampled_from([",", ", ", ";", "\t", " | ", " ", "   "]))
    decimal = "." if "," in delimiter else draw(st.sampled_from(".,"))
    form, order = draw(st.sampled_from([".6f", ".9e", ".9E"])), draw(st.permutations(range(2)))
    header = delimiter.join(titles[place] for place in order)
    lines = [
        delimiter.join(f"{row[p]:{form}}".replace(".", decimal) for p in order) for row in rows
    ]
    above = draw(st.sampled_from([[], ["Office, delay and power"], ["# by hand", ""], ["run 3"]]))
    mark = draw(st.sampled_from(["", "# ", "% "]))
    lines.insert(draw(st.integers(0, len(lines))), draw(st.sampled_from(["", f"# {lines[0]}"])))
    text = draw(st.sampled_from(["\n", "\r\n", "\r"])).join([*above, mark + header, *lines])
    return text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])))


@settings(max_examples=100)
@given(seed=st.integers(0, 99), data=st.data())
def test_any_way_of_saving_gives_the_same_profile(write, seed, data):
    rng = np.random.default_rng(seed)
    delays, levels = np.sort(rng.integers(10, 3000, 5)), rng.integers(-300, 50, 5) / 10
    delay, scale = data.draw(
        st.sampled_from([("delay_ns", 1), ("Delay (µs)", 1e-3), ("tau[us]", 1e-3), ("DelayNs", 1)])
    )
    power = data.draw(st.sampled_from(["power_db", "Gain [dB]", "PowerdBm", "AveragePathGains"]))
    content = data.draw(
        saved_tables([delay, power], list(zip(delays * scale, levels, strict=True)))
    )
    assert_profile(load_channel(write(content)), delays, levels)


@given(data=st.data())
def test_any_way_of_saving_gives_the_same_points(write, data):
    rows = data.draw(st.lists(st.integers(1, 999), min_size=1, max_size=5))
    rows = [(2.5 * place - 5, rate / 1e4) for place, rate in enumerate(rows)]
    x = data.draw(st.sampled_from(["snr_db", "SNR", "Es/N0 (dB)", "SNRdB"]))
    y, scale = data.draw(st.sampled_from([("ber", 1), ("BER (%)", 100), ("Pb", 1)]))
    content = data.draw(saved_tables([x, y], [(a, b * scale) for a, b in rows]))
    assert np.allclose(sets_of(write(content))["t"], rows)


@given(st.text('delay_ns,power_db#%"|;\t\n 0.1-ei(', max_size=60), st.booleans())
def test_any_text_gives_a_result_or_one_line(write, text, headed):
    for read, header in ((load_channel, "delay_ns,power_db\n"), (sets_of, "snr_db,ber\n")):
        try:
            read(write(header * headed + text))
        except ValueError as error:
            assert "t.csv" in str(error) and "\n" not in str(error)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (f"Excess tap delay [ns],Relative power [dB]\n{ROWS}", {}),
        (f"Delay,Power\n(nsec),(dB)\n{ROWS}", {}),
        (f'"Relative delay\n(ns)","Average power\n(dB)"\n{ROWS}', {}),
        (f"# Delay (ns), power (dB)\n{ROWS.replace(',', ' ')}", {}),
        (f"# delay_us,power_db\ndelay_ns,power_db\n{ROWS}", {}),
        (f"delay_ns,power_db\n{ROWS}700,-Inf\n", {}),
        ("PathDelays,AveragePathGains\n0,0\n1.2e-7,-2\n4e-7,-7.5", {}),
        ("Tap #\tDelay [ns]\tPower in [dB]\n1\t0\t0\n2\t120\t–2\n3\t400\t–7.5", {}),
        ("Tap  Excess delay (ns)  Mean power (dB)\n1  0  0\n2  120  -2\n3  400  -7.5", {}),
        ("| delay_ns | power_db |\n|---|---:|\n| 0 | 0 |\n| 120 | -2 |\n| 400 | -7.5 |", {}),
        ("delay_ns,power_db\n0,0  # first, strong\n120,-2\n400,-7.5 % last", {}),
        (",delay_ns,power_db\n0,0,0\n1,120,-2\n2,400,-7.5", {}),
        ("cluster,delay_ns,power_db\n1,0,0\n1,120,-2\n2,400,-7.5", {}),
        ("ToA (ns),Path loss (dB)\n0,80\n120,82\n400,87.5", {}),
        ("Normalized delay,Power in [dB]\n0,0\n1.2,-2\n4,-7.5", {"delay_unit": "100ns"}),
        ("delay_samples,power_db\n0,0\n3,-2\n10,-7.5", {"sample_rate_hz": 25e6}),
        ("delay_ns,0,120,400\npower_db,0,-2,-7.5", {}),
        ("Tap No. Delay (ns) Power (dB)\n1 0 0\n2 120 -2\n3 400 -7.5\nNOTE 1: as 7.7.2", {}),
        ("Delay (ns),EPA (dB),EVA (dB)\n0,0,0\n120,-9,-2\n400,,-7.5", {"select": "EVA (dB)"}),
        (ROWS, {"delay_unit": "ns", "power_unit": "db"}),
        (f"Laufzeit,Pegel\n{ROWS}", {"columns": ["delay_ns", "power_db"]}),
        ("1 0 0\n2 120 -2\n3 400 -7.5", {"columns": ["skip", "delay_ns", "power_db"]}),
        ("delay_ns,power_db\n-50,0\n70,-2\n350,-7.5", {"remove_delay": True}),
        ("model,delay_ns,power_db\nA,0,0\n,9,0\nB,0,0\n,120,-2\n,400,-7.5", {"select": "b"}),
        ("delay_ns,near_power_db,far_power_db\n0,0,0\n120,-9,-2\n400,,-7.5", {"select": "2"}),
    ],
)
def test_headers_of_the_field(write, text, keys):
    assert_profile(load_channel(write(text), **keys))


def test_two_profiles_abreast_as_the_itu_has_them(write):
    path = write(
        "Tap,Channel A,,Channel B,,Doppler\n"
        ",Relative delay (ns),Average power (dB),Relative delay (ns),Average power (dB),spectrum\n"
        "1,0,0,0,0,Classic\n2,50,-3,120,-2,Classic\n3,–,–,400,-7.5,Classic\n"
    )
    assert_profile(load_channel(path, select="Channel A"), [0, 50], [0, -3])
    assert_profile(load_channel(path, select="Channel B"))
    with pytest.raises(ValueError, match=r"Channel A, Channel B.*select="):
        load_channel(path)


def test_profiles_in_other_formats(write, tmp_path):
    rows = [["Delay (ns)", "Power (dB)"], *zip(DELAYS, LEVELS, strict=True)]
    book = workbook(tmp_path / "a.xlsx", notes=[["measured in May"]], office=[["Title"], [], *rows])
    assert_profile(load_channel(book))
    book = workbook(tmp_path / "b.xlsx", hall=rows[:2], office=rows)
    assert_profile(load_channel(book, variable="office"))
    with pytest.raises(ValueError, match=r"hall, office.*variable="):
        load_channel(book)
    records = [{"delay_ns": delay, "power_db": level} for delay, level in rows[1:]]
    assert_profile(load_channel(write(json.dumps({"paths": records}), "a.json")))
    units, path = {"delay_unit": "ns", "power_unit": "db"}, tmp_path / "a.mat"
    for variables in (
        {"pdp": np.array(rows[1:])},
        {"x": np.array(rows[1:]).T},
        {"office": {"delays": DELAYS, "gains": LEVELS}, "fc": 28e9},
    ):
        scipy.io.savemat(path, variables)
        assert_profile(load_channel(path, **units))
        with pytest.raises(ValueError, match="delay_unit=ns"):
            load_channel(path)
    sionnas = write(json.dumps({"los": 1, "delays": DELAYS, "powers": LEVELS}), "b.json")
    assert load_channel(sionnas, **units).line_of_sight


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (ROWS, {}, "delay_unit=ns.*power_unit=db"),
        ("1,0,0\n2,120,-2\n", {}, "columns="),
        (f"delay_ns,gain\n{ROWS}", {}, "power_unit="),
        (f"delay_ns,power_db\n{ROWS}", {"delay_unit": "us"}, "remove delay_unit"),
        (f"delay_ns,power_db\n{ROWS}", {"select": "a"}, "remove select"),
        (f"Normalized delay,power_db\n{ROWS}", {"delay_unit": "ns"}, "delay_unit=100ns"),
        ("run,delay_ns,power_db\n7,0,0\n7,30,-3\n9,0,0\n9,90,-1", {}, "7, 9; choose with select="),
        ("delay_ns,power_db,los\n0,0,1\n30,-3,1\n60,-9,0", {}, "lines 2, 3"),
        ("delay_ns,power_db,spectrum\n0,0,Rice\n30,-3,Classic", {}, "k_factor_db"),
        ("delay_ns,power_db,doppler\n0,0,0.1", {}, "doppler_hz"),
        ("delay_ns,power_db,doppler_hz\n0,0,10", {"speed_kmh": 3}, "remove speed_kmh"),
        ("delay_ns power_db k\n0 0 1\n30 -3", {}, "line 3"),
        ("0,O\n120,-2\n400,-7.5", {"delay_unit": "ns", "power_unit": "db"}, "line 1"),
        ("about 0,0\n120,-2", {"delay_unit": "ns", "power_unit": "db"}, "line 1"),
        ("delay_ns,power_db\n#DIV/0!,0\n120,-2", {}, "line 2"),
        ("delay_ns,power_db\n" + "1,0\n" * 4097, {}, "limit is 4,096"),
        ("delay_ns,power_db\n" + "1,0\n" * 2_000_000, {}, "limit of a table"),
        (b"%PDF-1.7\n\xe2\xe3", {}, "a PDF"),
        (b"\x1f\x8b\x08\0", {}, "a gzip archive"),
        (bytes(range(1, 200)), {}, "binary data"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refusals_name_the_key(write, text, keys, words):
    with pytest.raises(ValueError, match=rf"t\.csv.*{words}"):
        load_channel(write(text), **keys)


def test_workbooks_are_bounded_before_they_are_read(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "far.xlsx")
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as big:
        big.writestr("xl/sheet.xml", bytes(2**26 + 1))
    for name in ("far.xlsx", "big.xlsx"):
        with pytest.raises(ValueError, match="limit"):
            load_channel(tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        "Delay (ns),Power (dB),Fading distribution\n0,0,LOS path\n0,-10,Rayleigh\n90,-20,Rayleigh",
        "delay_ns,power_db,type\n0,-10,NLOS\n90,-20,non-LOS\n0,0,LOS",
        "delay_ns,power_db,is_los\n0,0,true\n0,-10,false\n90,-20,false",
        f"delay_ns,power_db,K-factor (dB)\n0,{10 * np.log10(1.1)},10\n90,-20,-inf",
    ],
)
def test_a_line_of_sight_does_not_fade(write, text):
    channel = load_channel(write(text))
    wanted = DelayProfile([0, 0, 90], [1, 0.1, 0.01], line_of_sight=True)
    drawn = (each(GRID, (3,), torch.Generator().manual_seed(1)) for each in (channel, wanted))
    assert_close(*(each.taps() for each in drawn))
    assert not load_channel(write(text), line_of_sight=False).line_of_sight


def test_each_path_turns_at_its_doppler(write):
    channel = load_channel(write("delay_ns,power_db,Doppler (kHz)\n0,0,2\n800,-3,-9"))
    delays = [0, 800e-9 * GRID.sample_rate_hz]
    wanted = Paths(delays, [0, -3], [2e3, -9e3], doppler_unit="hz")
    drawn = (each(GRID, (3,), torch.Generator().manual_seed(1)) for each in (channel, wanted))
    assert_close(*(each.taps() for each in drawn))
    assert channel.max_doppler_hz(GRID) == 9e3
    tl.check(channel)


def test_a_ray_tracers_list_is_one_response(write):
    step = 1e9 / GRID.sample_rate_hz
    polar = write(f"delay_ns,amplitude_lin,phase_deg\n0,3,0\n{2 * step},4,90")
    assert_close(load_channel(polar, fading="none")(GRID).taps(), [0.6, 0, 0.8j])
    assert "not used: phase_deg" in line_of(polar)
    parts = write(f"delay_ns,re,im\n0,3,0\n{2 * step},0,4")
    assert_close(load_channel(parts)(GRID).taps(), [0.6, 0, 0.8j])


def test_the_line_says_what_was_read_and_what_was_not(write):
    line = line_of(write("delay_us,power,aoa\n0,1,30\n#0.1,1,0\n0.2,1,60"))
    for words in ("delay_us in us", "linear", "2 paths", "spread 100 ns", "commented", "used: aoa"):
        assert words in line


def test_a_common_delay_is_blamed_and_not_the_prefix(write):
    path = write("delay_ns,power_db\n5000,0\n5120,-2\n5400,-7.5")
    with pytest.warns(UserWarning, match=r"delay of 5000 ns.*channel\.remove_delay=true"):
        tl.Link(tl.QAM(), tl.OFDM(), load_channel(path), tl.OneTap())
    assert_profile(load_channel(path, remove_delay=True))


def sets_of(path, spec=None, **keys):
    spec, sets = spec or FigureSpec(), {}
    for row in read_reference(path, [spec], **keys):
        point = row[spec.x_column], row[spec.y_columns[0]]
        sets.setdefault(row["curve"].removesuffix(" (reference)"), []).append(point)
    return sets


A, B = [(0, 0.2), (10, 0.04)], [(0, 0.25)]
AFF3CT = """[metadata]
title=Polar (2048,1723)
# * Simulation parameters: SNR min = 0, BER max = 1
# ---------------------||-------------------------------------------------||----------
#  Signal Noise Ratio  ||   Bit Error Rate (BER) and Frame Error Rate (FER) || Time
#         (SNR)        ||                                                 ||
# ----------|----------||----------|----------|----------||----------
#     Es/N0 |    Eb/N0 ||      FRA |      BER |      FER ||    ET/RT
#      (dB) |     (dB) ||          |          |          || (hhmmss)
# ----------|----------||----------|----------|----------||----------
       0.00 |     1.00 ||      104 | 2.00e-01 | 1.00e+00 || 00h00'00
      10.00 |    11.00 ||      147 | 4.00e-02 | 5.00e-01 || 00h00'01  x
# End of the simulation.
"""


@pytest.mark.parametrize(
    ("text", "sets"),
    [
        ("SNR_dB,OFDM_BER,OTFS_BER\n0,0.2,0.25\n10,0.04,", {"OFDM": A, "OTFS": B}),
        ("SNR,BER,BER (theory)\n0,0.2,0.25\n10,0.04,NaN", {"t": A, "theory": B}),
        ("SNR (dB),OFDM,OTFS\n0,0.2,0.25\n10,0.04,-", {"OFDM": A, "OTFS": B}),
        ("x,OFDM,OTFS\n0,0.2,0.25\n10,0.04,", {"OFDM": A, "OTFS": B}),
        ("snr_db,ber,theory,runs\n0,0.2,0.25,9\n10,0.04,,9", {"t": A, "theory": B}),
        ("of,snr_db,ber\nLi,0,0.2\nLi,10,0.04\nWu,5,0.1", {"Li": A, "Wu": [(5, 0.1)]}),
        ("a,,b,\nX,Y,X,Y\n0,0.2,0,0.25\n10,0.04,,", {"a": A, "b": B}),
        ("a,\nX,Y\n0,0.2\n10,0.04", {"t": A}),
        ("a,,b,\nSNR,BER,SNR,BER\n0,0.2,0,0.25\n10,0.04", {"a": A, "b": B}),
        ("snr_b,ber_b,snr_a,ber_a\n0,0.25,0,0.2\n,,10,0.04", {"a": A, "b": B}),
        ("modulation,snr_db,ber\nQPSK,0,0.2\n,10,0.04\n8PSK,0,0.25", {"QPSK": A, "8PSK": B}),
        ("M,snr_db,ber\n4,0,0.2\n4,10,0.04\n8,0,0.25", {"M=4": A, "M=8": B}),
        ("who,snr_db,ber\nLi,0,0.2\nLi,10,0.04\nWu,0,0.25", {"Li": A, "Wu": B}),
        ("curve,snr_db,ber\n#1,0,0.2\n#1,10,0.04\nb,0,0.25\nb,5,nan", {"#1": A, "b": B}),
        ("curve,snr_db,ber,ber_low,index_ber\na,0,0.2,0.1,0\na,10,0.04,0,0", {"a": A}),
        ("snr_db,ber\n0,20%\n10,4 %", {"t": A}),
        (f"SNR,log10(BER)\n0,{np.log10(0.2)}\n10,{np.log10(0.04)}", {"t": A}),
        ("SNR (linear),Bit error rate\n1,0.2\n10,0.04", {"t": A}),
        ("0, 0.2\n10, 0.04", {"t": A}),
        ("sep=,\nFigure 2,\n0,0.2\n10,0.04", {"t": A}),
        ("snr,ber high speed,ber 95% CI\n0,0.2,0.1\n10,0.04,0", {"high speed": A}),
        ("0; 0,2\n10; 0,04", {"t": A}),
        (AFF3CT, {"t": A}),
    ],
    ids=lambda value: str(value)[:30],
)
def test_sets_of_reference_points(write, text, sets):
    found = sets_of(write(text))
    assert found.keys() == sets.keys()
    assert all(np.allclose(found[name], points) for name, points in sets.items())


def test_points_follow_the_figure(write, tmp_path):
    coded = FigureSpec(x="ebn0_db", y="bler")
    assert sets_of(write(AFF3CT), coded) == {"t": [(1, 1), (11, 0.5)]}
    assert sets_of(write("PAPR0,Pr(PAPR>PAPR0)\n6,0.5"), FigureSpec("papr")) == {"t": [(6, 0.5)]}
    assert sets_of(write("0.2 9 0\n0.04 9 10"), columns=["ber", "skip", "snr_db"]) == {"t": A}
    book = workbook(tmp_path / "a.xlsx", a=[["SNR", "BER"], *A], b=[["SNR", "BER"], *B])
    assert sets_of(book) == {"a": A, "b": B}
    panels = FigureSpec(panels="channel.speed_kmh")
    rows = read_reference(write("channel.speed_kmh,snr_db,ber\n0,5,0.1\n120,5,0.2"), [panels])
    assert [row["channel.speed_kmh"] for row in rows] == [0, 120]
    assert len({row["curve"] for row in rows}) == 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Eb/N0 (dB),BER\n0,0.1", r"over Eb/N0 \(dB\), and the figure is over SNR"),
        ("snr_db,ber\n0,-1.1", r"line 2.*log10\(ber\)"),
        ("snr_db,ber\n0,7.9", r"line 2.*ber \(%\)"),
        ("snr_db,ber\n0,0.l", "line 2"),
        ("snr_db,fer\n0,0.1", "snr_db,ber"),
        ("0,0.1,0.2", "reference_columns="),
    ],
)
def test_unclear_points_name_the_cause(write, text, words):
    with pytest.raises(ValueError, match=rf"t\.csv.*{words}"):
        sets_of(write(text))
