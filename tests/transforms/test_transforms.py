import numpy as np
import pytest
import pywt
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, each, noise

from torchlink.transforms import DAFT, DFT, DWT, FWHT

TRANSFORMS = {
    "natural": FWHT,
    "sequency": lambda: FWHT("sequency"),
    "dft": DFT,
    "daft": lambda: DAFT(0.03, 0.007),
    "haar": DWT,
    "db4": lambda: DWT("db4"),
}


@each(TRANSFORMS)
@given(bits=st.integers(0, 14), batch=st.lists(st.integers(1, 3), max_size=3))
def test_is_unitary(make, bits, batch):
    transform, x = make(), noise(*batch, 2**bits, dtype=torch.cdouble)
    assert_close(transform(x).norm(dim=-1), x.norm(dim=-1), 1e-9)
    assert_close(transform.inverse(transform(x)), x, 1e-9)


@each(TRANSFORMS)
def test_gradient(make):
    x = noise(2, 128, dtype=torch.cdouble).requires_grad_()
    assert torch.autograd.gradcheck(make(), x, fast_mode=True)
    assert torch.autograd.gradcheck(make().inverse, x, fast_mode=True)


@each(TRANSFORMS)
def test_the_path_for_large_batches_equals_the_plain_one(make):
    fast = noise(128, 1024).requires_grad_()
    plain, weights = fast.detach().cdouble().requires_grad_(), noise(128, 1024)
    outputs = [make()(x) for x in (fast, plain)]
    for output in outputs:
        (output * weights).real.sum().backward()
    assert_close(*outputs)
    assert_close(fast.grad, plain.grad)


@pytest.mark.parametrize("size", [1, 2, 32, 64, 128, 2048])
def test_fwht_is_the_hadamard_matrix(size):
    assert_close(FWHT()(torch.eye(size)), scipy.linalg.hadamard(size) / size**0.5)
    rows = FWHT("sequency")(torch.eye(size)).sign()
    assert (rows.diff() != 0).sum(-1).tolist() == list(range(size))


def test_daft_follows_its_definition():
    n = np.arange(12)
    kernel = np.exp(-2j * np.pi * (0.2 * n[:, None] ** 2 + np.outer(n, n) / 12 + 0.05 * n**2))
    x = noise(12, dtype=torch.cdouble)
    assert_close(DAFT(0.05, 0.2)(x), kernel @ x.numpy() / 12**0.5, 1e-10)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    "wavelet", ["haar", "db2", "db3", "db4", "db38", "sym8", "coif3", "coif17"]
)
@pytest.mark.parametrize(
    ("size", "levels"), [(8, 3), (64, 1), (96, 5), (132, 2), (1024, 3), (1024, 10)]
)
def test_dwt_equals_pywavelets(wavelet, size, levels):
    x = noise(2, size, dtype=torch.cdouble)
    expected = np.concatenate(pywt.wavedec(x.numpy(), wavelet, "periodization", levels), -1)
    assert_close(DWT(wavelet, levels)(x), expected, 1e-9)
    assert_close(DWT(wavelet, levels).inverse(torch.from_numpy(expected)), x, 1e-8)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: FWHT()(torch.ones(22)), "size=22 must be a power of two"),
        (lambda: DWT("bior2.2"), "not orthonormal"),
        (lambda: DWT("dmey"), "not orthonormal"),
        (lambda: DWT("morlet"), "unknown"),
        (lambda: DWT(levels=3)(torch.ones(12)), "at most 2"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
