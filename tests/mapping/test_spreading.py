import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import assert_close, spread

import torchlink as tl
from torchlink import mapping
from torchlink._core.seeds import fixed_rng
from torchlink.coding import LDPC
from torchlink.link.audit import check_measurable
from torchlink.mapping.noiseless import noiseless_failure


@pytest.mark.parametrize(
    ("n", "count"), [(2, 2), (3, 4), (4, 4), (7, 8), (8, 8), (16, 16), (32, 32)]
)
def test_bases_are_mutually_unbiased(n, count):
    matrices = spread(n, 1, 2, count, mapping.Unbiased()).matrices()
    overlaps = (matrices[:, None].mH @ matrices).abs().square()
    assert_close(
        overlaps, torch.where(torch.eye(count).bool()[..., None, None], torch.eye(n), 1 / n)
    )


def test_rotation_parts_the_codewords_of_unbiased_bases():
    with pytest.raises(ValueError, match="rotate=true"):
        spread(4, 4, 4, 4, mapping.Unbiased())
    book = spread(4, 4, 4, 4, mapping.Unbiased(rotate=True)).codebook()
    assert torch.pdist(torch.view_as_real(book).flatten(1)).min() > 0.5


@pytest.mark.parametrize(
    ("design", "faulty", "cause"),
    [
        (mapping.Unbiased(rotate=True), {"constellation": "psk"}, "as one codeword"),
        (mapping.Dispersion(trials=1), {"despread": "adjoint"}, "mapper.despread=adjoint"),
        (mapping.Dispersion(trials=1), {"rule": "energy"}, "mapper.rule=energy"),
    ],
)
def test_a_mapper_that_fails_without_noise_is_reported(design, faulty, cause):
    def mapper(options):
        return spread(2, 2, 16, 2, design, **{"rule": "two_stage"} | options)

    link = tl.Link(mapper(faulty), tl.OFDM(), tl.AWGN(), tl.LMMSE())
    with pytest.warns(UserWarning, match=f"the mapper has an error floor.*{cause}"):
        check_measurable(link)
    assert noiseless_failure(mapper({})) is None


@pytest.mark.parametrize("despread", ["inverse", "adjoint"])
def test_llrs_that_despreading_makes_overconfident_warn_in_front_of_a_decoder(despread, recwarn):
    def link(rule, **options):
        mapper = spread(4, 2, 4, 1, mapping.Dispersion(trials=2), rule=rule, despread=despread)
        return tl.Link(mapper, tl.OFDM(16, 0, 2), tl.AWGN(), tl.LMMSE(), **options)

    def errors_over_promised(link):
        draw = link.draw(500, 0)
        llr = link.llr(draw, 0.1)
        return ((llr > 0) != draw.bits).sum() / torch.sigmoid(-llr.abs()).sum()

    assert errors_over_promised(link("two_stage")) > 2
    assert errors_over_promised(link("auto")) == pytest.approx(1, abs=0.25)
    link("auto", code=LDPC(16, 32))
    assert not recwarn
    with pytest.warns(UserWarning, match="mapper.rule=two_stage .* overconfident"):
        link("two_stage", code=LDPC(16, 32))


def test_gram_schmidt_is_the_textbook_procedure():
    rng = fixed_rng(3, "gram_schmidt")
    columns = (rng.standard_normal((4, 4)) + 1j * rng.standard_normal((4, 4))).T
    basis = []
    for column in columns:
        column = column - sum(np.vdot(done, column) * done for done in basis)
        basis.append(column / np.linalg.norm(column))
    assert_close(spread(4, 1, 2, 1, mapping.GramSchmidt(3)).matrices()[0], np.array(basis).T)


def test_learned_matrices_stay_unitary():
    mapper = spread(4, 4, 4, 4, mapping.Learned())
    start = mapper.matrices().detach()
    assert_close(start, spread(4, 4, 4, 4).matrices())
    mapper.matrices.rotation.data.normal_(std=5)
    assert_close(mapper.matrices().mH @ mapper.matrices(), torch.eye(4))
    assert (mapper.matrices() - start).abs().max() > 0.5


def test_the_dispersion_search_raises_the_capacity():
    one, best = (spread(2, 2, 4, 2, mapping.Dispersion(trials, samples=2048)) for trials in (1, 32))
    assert mapping.dcmc_capacity(best, 0.3, 2**15) > mapping.dcmc_capacity(one, 0.3, 2**15) + 0.02


def test_capacity_of_bpsk_equals_its_integral():
    samples, variance = 2**17, 0.8

    def doubt(y):
        return stats.norm.pdf(y, 1, (variance / 2) ** 0.5) * np.logaddexp(0, -4 * y / variance)

    expected = 1 - integrate.quad(doubt, -9, 9)[0] / np.log(2)
    assert abs(mapping.dcmc_capacity(tl.QAM(2), variance, samples) - expected) < 4 / samples**0.5


@pytest.mark.parametrize("euclidean", [False, True])
def test_union_bound_equals_a_sum_over_pairs(euclidean):
    mapper = spread(2, 1, 4, 2).double()
    book, root = mapper.codebook().numpy(), np.array([[0.3, 0.1j], [0.05, 0.2]])
    covariance, total = root @ root.conj().T, 0
    for i, j in zip(*np.nonzero(1 - np.eye(16)), strict=True):
        d = book[i] - book[j]
        if euclidean:
            ratio = np.vdot(d, d).real ** 2 / np.vdot(d, covariance @ d).real
        else:
            ratio = np.vdot(d, np.linalg.solve(covariance, d)).real
        total += int(i ^ j).bit_count() * stats.norm.sf((ratio / 2) ** 0.5) / (16 * 4)
    rows = torch.from_numpy(covariance).expand(16, 2, 2)
    assert float(mapping.union_bound(mapper, rows, euclidean=euclidean)) == pytest.approx(total)


@pytest.mark.parametrize(
    "measure",
    [
        mapping.union_bound,
        lambda m, v: mapping.dcmc_capacity(m, v, 64, torch.Generator().manual_seed(0)),
    ],
)
def test_measures_have_the_right_gradient(measure):
    mapper = spread(2, 2, 2, 2, mapping.Learned()).double()
    assert torch.autograd.gradcheck(lambda _: measure(mapper, 0.5), mapper.matrices.rotation)


@pytest.mark.parametrize(
    ("spreading", "count", "words"),
    [
        (mapping.Hadamard(), 2, "is one matrix"),
        (mapping.Unbiased(), 8, "5 unbiased bases at most"),
        (2 * torch.eye(4)[None], 1, "divide the matrices by 2"),
        (torch.ones(1, 4, 4) / 2, 1, "singular"),
        (torch.eye(4)[None], 2, r"ask for \(2, 4, 4\)"),
    ],
)
def test_refusals(spreading, count, words):
    with pytest.raises(ValueError, match=words):
        tl.IndexMapper(4, 1, num_matrices=count, spreading=spreading)
