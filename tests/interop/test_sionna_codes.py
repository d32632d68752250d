"""Sionna's codes in our links, against Sionna's own chain."""

import copy
import functools
import math

import numpy as np
import pytest
import torch
from sionna.phy import channel, fec, mapping, utils
from support import alist_of, assert_close, refused, run, slow

import torchlink as tl
from torchlink.coding import SionnaCode
from torchlink.simulation import simulate_ber
from torchlink.training import decoded_loss


@functools.cache
def parity_checks():
    """Those of a regular LDPC code with k = 50 and n = 100."""
    return fec.utils.load_parity_check_examples(3)[0]


@pytest.fixture
def alist(tmp_path):
    (tmp_path / "h.alist").write_text(alist_of(parity_checks()))
    return tmp_path / "h.alist"


def polar(k, n, channel_type="uplink", list_size=8):
    encoder = fec.polar.Polar5GEncoder(k, n, channel_type)
    return encoder, fec.polar.Polar5GDecoder(encoder, "SCL", list_size)


def convolutional(**options):
    encoder = fec.conv.ConvEncoder(**options)
    return encoder, fec.conv.ViterbiDecoder(encoder=encoder)


def turbo(iterations, **options):
    encoder = fec.turbo.TurboEncoder(constraint_length=4, terminate=True, **options)
    return encoder, fec.turbo.TurboDecoder(encoder, num_iter=iterations)


def ldpc():
    """Sionna's encoder puts the message elsewhere in the same codewords."""
    encoder = fec.linear.LinearEncoder(parity_checks(), is_pcm=True)
    decoder = fec.ldpc.LDPCBPDecoder(parity_checks(), num_iter=20)
    generator = encoder.gm.numpy()
    places = [int((generator == row[:, None]).all(0).argmax()) for row in np.eye(50)]
    return encoder, lambda llr: decoder(llr)[:, places]


# Our keys, Sionna's blocks, and an Eb/N0 at which about every fifth word fails.
CODES = {
    "polar": ({"k": 32, "n": 64}, lambda: polar(32, 64), 2.5),
    "polar_downlink": (
        {"k": 40, "n": 108, "channel_type": "downlink", "list_size": 2},
        lambda: polar(40, 108, "downlink", 2),
        3.5,
    ),
    "convolutional": (
        {"family": "convolutional", "n": 64},
        lambda: convolutional(gen_poly=("1011011", "1111001"), terminate=True),
        1.5,
    ),
    "convolutional_open": (
        {"family": "convolutional", "k": 30, "polynomials": [5, 7, 7], "terminate": False},
        lambda: convolutional(rate=1 / 3, constraint_length=3),
        2,
    ),
    "turbo": ({"family": "turbo", "k": 40, "iterations": 2}, lambda: turbo(2), 1.5),
    "turbo_half": (
        {"family": "turbo", "k": 64, "rate": "1/2", "iterations": 3},
        lambda: turbo(3, rate=0.5),
        1.5,
    ),
    "alist": ({"family": "alist"}, ldpc, 2),
}
QUICK = ("polar", "convolutional", "turbo", "alist")
NAMES = [name if name in QUICK else slow(name) for name in CODES if name != "alist"]


def code_of(name, alist):
    keys = CODES[name][0]
    return SionnaCode(**keys, path=alist if name == "alist" else None)


def link_of(code, detector=None, **options):
    waveform = tl.OFDM(code.n, 0, 2)
    return tl.Link(tl.QAM(4), waveform, tl.AWGN(), detector or tl.OneTap(), code=code, **options)


@pytest.mark.parametrize("name", NAMES)
def test_words_and_decisions_are_sionnas(name, alist):
    _, blocks, ebn0_db = CODES[name]
    encoder, decoder = blocks()
    link = link_of(code_of(name, alist))
    draw = link.draw(16, 0)
    messages = draw.bits.view(-1, link.framing.code.k)
    assert torch.equal(link.encode(draw.bits).view(len(messages), -1), encoder(messages))
    noise_var = link.noise_var(ebn0_db=ebn0_db)
    theirs = decoder(link.llr(draw, noise_var).view(len(messages), -1))
    assert torch.equal(link.decide(draw, noise_var).view(theirs.shape), theirs)
    assert 0 < (theirs != messages).any(1).float().mean() < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("name", CODES)
def test_the_bler_is_that_of_sionnas_own_chain(name, alist):
    _, blocks, ebn0_db = CODES[name]
    encoder, decoder = blocks()
    code = code_of(name, alist)
    [row] = simulate_ber(link_of(code), ebn0_db=[ebn0_db], precision=0, max_frames=1024)
    bits = torch.randint(2, (2048, 2, code.k)).float()
    noise_var = utils.ebnodb2no(ebn0_db, 2, code.k / code.n)
    received = channel.AWGN()(mapping.Mapper("qam", 2)(encoder(bits).flatten(1)), noise_var)
    llr = mapping.Demapper("app", "qam", 2)(received, noise_var).view(-1, code.n)
    theirs = float((decoder(llr) != bits.flatten(0, 1)).any(1).float().mean())
    assert abs(row["bler"] - theirs) < 4 * math.sqrt(2 * theirs * (1 - theirs) / 4096)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*breaks the rule")
