"""The waveform contract, and each waveform's definition."""

import numpy as np
import pytest
import pywt
import scipy.linalg
import torch
from support import NOT_UNITARY, WAVEFORMS, assert_close, each, noise

import torchlink as tl
from torchlink.waveforms import Waveform


def symbols_for(waveform, *batch, dtype=torch.cfloat):
    return noise(*batch, waveform.blocks, waveform.symbols, dtype=dtype)


@each(WAVEFORMS)
@pytest.mark.parametrize("batch", [(), (3,), (2, 600)])
def test_is_unitary_with_any_batch(make, batch):
    waveform = make()
    x = symbols_for(waveform, *batch)
    samples = waveform.modulate(x)
    assert_close(samples.norm(dim=(-2, -1)), x.norm(dim=(-2, -1)))
    assert_close(waveform.demodulate(samples), x)
    assert_close(waveform.to_bins(x), torch.fft.fft(samples, norm="ortho"))
    assert_close(waveform.from_bins(waveform.to_bins(x)), x)
    waveform.check()


@each(WAVEFORMS | NOT_UNITARY)
def test_prefix_is_cyclic(make):
    waveform = make()
    x = symbols_for(waveform, 2)
    stream = waveform(x)
    blocks = stream.view(2, waveform.blocks, -1)
    assert_close(blocks[..., : waveform.cp], blocks[..., -waveform.cp :])
    assert_close(waveform.grid.remove_prefix(stream), waveform.modulate(x))


@each(WAVEFORMS | NOT_UNITARY)
def test_gradient(make):
    waveform = make().double()
    x = symbols_for(waveform, dtype=torch.cdouble).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: waveform.from_bins(waveform.to_bins(x) ** 2), x, fast_mode=True
    )


@each(WAVEFORMS | NOT_UNITARY)
def test_averages_weigh_by_each_symbols_spectrum(make):
    waveform = make()
    shape = waveform.blocks, waveform.symbols
    units = torch.eye(shape[0] * shape[1], dtype=torch.cfloat).unflatten(-1, shape)
    power = waveform.to_bins(units).abs().square()
    per_bin, per_symbol = torch.rand(power.shape[1:]), torch.rand(shape)
    assert_close((power * per_bin).sum((1, 2)).view(shape), waveform.symbol_average(per_bin))
    assert_close(torch.tensordot(per_symbol.flatten(), power, 1), waveform.bin_average(per_symbol))


IDFT = np.conj(scipy.linalg.dft(8, "sqrtn"))
HADAMARD = scipy.linalg.hadamard(8) / 8**0.5
WALSH = HADAMARD[np.argsort((np.diff(np.sign(HADAMARD)) != 0).sum(1))]
INDEX = np.arange(8)
DAFT = np.exp(2j * np.pi * (3 / 16 * INDEX[:, None] ** 2 + 0.01 * INDEX**2)) * IDFT


@pytest.mark.parametrize(
    ("waveform", "expected"),
    [
        (tl.OFDM(8, 0, 8), np.kron(np.eye(8), IDFT)),
        (tl.WHTDM(8, 0, 8), np.kron(np.eye(8), WALSH)),
        (tl.OTFS(8, 0, 8), np.kron(IDFT, np.eye(8))),
        (tl.OTSM(8, 0, 8), np.kron(WALSH, np.eye(8))),
        (tl.AFDM(8, 0, 8, c2=0.01), np.kron(np.eye(8), DAFT)),
        (tl.WHTOFDM(8, 0, 8), np.kron(np.eye(8), HADAMARD @ IDFT)),
        (tl.WHTOFDM(8, 0, 8, wht="before"), np.kron(np.eye(8), IDFT @ HADAMARD)),
    ],
    ids=str,
)
def test_matrix(waveform, expected):
    assert_close(waveform(torch.eye(64, dtype=torch.cfloat).view(64, 8, 8)).T, expected)


def test_the_prefix_of_afdm_is_chirp_periodic():
    size, cp, c1 = 16, 5, 5 / 32
    stream = tl.AFDM(size, cp, 1, alpha=2)(noise(1, size))
    n = torch.arange(-cp, 0)
    assert_close(
        stream[:cp], stream[-cp:] * torch.exp(-2j * torch.pi * c1 * (size**2 + 2 * size * n))
    )


def test_ifdm_permutes_the_samples_of_ofdm():
    x = noise(1, 64)
    ours, ofdm = tl.IFDM().modulate(x).real, tl.OFDM().modulate(x).real
    assert_close(ours.sort().values, ofdm.sort().values)
    assert (ours != ofdm).float().mean() > 0.8


def test_guard_carriers_are_at_the_band_edges():
    bins = torch.fft.fftshift(tl.OFDM(8, guard=3).to_bins(torch.arange(1.0, 6)))
    assert bins.tolist() == [0, 0, 1, 2, 3, 4, 5, 0]


def test_wavelet_sc_fdma_follows_eqs_1_to_3():
    x, carriers = noise(2, 8), np.zeros(16, complex)
    for user in range(2):
        carriers[user::2] = np.concatenate(pywt.wavedec(x[user].numpy(), "haar"))
    expected = pywt.waverec(np.split(carriers, [1, 2, 4, 8]), "haar")
    assert_close(tl.SCFDMA(16).modulate(x.flatten()), expected)


@pytest.mark.parametrize(
    ("waveform", "multiplications", "additions"),
    [
        (tl.WHTDM(), 0, 12288),
        (tl.OFDM(), 12288, 18432),
        (tl.OTFS(form="isfft"), 32768, 49152),
        (tl.OTFS(), 8192, 12288),
        (tl.OTSM(), 0, 8192),
        (tl.AFDM(), 20480, 22528),
    ],
)
def test_operations_are_table_1_of_the_whtdm_paper(waveform, multiplications, additions):
    count = waveform.operations()
    assert (count.multiplications, count.additions) == (multiplications, additions)


@pytest.mark.parametrize(
    ("forward", "inverse", "words"),
    [
        (torch.fft.ifft, torch.fft.fft, "not unitary"),
        (lambda x: x.flip(-2), lambda x: x.flip(-2), "each block by itself"),
    ],
)
def test_a_users_waveform_that_would_mislead_is_refused(forward, inverse, words):
    class Mine(Waveform):
        modulate, demodulate = staticmethod(forward), staticmethod(inverse)

    with pytest.raises(ValueError, match=words):
        tl.Link(tl.QAM(), Mine(), tl.AWGN(), tl.LMMSE())
