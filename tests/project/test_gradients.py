"""The hand-written backward passes, against finite differences."""

import pytest
import torch
from support import SMALL, assert_close
from torch.autograd import gradcheck, gradgradcheck

import torchlink as tl
from torchlink._core.gradients import scaled_sum
from torchlink._core.tensors import abs2, mean_power
from torchlink.channels import Realisation


def leaf(*shape, dtype=torch.cdouble):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, dtype=dtype, generator=generator).requires_grad_()


def check(function, *inputs):
    assert gradcheck(function, inputs, fast_mode=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("function", [abs2, mean_power, lambda x: abs2(x.conj()).add_(1)])
def test_powers(function):
    check(function, leaf(2, 3))


@pytest.mark.parametrize("shape", [(), (2, 1), (2, 3), (4, 2, 3)])
@pytest.mark.parametrize("dtype", [torch.double, torch.cdouble])
def test_scaled_sums(shape, dtype):
    inputs = leaf(*shape, dtype=torch.double), leaf(2, 3, dtype=dtype), leaf(1, 1, dtype=dtype)
    check(lambda factor, x, y: scaled_sum((factor, x), (factor.exp(), y)), *inputs)


@pytest.mark.slow
def test_the_forward_mode_still_works():
    def function(factor, x):
        return abs2(scaled_sum((factor, x)))

    assert gradcheck(function, (leaf(3, dtype=torch.double), leaf(3)), check_forward_ad=True)


def test_the_posterior_of_qam():
    mapper = tl.QAM(16).double()
    check(lambda z, v: mapper.posterior(z, v.exp() / 9), leaf(5), leaf(5, dtype=torch.double))


@pytest.mark.parametrize("antennas", [{}, {"tx_antennas": 2, "rx_antennas": 3}])
def test_the_backward_pass_of_g_is_its_adjoint(antennas):
    link = tl.Link(tl.QAM(), tl.WHTDM(**SMALL), tl.TDL(), tl.LMMSE(), **antennas).double()
    operator = link.observe(link.draw(2, 0), 0.1).operator
    check(lambda x: operator.adjoint(operator.apply(x).mul_(2)), leaf(4, operator.symbols))


def test_a_map_that_learns_unannounced_keeps_its_gradient():
    gain = torch.ones((), requires_grad=True)

    class Scaled(tl.WHTDM):
        def to_bins(self, symbols):
            return gain * super().to_bins(symbols)

    link = tl.Link(tl.QAM(), Scaled(**SMALL), tl.TDL(), tl.LMMSE())
    operator = link.observe(link.draw(1, 0), 0.1).operator
    power = abs2(operator.apply(leaf(4, 16, dtype=torch.cfloat))).sum()
    power.backward()
    assert_close(gain.grad, 2 * power.detach(), 1e-4)


def test_a_subclass_may_wrap_both_products():
    class Doubled(Realisation):
        def apply_bins(self, bins):
            return 2 * super().apply_bins(bins)

        def adjoint_bins(self, bins):
            return 2 * super().adjoint_bins(bins)

    check(Doubled(leaf(1, 2, 4).detach()).apply_bins, leaf(2, 4))
