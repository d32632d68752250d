from fractions import Fraction

import pytest
import torch
from support import assert_close, assert_rate, each

import torchlink as tl
from torchlink.coding import Polar, reed_muller_words
from torchlink.interop import LDPC

CODES = {"polar": lambda: Polar(40, 128), "ldpc": lambda: LDPC(64, 128)}


@each(CODES)
def test_code_is_linear_and_corrects_errors(make):
    code = make()
    a, b = torch.randint(2, (2, 3, 5, code.k))
    assert_close(code(a ^ b), (code(a) + code(b)) % 2)
    llr = 4 * code(a) - 2
    llr[..., 7] *= -1
    assert_close(code.decode(llr), a)


@pytest.mark.parametrize(("k", "n"), [(15, 128), (127, 128), (500, 512), (511, 512)])
def test_polar_rows_are_those_of_eq_10_in_exact_arithmetic(k, n):
    values, generator = [Fraction(1, 2)], torch.ones(1, 1)
    while len(values) < n:
        values = [2 * y - y * y for y in values] + [y * y for y in values]
        generator = torch.kron(generator, torch.tensor([[1.0, 0], [1, 1]]))
    rows = generator[sorted(range(n), key=values.__getitem__)[:k]]
    assert torch.equal(Polar(k, n)(torch.eye(k)).unique(dim=0), rows.unique(dim=0))


def test_polar_block_error_rate():
    link = tl.Link(tl.QAM(2), tl.OFDM(), tl.AWGN(), tl.OneTap(), code=Polar(64, 128))
    # Sionna's encoder and decoder give this value; a missed bit reversal gives 0.58.
    assert_rate(link, 2.9e-3, column="bler", ebn0_db=4, precision=0.15, slack=0.05)


def test_reed_muller_weight_distribution():
    assert [len(reed_muller_words(2, 4, weight)) for weight in (2, 4, 6, 8)] == [0, 140, 448, 870]


@pytest.mark.parametrize(("code_index_bits", "bits"), [(False, 2 * (64 + 64)), (True, 2 * 96)])
def test_a_code_on_several_users_with_index_bits(code_index_bits, bits):
    parts = tl.IndexMapper(4, 2, 4), tl.SCFDMA(blocks=4), tl.Rayleigh(2), tl.LMMSE()
    link = tl.Link(*parts, code=Polar(32, 64), code_index_bits=code_index_bits)
    assert link.bits_per_frame == bits
    draw = link.draw(4, 0)
    assert torch.equal(link.decide(draw, 1e-5), draw.bits)
    first_user = draw.bits * torch.from_numpy(link.framing.owner == 0)
    assert link.encode(first_user).view(4, 4, 2, -1)[:, :, 1].sum() == 0
