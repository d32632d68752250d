"""The mapper contract, against brute force over the codebook."""

import functools
import shutil

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import MAPPERS, all_labels, assert_close, each, exact, noise, spread

import torchlink as tl
from torchlink import mapping


def brute_force(mapper, groups, precision, max_log=False):
    """LLRs, decisions, and posterior moments of groups [rows, n] with precisions [rows, n, n]."""
    labels = all_labels(mapper)
    book = mapper(labels)
    error = groups[:, None] - book
    logits = -torch.einsum("rci,rij,rcj->rc", error.conj(), precision, error).real
    total = torch.amax if max_log else torch.logsumexp
    llr = torch.stack(
        [total(logits[:, bit], -1) - total(logits[:, ~bit], -1) for bit in labels.T], -1
    )
    mean = (logits.softmax(-1) + 0j) @ book
    variance = logits.softmax(-1) @ book.abs().square() - mean.abs().square()
    return llr, labels[logits.argmax(-1)], mean, variance


def assert_brute_force(mapper, groups, variance, precision, max_log=False):
    llr, bits, mean, spread = brute_force(mapper, groups, precision + 0j, max_log)
    assert_close(mapper.llr(groups, variance), llr, 1e-6)
    assert_close(mapper.decide(groups, variance), bits)
    assert_close(mapper.posterior(groups, variance)[0], mean, 1e-6)
    assert_close(mapper.posterior_mean(groups, variance), mean, 1e-6)
    assert_close(mapper.posterior(groups, variance)[1], spread, 1e-6)


@each(MAPPERS)
def test_power_is_one_and_codewords_differ(make):
    book = make().codebook().detach()
    assert_close(book.abs().square().mean(), 1.0)
    assert len(torch.view_as_real(book).round(decimals=4).unique(dim=0)) == len(book)


@each(MAPPERS)
@pytest.mark.parametrize("dtype", [torch.bool, torch.int64, torch.float32])
@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_round_trip(make, dtype, batch):
    mapper = make()
    bits = torch.randint(2, (*batch, 3 * mapper.bits_per_group))
    symbols = mapper(bits.to(dtype))
    assert symbols.shape == (*batch, 3 * mapper.group_size)
    assert_close(mapper.decide(symbols, 1e-4), bits)
    assert_close((mapper.llr(symbols, 1e-4) > 0).float(), bits)
    assert_close(mapper.posterior(symbols, 1e-4)[0], symbols, 1e-3)


@each(MAPPERS)
def test_equals_brute_force_in_white_noise(make):
    mapper = exact(make())
    groups = noise(6, mapper.group_size, dtype=torch.cdouble)
    variance = torch.logspace(-2, 0.5, 6, dtype=torch.float64)[:, None]
    assert_brute_force(mapper, groups, variance, torch.eye(mapper.group_size) / variance[..., None])


@each(MAPPERS)
def test_gradients(make):
    mapper = make().double()
    estimate = noise(2, mapper.group_size, dtype=torch.cdouble).requires_grad_()
    variance = (0.3 + torch.rand(estimate.shape, dtype=torch.float64)).requires_grad_()
    for method in (mapper.llr, mapper.posterior):
        assert torch.autograd.gradcheck(method, (estimate, variance), fast_mode=True)


@each(MAPPERS)
@pytest.mark.parametrize("variance", [0.0, 1e-12, 1e12])
def test_is_finite_at_extreme_noise(make, variance):
    mapper = make()
    estimate = (3 * noise(4, mapper.group_size)).requires_grad_()
    outputs = [mapper.llr(estimate, variance), *mapper.posterior(estimate, variance)]
    sum(output.real.sum() for output in outputs).backward()
    assert all(values.isfinite().all() for values in (*outputs, estimate.grad))


@st.composite
def shapes(draw):
    n = draw(st.integers(1, 6))
    k = draw(st.integers(1, min(n, 3)))
    options = {"patterns": draw(st.sampled_from(["combinadic", "lexicographic"]))}
    if k < n <= k + 3:
        options["mapping"] = draw(st.sampled_from(["on", "off"]))
    return n, k, draw(st.sampled_from([2, 4, 8, 16][: 4 if n < 4 else 3])), options


@given(shapes(), st.booleans())
def test_factored_search_is_exact_on_faded_carriers(shape, max_log):
    *sizes, options = shape
    mapper = tl.IndexMapper(*sizes, **options, max_log=max_log).double()
    groups = noise(5, sizes[0], dtype=torch.cdouble)
    variance = 10 ** (3 * torch.rand(groups.shape, dtype=torch.float64) - 2)
    assert_brute_force(mapper, groups, variance, torch.diag_embed(1 / variance), max_log)


