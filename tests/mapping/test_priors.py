"""LLRs and posteriors under priors of the bits, against brute force over the codebook."""

import pytest
import torch
from fake_cuda import fake_cuda
from support import MAPPERS, all_labels, assert_close, each, exact, noise, spread
from torch.nn.functional import logsigmoid

import torchlink as tl
from torchlink.mapping import Mapper


class Rotated(Mapper):
    """A user's mapper, which says only how it maps."""

    group_size = 2

    def __init__(self, bits=4):
        super().__init__()
        self.bits_per_group = bits

    def forward(self, bits):
        signs = 1 - 2 * self._group_bits(bits)
        angles = torch.arange(2 * self.bits_per_group, device=bits.device).to(signs).square()
        columns = torch.complex(angles.cos(), angles.sin()).view(-1, 2) / self.bits_per_group**0.5
        return (signs.unsqueeze(-1) * columns).sum(-2).flatten(-2)


ALL = MAPPERS | {
    "own": Rotated,
    "own_in_pieces": lambda: Rotated(14),
    "all_active": lambda: tl.IndexMapper(2, 2, 16),
    "listed": lambda: tl.IndexMapper(5, 2, 4, patterns=[[3, 4], [0, 4], [0, 1], [2, 1]]),
    **{
        f"rule_{rule}": lambda rule=rule: spread(4, 2, 4, 2, rule=rule)
        for rule in ("llr", "energy", "mld")
    },
}
MAX_LOG = {
    "qam4": lambda: tl.QAM(4, max_log=True),
    "qam64": lambda: tl.QAM(64, max_log=True),
    "psk8": lambda: tl.PSK(8, max_log=True),
    "im": lambda: tl.IndexMapper(4, 2, 16, max_log=True),
    "factored": lambda: spread(4, 2, 8, 2, rule="two_stage", max_log=True),
    "in_pieces": lambda: spread(4, 3, 16, 2, rule="mld", max_log=True),
}


def brute_force(mapper, groups, precision, prior, max_log=False):
    """Extrinsic LLRs and moments of groups [rows, n], with precisions [rows, n, n]."""
    labels = all_labels(mapper)
    book = mapper(labels).cdouble()
    error = groups.cdouble()[:, None] - book
    logits = -torch.einsum("rci,rij,rcj->rc", error.conj(), precision.cdouble(), error).real
    of_bits = logsigmoid(prior.double()[:, None] * (2 * labels - 1))
    logits = logits + of_bits.sum(-1)
    total, llrs = torch.amax if max_log else torch.logsumexp, []
    for own, ones in zip(of_bits.unbind(-1), labels.T, strict=True):
        llrs.append(total((logits - own)[:, ones], -1) - total((logits - own)[:, ~ones], -1))
    mean = (logits.softmax(-1) + 0j) @ book
    variance = logits.softmax(-1) @ book.abs().square() - mean.abs().square()
    return torch.stack(llrs, -1), mean, variance


def given(mapper, *arguments):
    return mapper.llr_given(*arguments), *mapper.posterior_given(*arguments)


def inputs(mapper, *batch, groups=1, dtype=torch.cdouble):
    prior = 2 * noise(*batch, groups * mapper.bits_per_group, dtype=dtype.to_real())
    return noise(*batch, groups * mapper.group_size, dtype=dtype), prior


def white(mapper, rows, variance):
    return torch.eye(mapper.group_size).double().expand(rows, -1, -1) / variance


def assert_all_close(actual, expected, tolerance=1e-6):
    for pair in zip(actual, expected, strict=True):
        assert_close(*pair, tolerance)


@each(ALL)
def test_equals_brute_force(make):
    mapper = exact(make())
    groups, prior = inputs(mapper, 5)
    variance = torch.linspace(0.05, 2, 5).double().unsqueeze(-1)
    expected = brute_force(mapper, groups, white(mapper, 5, variance.unsqueeze(-1)), prior)
    assert_all_close(given(mapper, groups, variance, prior), expected)


@each(MAX_LOG)
def test_max_log_equals_brute_force(make):
    mapper = exact(make())
    groups, prior = inputs(mapper, 5)
    expected = brute_force(mapper, groups, white(mapper, 5, 0.4), prior, max_log=True)
    assert_all_close(given(mapper, groups, 0.4, prior), expected)


@each({name: ALL[name] for name in ("im", "im_off", "jmsim", "learned", "own")})
def test_a_variance_for_each_symbol(make):
    mapper = exact(make())
    groups, prior = inputs(mapper, 5)
    variance = torch.rand(groups.shape).double() + 0.1
    expected = brute_force(mapper, groups, torch.diag_embed(1 / variance), prior)
    assert_all_close(given(mapper, groups, variance, prior), expected)


