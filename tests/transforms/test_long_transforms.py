"""The paths that the transforms take for many rows of more than 256 samples."""

import numpy as np
import pytest
import pywt
import scipy.linalg
import torch
from fake_cuda import fake_cuda
from support import assert_close, each, noise

from torchlink.transforms import DWT, FWHT

TRANSFORMS = {"fwht": FWHT, "haar": DWT, "db4": lambda: DWT("db4"), "db38": lambda: DWT("db38")}


@pytest.mark.parametrize("size", [512, 1024, 4096, 8192, 16384, 2**17])
@pytest.mark.parametrize("dtype", [torch.float64, torch.cdouble])
def test_fwht_is_the_kronecker_product(size, dtype):
    x = noise(2, size, dtype=dtype)
    table = x.numpy().reshape(2, -1, 256)
    expected = scipy.linalg.hadamard(size // 256) @ table @ scipy.linalg.hadamard(256)
    assert_close(FWHT()(x), expected.reshape(2, size) / size**0.5, 1e-10)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("wavelet", ["haar", "db2", "db4", "db17", "db18", "coif17"])
@pytest.mark.parametrize(("size", "levels"), [(288, 5), (320, 6), (1000, 3), (4096, 1)])
def test_dwt_equals_pywavelets(wavelet, size, levels):
    x = noise(size, 35, dtype=torch.float64).T
    expected = np.concatenate(pywt.wavedec(x.numpy(), wavelet, "periodization", levels), -1)
    assert_close(DWT(wavelet, levels)(x), expected, 1e-9)


@each(TRANSFORMS)
def test_gradient(make):
    x = noise(20, 512, dtype=torch.cdouble).requires_grad_()
    assert torch.autograd.gradcheck(make(), x, fast_mode=True)


@each(TRANSFORMS)
def test_large_batches_equal_double_precision(make):
    x, weights = noise(2, 257, 1024, dtype=torch.float32)
    inputs = x.requires_grad_(), x.detach().double().requires_grad_()
    outputs = [make()(each) for each in inputs]
    for output in outputs:
        (output * weights).sum().backward()
    assert_close(*outputs)
    assert_close(*(each.grad for each in inputs))


@each(TRANSFORMS)
def test_a_nan_stays_in_its_row(make):
    x = noise(40, 1024, dtype=torch.float32)
    x[1] = torch.nan
    assert make()(x)[::2].isfinite().all()


@each(TRANSFORMS)
def test_autocast_and_fake_cuda(make):
    x = noise(40, 1024)
    with torch.autocast("cpu", torch.bfloat16):
        result = make()(x)
    assert torch.equal(result, make()(x))
    with fake_cuda(make()) as transform:
        assert transform(torch.zeros(40, 1024, device="cuda")).is_cuda