@given(
    shapes(),
    st.sampled_from([1, 2, 8]),
    st.sampled_from(["two_stage", "smld", "mld", "auto"]),
    st.booleans(),
)
def test_rules_are_ml_for_unitary_matrices_in_white_noise(shape, count, rule, max_log):
    *sizes, options = shape
    mapper = exact(spread(*sizes, count, **options, rule=rule, max_log=max_log))
    groups, identity = noise(5, sizes[0], dtype=torch.cdouble), torch.eye(sizes[0]).double()
    assert_brute_force(mapper, groups, 0.25, 4 * identity.expand(5, -1, -1), max_log)


@pytest.mark.parametrize("rule", ["two_stage", "smld"])
def test_rules_are_ml_with_1024_matrices(rule):
    mapper, groups = spread(16, 1, 16, 1024, rule=rule), noise(16, 16)
    # At once, the 2¹⁸ codewords would take half a gigabyte of matrices.
    book = torch.cat([mapper.codebook(start, start + 2**12) for start in range(0, 2**18, 2**12)])
    assert len(book) == 2**mapper.bits_per_group
    nearest = (book.abs().square().sum(-1) - 2 * (groups.conj() @ book.T).real).argmin(-1)
    assert_close(mapper(mapper.decide(groups, 1.0)), book[nearest])


def test_covariance_rule_is_ml_in_coloured_noise():
    mapper = spread(4, 2, 4, 4, mapping.Dispersion(trials=1), rule="covariance").double()
    root = noise(7, 4, 4, dtype=torch.cdouble)
    covariance = root @ root.mH / 8 + 0.05 * torch.eye(4)
    groups = noise(7, 4, dtype=torch.cdouble)
    assert_brute_force(mapper, groups, covariance[:, None], covariance.inverse())
    variance = covariance.diagonal(dim1=1, dim2=2).real
    assert_brute_force(mapper, groups, variance, torch.diag_embed(1 / variance))


@pytest.mark.parametrize("rule", ["energy", "llr"])
def test_low_cost_rules_give_legal_patterns(rule):
    mapper = tl.IndexMapper(4, 2, 4, rule=rule)
    bits = torch.randint(2, (50, 6))
    assert_close(mapper.decide(mapper(bits), 0.01), bits)
    illegal = torch.tensor([0.3, 0.1, 1 + 1j, 2 + 1j])
    assert (mapper(mapper.decide(illegal, 0.1)) != 0).tolist() == [True, False, False, True]


def test_despreading_by_the_adjoint_fails_where_the_inverse_works():
    bits, errors = torch.randint(2, (200, 9)), {}
    for despread in ("inverse", "adjoint"):
        mapper = spread(
            8, 1, 64, 1, mapping.Dispersion(trials=1), rule="two_stage", despread=despread
        )
        errors[despread] = (mapper.decide(mapper(bits), 1e-3) != bits).float().mean()
    assert errors["inverse"] == 0 < 0.05 < errors["adjoint"]


def test_labels_follow_ts_38_211():
    bits = torch.tensor([[0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0], [0, 1, 0, 0], [1, 0, 0, 0]])
    assert_close(tl.QAM(16)(bits).flatten() * 10**0.5, [1 + 1j, 1 + 3j, 3 + 1j, 1 - 1j, -1 + 1j])


def test_index_labels_are_matrix_pattern_symbols():
    mapper = spread(4, 1, 2, 2, patterns="lexicographic")
    assert_close(mapper(torch.tensor([1, 1, 0, 1])), -2 * mapper.matrices()[1][:, 2])


def test_interleaved_groups_take_every_other_position():
    bits = torch.tensor([0, 1, 0, 1, 1, 1])
    assert_close(tl.IndexMapper(4, 1, 2, interleaved=True)(bits), [0, 0, 2, 0, 0, 0, 0, -2])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: tl.IndexMapper(4, 5), "k=5 does not fit n=4"),
        (lambda: tl.QAM(12), "order=12 must be a power of two"),
        (lambda: tl.QAM(4)(torch.ones(3)), "multiple of 2"),
        (lambda: spread(8, 8, 2, 2, rule="energy"), "cannot tell unitary matrices apart"),
        (lambda: spread(16, 16, 16, 2, rule="smld"), "use rule=two_stage"),
        (lambda: tl.IndexMapper(128, 64), "the limit is 61"),
        (lambda: tl.IndexMapper(4, 2, patterns=[[0, 1], [1, 4]]), "positions from 0 to 3"),
        (lambda: tl.IndexMapper(4, 2, patterns=[[0, 1], [1, 0]]), "twice"),
        (lambda: tl.IndexMapper(64, 32).llr(noise(64), 1.0), "at most 16 pattern bits"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a compiler")
@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_compiled_llrs_equal_the_plain_ones(backend, monkeypatch):
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    compiled, estimate, results = tl.QAM(16), noise(3, 100).requires_grad_(), []
    compiled.compile_kernels()
    for mapper in (compiled, tl.QAM(16)):
        llr = mapper.llr(estimate, torch.linspace(0.01, 1, 100))
        results.append((llr, *torch.autograd.grad(llr.sigmoid().sum(), estimate)))
    for fused, plain in zip(*results, strict=True):
        assert_close(fused, plain, 1e-3)
