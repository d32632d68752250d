"""The bit interleaver of TS 38.212, as a link applies it."""

import warnings

import pytest
import torch
from support import cli, each, sionna

import torchlink as tl
from torchlink.coding import LDPC
from torchlink.link.audit import check_measurable
from torchlink.waveforms import ScatteredPilots


def link_of(mapper, code, waveform=None, detector=None, **options):
    waveform = waveform or tl.OFDM(24, 0, 4)
    return tl.Link(mapper, waveform, tl.AWGN(), detector or tl.LMMSE(), code=code, **options)


def interleaved(words, width):
    """f[i + j·Q] = e[i·E/Q + j], as the standard writes it."""
    columns = words.shape[-1] // width
    return words[..., [i * columns + j for j in range(columns) for i in range(width)]]


def test_one_code_gives_sionnas_words_on_links_of_every_order():
    code = LDPC(48, 96, bit_interleaver=True)
    links = {width: link_of(tl.QAM(2**width), code) for width in (1, 2, 4, 6, 8)}
    for width, link in links.items():
        encoder = sionna().fec.ldpc.LDPC5GEncoder(48, 96, num_bits_per_symbol=width)
        bits = link.random_bits(3)
        assert torch.equal(link.encode(bits), encoder(bits.view(3, -1, 48)).flatten(1))


def with_pilots(code):
    waveform = tl.OFDM(32, 0, 4)
    return link_of(tl.QAM(16), code, waveform, pilots=ScatteredPilots(waveform, 4))


@each(
    {
        "antennas": lambda code: link_of(tl.QAM(16), code, tx_antennas=2, rx_antennas=2),
        "users": lambda code: link_of(tl.QAM(16), code, tl.SCFDMA(48, 0, 2, users=2)),
        "pilots": with_pilots,
        "interleave": lambda code: link_of(tl.QAM(16), code, interleave=True),
        "turbo": lambda code: link_of(tl.QAM(16), code, detector=tl.EP(2), turbo=2),
        "index_modulation": lambda code: link_of(tl.IndexMapper(4, 2, 16), code),
    }
)
def test_each_symbol_carries_one_column_of_the_interleaver_and_the_link_decodes(make):
    code = LDPC(48, 96, bit_interleaver=True)
    link = make(code)
    draw = link.draw(24, 0)
    plain = len(link.framing.plain)
    columns = interleaved(code(draw.bits[:, plain:].view(24, -1, 48)), 4)
    groups = link.encode(draw.bits).view(24, -1, link.mapper.bits_per_group)
    sent = groups[..., link.mapper.index_bits :]
    # Over all frames, the bits of a symbol identify it wherever it has been put.
    expected, found = (
        sorted(bits.reshape(24, -1, 4).transpose(0, 1).tolist()) for bits in (columns, sent)
    )
    assert found == expected
    assert torch.equal(link.decide(draw, 0.003), draw.bits)


def test_it_gives_the_block_error_rate_of_5g():
    rates = {}
    for is_on in (True, False):
        code = LDPC(1008, 2016, 10, schedule="layered", bit_interleaver=is_on)
        link = link_of(tl.QAM(256), code, tl.OFDM(63, 0, 4))
        draw = link.draw(256, 0)
        rates[is_on] = (link.decide(draw, 10**-1.5) != draw.bits).any(-1).float().mean()
    assert rates[True] < 0.02 + 4 * (0.02 / 256) ** 0.5
    assert rates[False] > 0.29 - 4 * (0.29 / 256) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("order", "carriers", "snr_db"), [(256, 252, 15), (64, 336, 11)])
def test_the_default_decoder_stays_under_three_block_errors_in_a_hundred(order, carriers, snr_db):
    code = LDPC(1008, 2016, bit_interleaver=True)
    link = link_of(tl.QAM(order), code, tl.OFDM(carriers, 0, 1), tl.OneTap())
    draws = (link.draw(500, index) for index in range(16))
    noise_var = 10 ** (-snr_db / 10)
    wrong = torch.cat([(link.decide(draw, noise_var) != draw.bits).any(-1) for draw in draws])
    assert wrong.float().mean() < 0.03


@pytest.mark.parametrize(
    ("order", "choice", "count"), [(16, None, 1), (16, False, 0), (16, True, 0), (4, None, 0)]
)
def test_only_leaving_it_unset_from_16qam_up_warns(order, choice, count):
    link = link_of(tl.QAM(order), LDPC(48, 96, bit_interleaver=choice))
    with warnings.catch_warnings(record=True, action="always") as caught:
        check_measurable(link)
    assert sum("bit interleaver" in str(each.message) for each in caught) == count


def test_a_folder_goes_on_when_the_warning_is_silenced_but_not_with_the_interleaver(tmp_path):
    command = "code=ldpc code.k=64 code.n=128 mapper.order=16 channel=awgn waveform.blocks=1"
    command += " snr_db=[8] budget=smoke"
    with pytest.warns(UserWarning, match="bit interleaver"):
        assert cli(command, folder=tmp_path).status == 0
    assert cli(command, "code.bit_interleaver=false", folder=tmp_path).status == 0
    assert cli(command, "code.bit_interleaver=true", folder=tmp_path).status == 2


def test_words_that_fill_no_whole_symbols_are_refused():
    with pytest.raises(ValueError, match="n=64 is no multiple of a symbol's 6 bits"):
        link_of(tl.QAM(64), LDPC(32, 64, bit_interleaver=True))
    with pytest.raises(ValueError, match="use code_index_bits=false"):
        link_of(tl.IndexMapper(4, 2, 16), LDPC(24, 48, bit_interleaver=True), code_index_bits=True)