def test_covariance_matrices():
    mapper = exact(spread(4, 2, 4, 2))
    groups, prior = inputs(mapper, 5)
    root = noise(5, 4, 6, dtype=torch.cdouble)
    covariance = root @ root.mH / 10
    expected = brute_force(mapper, groups, covariance.inverse(), prior)
    assert_all_close(given(mapper, groups, covariance.unsqueeze(1), prior), expected)


@each(ALL)
def test_huge_priors_lose_nothing_in_single_precision(make):
    mapper = make()
    groups, prior = inputs(mapper, 6, dtype=torch.cfloat)
    certain = torch.rand(prior.shape) < torch.linspace(0.3, 1, 6).unsqueeze(-1)
    huge = torch.where(certain, 1e4 * prior.sign(), prior)
    expected = brute_force(mapper, groups, white(mapper, 6, 0.5), huge)
    assert_all_close(given(mapper, groups, 0.5, huge), expected, 1e-4)
    infinite = torch.where(certain, torch.inf * prior, prior)
    assert_all_close(given(mapper, groups, 0.5, infinite), expected, 1e-4)


@each(ALL | MAX_LOG | {"skew": lambda: spread(4, 2, 4, 2, tl.mapping.Dispersion(1), rule="llr")})
def test_zero_priors_give_the_plain_results(make):
    mapper = make().double()
    estimate, prior = inputs(mapper, 2, 2, groups=3)
    variance = torch.rand(estimate.shape).double() + 0.1
    expected = mapper.llr(estimate, variance), *mapper.posterior(estimate, variance)
    assert_all_close(given(mapper, estimate, variance, 0 * prior[0, 0]), expected)


@pytest.mark.parametrize("rule", ["two_stage", "mld"])
@pytest.mark.parametrize("interleaved", [False, True])
def test_each_group_gets_its_own_priors_across_pieces(rule, interleaved, monkeypatch):
    monkeypatch.setattr("torchlink.mapping.index.WORKING_VALUES", 32)
    monkeypatch.setattr("torchlink.mapping.exhaustive.WORKING_VALUES", 256)
    mapper = tl.IndexMapper(4, 2, 4, rule=rule, interleaved=interleaved).double()
    estimate, prior = inputs(mapper, 3, groups=5)
    llr, *moments = given(mapper, estimate, 0.5, prior)
    groups, *moments = (mapper.group(x).reshape(15, 4) for x in (estimate, *moments))
    expected = brute_force(mapper, groups, white(mapper, 15, 0.5), prior.view(15, -1))
    assert_all_close([llr.view(15, -1), *moments], expected)


@each(ALL)
def test_gradient(make):
    mapper = make().double()
    estimate, prior = inputs(mapper, 2)
    prior[0] = 0  # where a decoder starts, and where max(prior, 0) has its corner
    variance = torch.full((2, 1), 0.7).double()
    arguments = [x.requires_grad_() for x in (estimate, variance, prior)]
    assert torch.autograd.gradcheck(lambda *x: given(mapper, *x), arguments, fast_mode=True)


@each(ALL)
def test_autocast_and_fake_cuda(make):
    mapper = make()
    estimate, prior = inputs(mapper, 2, groups=2, dtype=torch.cfloat)
    with torch.autocast("cpu", torch.bfloat16):
        results = given(mapper, estimate, 0.3, prior.bfloat16())
    expected = given(mapper, estimate, 0.3, prior.bfloat16().float())
    torch.testing.assert_close(results, expected, atol=0, rtol=0)
    with fake_cuda(mapper):
        estimate, prior = (torch.zeros_like(x, device="cuda") for x in (estimate, prior))
        assert all(result.is_cuda for result in given(mapper, estimate, 0.3, prior))


@pytest.mark.parametrize("method", ["llr_given", "posterior_given"])
def test_refusals(method):
    for mapper, missing, words in [
        (tl.QAM(), 1, "prior has 1 LLRs.*give 2"),
        (Rotated(21), 0, f"Rotated has 2\\^21 codewords.*{method}"),
        (tl.IndexMapper(24, 12), 0, "priors: at most 16 pattern bits"),
    ]:
        estimate, prior = inputs(mapper, dtype=torch.cfloat)
        with pytest.raises(ValueError, match=words):
            getattr(mapper, method)(estimate, 1.0, prior[missing:])
