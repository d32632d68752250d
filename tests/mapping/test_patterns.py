import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close, noise

import torchlink as tl
from torchlink.mapping.patterns import PatternTable, RankedPatterns, make_patterns


def listing(*arguments):
    patterns = make_patterns(*arguments)
    return [tuple(row) for row in patterns(torch.arange(2**patterns.bits)).tolist()]


@given(st.integers(1, 9), st.data())
def test_orders_equal_itertools(n, data):
    k = data.draw(st.integers(1, n))
    combinations = list(itertools.combinations(range(n), k))
    count = 1 << len(combinations).bit_length() - 1
    assert listing(n, k, "lexicographic", False) == combinations[:count]
    assert listing(n, k, "combinadic", False) == sorted(combinations, key=lambda c: c[::-1])[:count]


def test_off_mapping_is_table_1_of_the_wavelet_paper():
    assert listing(5, 2, "lexicographic", True)[::7] == [(2, 3, 4), (0, 1, 4)]


def test_reed_muller_patterns_carry_7_bits_at_distance_4():
    masks = make_patterns(16, 4, "reed_muller", False).masks
    assert masks.shape == (128, 16)
    assert torch.pdist(masks, p=1).min() == 4


@settings(max_examples=80)
@given(st.integers(2, 11), st.booleans(), st.booleans(), st.data())
def test_recursions_equal_the_table(n, complement, mirror, data):
    ranked = RankedPatterns(n, data.draw(st.integers(1, n - 1)), complement, mirror)
    table = PatternTable(ranked.masks(torch.arange(2**ranked.bits))).double()
    scores = 3 * torch.randn(20, n, dtype=torch.float64)
    for method in ("best", "marginals"):
        for ours, listed in zip(
            getattr(ranked, method)(scores), getattr(table, method)(scores), strict=True
        ):
            assert_close(ours, listed, 1e-9)


@pytest.mark.parametrize(("n", "k", "order", "bits"), [(16, 12, 64, 82), (64, 32, 4, 124)])
@pytest.mark.parametrize("patterns", ["combinadic", "lexicographic"])
def test_large_groups_map_and_detect(n, k, order, bits, patterns):
    mapper = tl.IndexMapper(n, k, order, patterns=patterns)
    sent = torch.randint(2, (64, bits))
    sent[0], sent[1] = 0, 1
    symbols = mapper(sent)
    assert ((symbols != 0).sum(-1) == k).all()
    received = symbols + 0.02 * noise(64, n)
    assert_close(mapper.decide(received, 4e-4), sent)
    assert_close(mapper.posterior(received, 4e-4)[0], symbols, 1e-2)
