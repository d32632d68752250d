"""Seeded links give the counts that release 0.2.0 gave. tests/released_counts.py stores them."""

import json

import pytest
import support
from released_counts import COUNTS, LINKS, measure, write_inputs

RELEASED = json.loads(COUNTS.read_text())
COUNTED = ("ber", "ser", "bler", "errors", "diverged_frames")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_inputs(folder)
    return folder


@pytest.mark.parametrize("name", LINKS)
def test_a_link_keeps_its_counts(name, inputs):
    if "sionna" in name:
        support.sionna()
    row, released = measure(name, inputs), RELEASED[name]
    assert released["bit_errors"] >= 200, "too few errors to show a change"
    if LINKS[name].get("dtype") == "float32":
        # Another processor may round a near tie the other way, so only the total is compared.
        assert abs(row["bit_errors"] - released["bit_errors"]) <= 2
        released = {key: value for key, value in released.items() if not key.endswith(COUNTED)}
    for column, value in released.items():
        tolerance = 1e-3 if column == "nmse_db" else 1e-8
        assert row[column] == pytest.approx(value, abs=tolerance), column