@pytest.mark.parametrize("name", QUICK)
def test_a_code_keeps_the_contract_and_takes_any_llr(name, alist):
    code = code_of(name, alist)
    tl.check(code)
    bits = torch.randint(2, (3, code.k)).float()
    with torch.inference_mode():
        assert torch.equal(copy.deepcopy(code).decode(1e12 * (2 * code(bits) - 1)), bits)
    assert code.decode(torch.zeros(0, code.n)).shape == (0, code.k)
    link = link_of(code)
    assert link.decide(link.draw(1, 0), math.nan * torch.ones(1)).isnan().all()


@pytest.mark.parametrize("name", [slow("convolutional"), slow("turbo"), "alist"])
def test_a_gradient_passes_the_decoder(name, alist):
    link = link_of(code_of(name, alist))
    link.decide(link.draw(1, 0), 0.1)
    for level in (0.7, 1e-6):
        noise_var = torch.tensor(level, requires_grad=True)
        [slope] = torch.autograd.grad(decoded_loss(link, link.draw(8, 0), noise_var), noise_var)
        assert slope > 0 if level > 0.1 else slope.isfinite()


def test_bits_that_are_left_over_repeat_the_first_ones():
    code = SionnaCode("convolutional", n=32, rate="1/3", constraint_length=3)
    exact = SionnaCode("convolutional", k=8, rate=1 / 3, constraint_length=3)
    assert (code.k, code.n, exact.n) == (8, 32, 30)
    words = code(torch.eye(8))
    assert torch.equal(words, exact(torch.eye(8))[:, [*range(30), 0, 1]])
    llr = torch.randn(4, 32)
    folded = llr[:, :30].index_add(1, torch.arange(2), llr[:, 30:])
    assert_close(code.message_llr(llr), exact.message_llr(folded))


@pytest.mark.slow
def test_dependent_checks_and_turbo_passes(tmp_path):
    checks = parity_checks()
    with_sum = np.vstack([checks, (checks[:1] + checks[5]) % 2])
    (tmp_path / "h.alist").write_text(alist_of(with_sum))
    code = SionnaCode("alist", path=tmp_path / "h.alist")
    assert (code.k, code.n) == (50, 100)
    link = tl.Link(tl.QAM(), tl.DFTSOFDM(100, 8, 1), tl.Rayleigh(8), tl.LMMSE(), code=code)
    draw = link.draw(48, 0)
    assert not (code(draw.bits.view(-1, 50)).numpy() @ checks.T % 2).any()
    llr = link.framing.words(link.llr(draw, 0.4))
    refined = code.refine(llr)
    assert torch.equal(refined.bits, code.decode(llr))
    words = (refined.extrinsic + llr.clamp(-20, 20) > 0).double().numpy()
    assert np.array_equal(words, fec.ldpc.LDPCBPDecoder(with_sum)(llr))
    assert np.array_equal(refined.done, ~(words @ checks.T % 2).any(-1))
    once, passes = (
        (link.with_parts(turbo=count, interleave=False).decide(draw, 0.4) != draw.bits).sum()
        for count in (0, 3)
    )
    assert passes < 0.8 * once


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"k": 8}, "n=16 is out of range"),
        ({"k": 60, "n": 64}, "CRC of 11 bits"),
        ({"k": 20, "n": 1024}, "mother code"),
        ({"list_size": 6}, "power of two"),
        ({"path": "h.alist"}, "family=alist"),
        ({"family": "alist"}, r"code\.path"),
        ({"family": "turbo", "k": 64, "n": 128}, "204 bits"),
        ({"family": "turbo", "rate": "2/3"}, "1/2 and 1/3"),
        ({"family": "turbo", "polynomials": [7, 15]}, "feedback"),
        ({"family": "convolutional", "polynomials": [91, 121]}, "octal"),
        ({"family": "convolutional", "n": 12}, "n=12 is out of range"),
    ],
)
def test_bad_keys_are_named(keys, words):
    with pytest.raises(ValueError, match=words):
        SionnaCode(**keys)


def test_a_list_decoder_has_no_gradient_and_no_iterations():
    with pytest.warns(UserWarning, match=r"code\.iterations has no effect"):
        link = link_of(SionnaCode(k=20, n=32, list_size=1, iterations=3))
    with pytest.raises(ValueError, match="no gradient"):
        decoded_loss(link, link.draw(1, 0), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        "code.list_size=4",
        "code.family=convolutional code.polynomials=[133,171] dtype=float64",
        "code.family=turbo code.rate=1/2 code.n=256 threads=2",
    ],
)
def test_the_command_line(tmp_path, keys):
    common = "code=sionna channel=awgn ebn0_db=[0,6] stop.max_frames=8"
    rows = run(common, *keys.split(), folder=tmp_path)
    assert float(rows[0]["bler"]) > 0.3 and float(rows[1]["bler"]) == 0
    assert "code.n" in refused("code=sionna code.n=100", folder=tmp_path / "other")
