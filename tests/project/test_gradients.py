"""The hand-written backward passes, against finite differences."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchlink as tl
from torchlink._core.tensors import abs2, mean_power


def leaf(*shape, dtype=torch.cdouble):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, dtype=dtype, generator=generator).requires_grad_()


def check(function, *inputs):
    assert gradcheck(function, inputs, fast_mode=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("function", [abs2, mean_power, lambda x: abs2(x.conj()).add_(1)])
def test_powers(function):
    check(function, leaf(2, 3))


def posterior(estimate, log_variance):
    return tl.QAM(16).double().posterior(estimate, log_variance.exp() / 9)


def test_the_posterior_of_qam():
    check(posterior, leaf(5), leaf(5, dtype=torch.double))


@pytest.mark.slow
def test_the_forward_mode_still_works():
    assert gradcheck(abs2, (leaf(3),), check_forward_ad=True)
    assert gradcheck(posterior, (leaf(3), leaf(3, dtype=torch.double)), check_forward_ad=True)
