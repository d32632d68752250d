"""Parity-check matrices: the alist reader, and their generator."""

import itertools
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import alist_of, refused

from torchlink.coding import SionnaCode
from torchlink.coding.generator import systematic_generator
from torchlink.io.parity_checks import read_alist

HAMMING = np.array([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]], bool)
TEXT = alist_of(HAMMING)


@given(arrays(bool, st.tuples(st.integers(1, 6), st.integers(1, 10))))
def test_the_generator_spans_exactly_the_words_that_pass_the_checks(checks):
    generator, places = systematic_generator(checks)
    words = np.array(list(itertools.product((0, 1), repeat=checks.shape[1])))
    assert 2 ** len(generator) == np.sum(~(words @ checks.T % 2).any(1))
    assert not (generator.astype(int) @ checks.T % 2).any()
    assert np.array_equal(generator[:, places], np.eye(len(generator)))


def test_a_systematic_code_keeps_its_message_in_front():
    assert systematic_generator(HAMMING)[1].tolist() == [0, 1, 2, 3]


FORMS = {
    "plain": TEXT.encode(),
    "unpadded": TEXT.replace(" 0", "").encode(),
    "columns_alone": "\n".join(TEXT.splitlines()[:11]).encode(),
    "rows_first": alist_of(HAMMING.T).encode(),
    "windows": TEXT.replace(" ", "\t").replace("\n", " \r\n\r\n").encode("utf-16"),
    "comments": f"Hamming 7 4\n# by hand\n{TEXT} % the end".encode(),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_each_form_gives_the_matrix(tmp_path, content):
    (tmp_path / "h.alist").write_bytes(content)
    assert np.array_equal(read_alist(tmp_path / "h.alist"), HAMMING)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no alist file"),
        ("1 0 1\n0 1 1\n" * 3, "no alist file"),
        (TEXT.replace("7 3", "7 3 64", 1), "binary code"),
        (TEXT.replace("7 3", "64800 32400", 1), "1 to 10,000"),
        (TEXT[:-9], "cut short"),
        (TEXT.replace("4 4 4", "4 4 5"), "must be equal"),
        (TEXT.replace("2 3 4 7", "2 3 4 6"), "row 3 differs"),
        (TEXT.replace("2 3 4 7", "2 3 4 8"), "position 8"),
        (TEXT.replace("2 3 4 7", "2 3 4 4"), "twice"),
        (TEXT.replace("2 3 4 7", "2 3 4 -1"), "line 14 holds -1"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, text, words):
    (tmp_path / "h.alist").write_text(text)
    with pytest.raises(ValueError, match=rf"h\.alist.*{words}"):
        read_alist(tmp_path / "h.alist")


def test_without_sionna_the_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    with pytest.raises(ValueError, match=r"torchlink\[sionna\]"):
        SionnaCode()
    assert "torchlink[sionna]" in refused("code=sionna", folder=tmp_path)
