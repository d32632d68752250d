"""``torch.func`` on every mapper and through links, against plain autograd and loops."""

import copy

import pytest
import torch
from small_links import link_of
from support import MAPPERS, SMALL, assert_close, each, noise
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, vmap

import torchlink as tl
from torchlink import mapping
from torchlink._core.tensors import as_real
from torchlink.coding import LDPC
from torchlink.link import Draw

ALL_MAPPERS = MAPPERS | {
    "max_log": lambda: tl.QAM(64, max_log=True),
    "codebook": lambda: mapping.CodebookMapper(noise(8, 2), trainable=True),
    "im_unlisted": lambda: tl.IndexMapper(24, 12),
}
# An operator without a batching rule would work, but in a slow loop.
pytestmark = pytest.mark.filterwarnings("error:There is a performance drop")


def soft_methods(mapper):
    methods = [lambda z, _: mapper.posterior(z, 0.3)[1], lambda z, _: mapper.posterior_mean(z, 0.3)]
    if mapper.index_bits <= 16:
        methods += [
            lambda z, _: mapper.llr(z, 0.3),
            lambda z, prior: mapper.llr_given(z, 0.3, prior),
            lambda z, prior: mapper.posterior_given(z, 0.3, prior)[0],
        ]
    return methods


@each(ALL_MAPPERS)
def test_vmap_and_grad_of_a_mapper(make):
    mapper = make()
    bits = torch.randint(2, (3, 2 * mapper.bits_per_group)).float()
    assert_close(vmap(mapper)(bits), mapper(bits))
    estimates, priors = mapper(bits).detach(), torch.randn(bits.shape)
    estimates = (estimates + 0.3 * noise(*estimates.shape)).requires_grad_()
    assert_close(vmap(lambda z: mapper.decide(z, 0.3))(estimates), mapper.decide(estimates, 0.3))
    assert_close(vmap(mapper.nearest)(estimates), mapper.nearest(estimates))
    for method in soft_methods(mapper):

        def loss(z, prior, method=method):
            return method(z, prior).real.sin().sum()

        [expected] = torch.autograd.grad(loss(estimates, priors), estimates)
        assert_close(vmap(grad(loss))(estimates, priors), expected, 2e-3)


def test_higher_and_forward_derivatives():
    mapper, point = tl.QAM(64).double(), torch.tensor([[0.2, -0.4]], dtype=torch.float64)

    def llr(parts):
        return mapper.llr(torch.view_as_complex(parts), 0.3)

    assert_close(jacfwd(llr)(point), jacrev(llr)(point))
    curvature = torch.autograd.functional.hessian(lambda x: llr(x).sum(), point)
    assert_close(hessian(lambda x: llr(x).sum())(point), curvature)
    assert torch.autograd.gradcheck(llr, point.requires_grad_(), check_forward_ad=True)


@each({"one_tap": tl.OneTap, "ep": lambda: tl.EP(2), "unrolled": lambda: tl.UnrolledCDMAMP(2)})
def test_gradients_of_each_frame_through_a_link(make):
    link = link_of(tl.QAM(16, trainable=True), detector=make())
    bits, weights = link.random_bits(3), dict(link.named_parameters())

    def loss(weights, frame):
        llr = functional_call(link, weights, (frame, 0.1, torch.Generator().manual_seed(1)))
        return torch.nn.functional.binary_cross_entropy_with_logits(llr, frame)

    each_frame = vmap(grad(loss), (None, 0), randomness="same")(weights, bits)
    for index, frame in enumerate(bits):
        [expected] = torch.autograd.grad(loss(weights, frame), weights["mapper.table"])
        assert_close(each_frame["mapper.table"][index], expected, 1e-3)


@each({"one_tap": tl.OneTap, "lmmse": tl.LMMSE, "cd_mamp": lambda: tl.CDMAMP(2)})
def test_vmap_over_the_noise_variance(make):
    link, noise_vars = link_of(detector=make()), torch.tensor([0.05, 0.5])
    draw = link.draw(2, 0)
    mapped = vmap(lambda noise_var: link.llr(draw, noise_var))(noise_vars)
    assert_close(mapped, torch.stack([link.llr(draw, each) for each in noise_vars]), 1e-3)


def test_turbo_passes_under_vmap_and_grad():
    link = link_of(code=LDPC(64, 128, 5, schedule="layered"), turbo=1)
    bits, draw, noise_vars = link.random_bits(2), link.draw(3, 0), torch.tensor([0.3, 0.8])
    assert torch.equal(vmap(link.encode)(bits), link.encode(bits))

    def loss(noise_var):
        return link.llr(draw, noise_var).tanh().sum()

    expected = [torch.autograd.functional.jacobian(loss, each) for each in noise_vars]
    assert_close(vmap(grad(loss))(noise_vars), torch.stack(expected), 1e-3)


def test_no_wrapper_stays_in_a_cache():
    """The sizes are those of no other test, so that the tables are first made inside ``grad``."""
    waveform, chirp = tl.AFDM(**SMALL), tl.transforms.DAFT(0.123, 0.456)
    link = link_of(waveform=waveform, detector=tl.CDMAMP(2)).double()
    draw = link.draw(1, 0)

    def loss(noise):
        llr = link.llr(Draw(draw.bits, draw.channel, noise), 0.1)
        return llr.sum() + as_real(chirp(noise)).sum()

    first = grad(loss)(draw.noise)
    kept = [tl.transforms.fourier._chirp(16, 0.123, like=first), *waveform._tables.values()]
    assert not any(map(torch._C._functorch.is_functorch_wrapped_tensor, kept))
    copy.deepcopy((link, draw))
    assert_close(grad(lambda x: grad(loss)(x).real.sum() * 0 + loss(x))(draw.noise), first)
