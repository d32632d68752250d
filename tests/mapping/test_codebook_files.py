"""Constellations as they are published: with labels, in real coordinates, in either orientation."""

import itertools
import json
import re

import numpy as np
import pytest
import scipy.io
from scipy.stats import norm
from support import assert_close, assert_rate, counts, refused, run

import torchlink as tl
from torchlink.mapping import make_codebook

pytestmark = pytest.mark.filterwarnings("error")

LEVELS = [-3, -1, 1, 3]
GRAY = [0, 1, 3, 2]
POINTS = np.array(list(itertools.product(LEVELS, LEVELS)), float)
LABELS = np.array([4 * high + low for high, low in itertools.product(GRAY, GRAY)])
BITS = LABELS[:, None] >> np.arange(4)[::-1] & 1
STRINGS = [f"{label:04b}" for label in LABELS]
SYMBOLS = POINTS @ [1, 1j] / 10**0.5
FOUR_D = np.array(list(itertools.product(LEVELS, [-1, 1], LEVELS, [-1, 1])), float)


def saved(folder, **variables):
    scipy.io.savemat(folder / "a.mat", variables)
    return folder / "a.mat"


def assert_labelled(mapper):
    assert_close(mapper.codebook()[LABELS, 0], SYMBOLS)


def test_labelled_16qam_has_the_error_rate_of_gray_mapping(tmp_path):
    mapper = make_codebook(saved(tmp_path, X=POINTS, L=BITS), n=1, variable="X")
    distance = (10**1.6 / 5) ** 0.5
    exact = (3 * norm.sf(distance) + 2 * norm.sf(3 * distance) - norm.sf(5 * distance)) / 4
    assert exact == pytest.approx(1.79e-3, rel=0.01)
    link = tl.Link(mapper, tl.OFDM(), tl.AWGN(), tl.OneTap())
    assert_rate(link, exact, snr_db=16, precision=0.05)


@pytest.mark.parametrize(
    "variables",
    [
        {"L": LABELS},
        {"labels": LABELS[:, None] + 1.0},
        {"anything": BITS},
        {"B": BITS.T.astype(bool)},
        {"gray": STRINGS},
        {"L": LABELS, "bits": BITS, "index": np.arange(16)},
    ],
    ids=lambda variables: "+".join(variables),
)
def test_labels_in_any_form(tmp_path, variables):
    path = saved(tmp_path, X=POINTS, **variables)
    assert_labelled(make_codebook(path, n=1))
    assert_labelled(make_codebook(path, n=1, variable="X", labels=next(iter(variables))))
    assert_close(make_codebook(path, n=1, labels="none").codebook()[:, 0], SYMBOLS)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("label,re,im", "{label},{x},{y}"),
        ("index,I,Q,bits", "{place},{x},{y},{string}"),
        ("b3,b2,b1,b0,x,y", "{bits},{x},{y}"),
        ("", "{string} {x} {y}"),
        ("", "{x},{y},{bits}"),
        ("point,Label", "{x}{y:+}i,{label}"),
    ],
)
def test_labels_in_the_columns_of_a_table(tmp_path, header, row):
    lines = [
        row.format(place=place, x=x, y=y, label=label + 1, string=text, bits=",".join(text))
        for place, ((x, y), label, text) in enumerate(zip(POINTS, LABELS, STRINGS, strict=True))
    ]
    (tmp_path / "a.csv").write_text("\n".join([header, *lines]))
    assert_labelled(make_codebook(tmp_path / "a.csv", n=1))
    assert_close(make_codebook(tmp_path / "a.csv", n=1, labels="none").codebook()[:, 0], SYMBOLS)


def test_labels_in_json_records_and_in_structs(tmp_path):
    records = [{"bits": s, "re": x, "im": y} for s, (x, y) in zip(STRINGS, POINTS, strict=True)]
    (tmp_path / "a.json").write_text(json.dumps(records))
    assert_labelled(make_codebook(tmp_path / "a.json"))
    path = saved(tmp_path, a={"X": SYMBOLS, "L": LABELS}, b={"X": SYMBOLS, "L": LABELS[::-1]})
    assert_labelled(make_codebook(path, variable="a"))


