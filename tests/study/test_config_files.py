"""Ranges and quoted numbers in a config, and the limits of its files."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import refused

from torchlink.study.catalogue import read_yaml
from torchlink.study.instantiate import checked


def yaml_file(folder, text):
    (folder / "a.yaml").write_text(text)
    return folder / "a.yaml"


@given(st.integers(-300, 300), st.integers(-50, 50).filter(bool), st.integers(2, 40))
def test_a_range_reaches_its_end(start, step, count):
    points = [(start + place * step) / 10 for place in range(count)]
    assert checked("snr_db", f"{points[0]}:{step / 10}:{points[-1]}", list[float]) == points


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("1:10", range(1, 11)),
        ("0:2:7  # dB", [0, 2, 4, 6]),
        ("[-5:5:5, 12, 20:21]", [-5, 0, 5, 12, 20, 21]),
        ("&points 1:2:3.0", [1, 3]),
        ("['4', \"1e1\"]", [4, 10]),
    ],
)
def test_yaml_has_no_base_60(text, points, tmp_path):
    config = read_yaml(yaml_file(tmp_path, f"label: µ 1:2\nsnr_db: {text}\n"))
    assert checked("snr_db", config["snr_db"], list[float]) == list(points)
    assert config["label"] == "µ 1:2"


@pytest.mark.parametrize("text", ["0:0:5", "5:1", "0:20:2", "0:1e-9:1"])
def test_unlikely_ranges_are_refused(text):
    with pytest.raises(ValueError, match=f"snr_db={text}"):
        checked("snr_db", text, list[float])


def test_quoted_text_stays_text():
    assert (checked("a", "007", str | None), checked("a", "007", int)) == ("007", 7)


def nested(first, repeated):
    return "\n".join([first, *(repeated(level) for level in range(1, 10))])


@pytest.mark.parametrize(
    "text",
    [
        nested("a0: &a0 [x]", lambda n: f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]"),
        nested("a0: x", lambda n: f"a{n}: " + f"${{a{n - 1}}}" * 9),
        nested("a0: &a0 x", lambda n: f"a{n}: &a{n} [[[[[*a{n - 1}]]]]]"),
        "a: &a [*a]",
        "a: " + "[" * 5000 + "]" * 5000,
        "a: " + "${" * 5000 + "}" * 5000,
        "#" * 2**21,
    ],
    ids=lambda text: text[:12],
)
def test_limits_hold_before_the_work(text, tmp_path):
    with pytest.raises(ValueError, match=r"a\.yaml.*limit"):
        read_yaml(yaml_file(tmp_path, text))


def test_what_hydra_reads_itself_is_checked_first(tmp_path):
    assert "limit" in refused("snr_db=" + "[" * 5000 + "]" * 5000, folder=tmp_path)
    (tmp_path / "experiment").mkdir()
    yaml_file(tmp_path / "experiment", "# @package _global_\nsnr_db: 1:10\n")
    assert "base 60" in refused(f"--config-dir={tmp_path}", "experiment=a", folder=tmp_path)
