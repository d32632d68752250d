"""Tables of codewords, and noisy CSI."""

import itertools

import numpy as np
import pytest
import scipy.io
import torch
from fake_cuda import fake_cuda
from support import assert_close, assert_mean, noise, run

import torchlink as tl
from torchlink.mapping import CodebookMapper, make_codebook, union_bound
from torchlink.receivers import NoisyCSI

pytestmark = pytest.mark.filterwarnings("error:.*breaks the rule")


def dual_mode():
    """Two carriers, and one bit for which of them has the inner QPSK and which the outer."""
    inner, outer = tl.QAM().codebook()[:, 0], 2 * tl.PSK(4).codebook()[:, 0]
    modes = (inner, outer), (outer, inner)
    return torch.tensor([word for mode in modes for word in itertools.product(*mode)])


@pytest.mark.parametrize("trainable", [False, True])
def test_contract(trainable):
    mapper = CodebookMapper(dual_mode(), index_bits=1, trainable=trainable)
    tl.check(mapper)
    link = tl.Link(mapper, tl.WHTDM(8, 4, 2), tl.Rayleigh(3), tl.LMMSE())
    assert link.framing.is_index.mean() == 0.2
    with fake_cuda(link):
        assert link(link.random_bits(2), 0.1).is_cuda


def test_the_table_of_an_index_mapper_acts_like_it():
    own = tl.IndexMapper(4, 2, 4)
    table, estimate, variance = (
        CodebookMapper(3 * own.codebook()),
        noise(50, 8),
        torch.rand(8) + 0.1,
    )
    assert torch.equal(table.decide(estimate, variance), own.decide(estimate, variance))
    assert_close(table.llr(estimate, variance), own.llr(estimate, variance), 1e-3)
    assert_close(table.posterior_mean(estimate, variance), own.posterior_mean(estimate, variance))


def test_files_in_either_orientation(tmp_path):
    words = dual_mode()
    np.save(tmp_path / "rows.npy", words.numpy())
    scipy.io.savemat(tmp_path / "columns.mat", {"book": words.T.numpy(), "other": np.eye(2)})
    expected = words / words.abs().square().mean().sqrt()
    assert_close(make_codebook(tmp_path / "rows.npy").codebook(), expected)
    assert_close(make_codebook(tmp_path / "columns.mat", n=2, variable="book").codebook(), expected)
    with pytest.raises(ValueError, match=r"is not \(2\^bits, n\)"):
        make_codebook(tmp_path / "rows.npy", n=3)
    path = f"mapper.path={tmp_path / 'rows.npy'}"
    [row] = run("mapper=codebook mapper.index_bits=1 budget=smoke snr_db=5", path, folder=tmp_path)
    assert float(row["spectral_efficiency"]) == 2.5 and float(row["index_ber"]) > 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (torch.eye(3), "must be a power of two"),
        (torch.ones(4, 2), "3 codewords repeat"),
        (torch.ones(4), r"give \[rows, n\]"),
        (torch.eye(2) / 0, "NaN or Inf"),
    ],
)
def test_bad_tables_are_refused(words, message):
    with pytest.raises(ValueError, match=message):
        CodebookMapper(words)


def test_training_finds_a_table_as_good_as_qpsk():
    mapper = make_codebook(n=2, bits=4, trainable=True)
    optimiser = torch.optim.Adam(mapper.parameters(), 0.05)
    for _ in range(200):
        optimiser.zero_grad()
        union_bound(mapper, 0.05).log().backward()
        optimiser.step()
    assert_close(mapper.codebook().abs().square().mean(), 1.0)
    assert union_bound(mapper, 0.05) < 1.5 * union_bound(tl.QAM(), 0.05)


@pytest.mark.parametrize(("error_var", "share"), [(0.2, 0.2), ("mmse", 1 / 3), (0, 0)])
@pytest.mark.parametrize("channel", [tl.AWGN(), tl.Paths(max_doppler=0.3)], ids=["awgn", "paths"])
def test_the_error_of_noisy_csi_is_orthogonal_to_the_estimate(channel, error_var, share):
    waveform = tl.SCFDMA(8, 3, 2)
    csi = NoisyCSI(waveform, channel, error_var)
    link = tl.Link(tl.QAM(), waveform, channel, tl.LMMSE(), csi=csi)
    draw = link.draw(2000, 0)
    seen = link.observe(draw, 0.5)
    estimate = seen.operator.channel.terms
    error = draw.channel.terms - estimate
    assert_mean(error.abs().square().sum(2).mean((1, 2, 3)), share, 1e-6)
    assert_mean((error * estimate.conj()).sum(2).mean((1, 2, 3)), 0, 1e-6)
    assert_close(seen.noise_var, 0.5 + share)
    assert torch.equal(link.observe(draw, 0.5).operator.channel.terms, estimate)


def test_noisy_csi_keeps_its_contract():
    waveform, channel = tl.OFDM(8, 3, 2), tl.Rayleigh(3)
    tl.check(tl.Link(tl.QAM(), waveform, channel, tl.OneTap(), csi=NoisyCSI(waveform, channel)))
    with pytest.raises(ValueError, match="use 0 to below 1, or mmse"):
        NoisyCSI(waveform, channel, 1.0)