@pytest.mark.parametrize("variables", [{"perm": LABELS}, {"L1": LABELS, "L2": LABELS[::-1]}])
def test_unclear_labels_must_be_named(tmp_path, variables):
    path = saved(tmp_path, X=SYMBOLS, **variables)
    with pytest.raises(ValueError, match="labels=none") as refusal:
        make_codebook(path)
    assert_labelled(make_codebook(path, labels=re.search("labels='(.*?)'", str(refusal.value))[1]))


def test_a_run_from_before_labels_goes_on_without_them(tmp_path):
    path = f"mapper.path={saved(tmp_path, X=SYMBOLS, L=BITS)}"
    link = "mapper=codebook mapper.variable=X channel=awgn waveform.blocks=1 budget=smoke"
    unlabelled = run(link, path, "mapper.labels=none snr_db=[5,10]", folder=tmp_path / "a")
    stored = json.loads((tmp_path / "a" / "counts.json").read_text())
    for record in stored["records"].values():
        del record["identity"]["mapper.labels"]
        record["points"].popitem()
    (tmp_path / "a" / "counts.json").write_text(json.dumps(stored))
    assert counts(run(link, path, "snr_db=[5,10]", folder=tmp_path / "a")) == counts(unlabelled)
    assert "mapper.labels=none" in refused(link, path, "mapper.labels=L", folder=tmp_path / "a")


@pytest.mark.parametrize("header", ["", "I,Q\n", "a,b\n"])
def test_a_coordinate_that_counts_is_no_label(tmp_path, header):
    (tmp_path / "a.csv").write_text(f"{header}1,0\n0,1\n2,2\n3,-1")
    points = np.array([1, 1j, 2 + 2j, 3 - 1j]) / 5**0.5
    assert_close(make_codebook(tmp_path / "a.csv", n=1).codebook()[:, 0], points)


def test_faulty_labels_are_refused(tmp_path):
    path = saved(tmp_path, X=SYMBOLS, L=LABELS.clip(1))
    with pytest.raises(ValueError, match=r"L does not hold 16 labels.*labels=none"):
        make_codebook(path, variable="X")
    with pytest.raises(ValueError, match="no single array M"):
        make_codebook(path, variable="X", labels="M")


@pytest.mark.parametrize(
    ("array", "symbols"),
    [
        (FOUR_D.T, FOUR_D.view(complex)),
        (FOUR_D.view(complex).T, FOUR_D.view(complex)),
        (POINTS.T, POINTS.view(complex)),
        (np.hstack([FOUR_D, FOUR_D[:, :2]]).T, np.hstack([FOUR_D, FOUR_D[:, :2]]).view(complex)),
    ],
    ids=["4-D", "complex", "2-D", "6-D"],
)
def test_points_in_columns_are_asked_for_their_length(tmp_path, array, symbols):
    path = saved(tmp_path, C=array)
    with pytest.raises(ValueError, match="several ways") as refusal:
        make_codebook(path)
    n, bits = map(int, re.search(r"set n=(\d+) bits=(\d+)", str(refusal.value)).groups())
    wanted = symbols / np.mean(abs(symbols) ** 2) ** 0.5
    assert_close(make_codebook(path, n, bits).codebook(), wanted)
    assert_close(make_codebook(path, n).codebook(), wanted)


def test_real_points_in_rows_are_not_sent_on_one_axis_in_silence(tmp_path):
    path = saved(tmp_path, C=FOUR_D)
    with pytest.warns(UserWarning, match="n=2 bits=6 for 64 codewords of 2 complex symbols"):
        assert make_codebook(path).group_size == 4
    assert_close(make_codebook(path, n=2).codebook(), FOUR_D.view(complex) / 6**0.5)
    assert_close(make_codebook(path, n=4).codebook(), FOUR_D / 3**0.5)
