"""Sparse codebooks: the reference design, training, and the files that they are published in."""

import itertools
import json
import shlex

import numpy as np
import pytest
import scipy.io
import torch
from support import ROOT, assert_close, noise, slow

import torchlink as tl
from torchlink.mapping import CodebookMapper, make_scma
from torchlink.mapping.scma import reference_design

COMMON = ROOT / "configs" / "published" / "scma_codebook.csv"
BOOKS = make_scma(COMMON, users=6).double().user_codebooks().numpy()
CB = BOOKS.transpose(2, 1, 0)  # resource, codeword, user
ROWS = BOOKS.transpose(0, 2, 1).reshape(24, 4)


def parts(array):
    return np.stack([array.real, array.imag], -1)


def test_the_reference_design_repeats_qpsk_and_turns_the_users_of_a_resource():
    books = tl.SCMA().user_codebooks().numpy()
    gains = books / tl.QAM(4).codebook().numpy()
    assert np.allclose(gains, gains[:, :1], atol=1e-6)
    pairs = [tuple(np.flatnonzero(abs(each) > 0)) for each in gains[:, 0]]
    assert pairs == list(itertools.combinations(range(4), 2))
    for on_resource in gains[:, 0].T:
        used = on_resource[abs(on_resource) > 0]
        assert np.allclose(used, 2**0.5 * np.exp(1j * np.radians([0, 30, 60])))


@pytest.mark.parametrize("sizes", [(10, 5, 2), (12, 6, 2), (9, 6, 2), (8, 6, 3), (4, 4, 2)])
def test_other_graphs_load_all_resources_alike(sizes):
    users, resources, active = sizes
    graph = make_scma(None, *sizes).occupancy()
    assert (graph.sum(1) == active).all() and len(np.unique(graph, axis=0)) == users
    assert (graph.sum(0) == users * active // resources).all()


@pytest.mark.parametrize("options", [slow({}), {"stride": 2, "trainable": True}])
def test_the_contract(options):
    tl.check(tl.SCMA(BOOKS, **options))


def test_each_user_is_demapped_as_with_its_own_table():
    mapper = tl.SCMA(BOOKS)
    estimate, variance, prior = noise(3, 48), torch.rand(3, 48) + 0.2, 2 * torch.randn(3, 24)
    llr = mapper.llr_given(estimate, variance, prior)
    mean, posterior_var = mapper.posterior_given(estimate, variance, prior)
    shares = (each.chunk(6, -1) for each in (estimate, variance, prior, llr, mean, posterior_var))
    for book, z, v, p, *found in zip(BOOKS, *shares, strict=True):
        alone = CodebookMapper(torch.from_numpy(book))
        expected = alone.llr_given(z, v, p), *alone.posterior_given(z, v, p)
        for ours, theirs in zip(found, expected, strict=True):
            assert_close(ours, theirs, 1e-3)


def test_a_stride_interleaves_the_codewords():
    bits = torch.randint(2, (6, 6)).flatten()
    apart = tl.SCMA(stride=3)(bits).view(6, 4, 3)
    assert_close(apart.mT, tl.SCMA()(bits).view(6, 3, 4))


def test_training_cannot_move_energy_between_users_or_onto_other_resources():
    amplitudes = np.linspace(0.5, 1.5, 6)
    mapper = tl.SCMA(BOOKS * amplitudes[:, None, None], trainable=True)
    with torch.no_grad():
        mapper.table.mul_(torch.rand(6, 1, 1, 1) + 0.1).add_(torch.randn_like(mapper.table))
    powers = mapper.user_codebooks().detach().abs().square()
    assert_close(powers.mean((1, 2)), amplitudes**2 / np.mean(amplitudes**2), 1e-3)
    assert ((powers.sum(1) > 0).numpy() == mapper.occupancy()).all()


def test_weights_for_another_graph_are_refused():
    with pytest.raises(ValueError, match="on other resources"):
        tl.SCMA().load_state_dict(tl.SCMA(BOOKS).state_dict())


def cells(matrices):
    array = np.empty(len(matrices), object)
    for index, matrix in enumerate(matrices):
        array[index] = matrix
    return array


MATLAB = {
    "CB": {"CB": CB},
    "with_graph_and_sizes": {"CB": CB, "F": (abs(CB).sum(1) > 0) * 1.0, "K": 4, "V": 6},
    "struct": {"PAR": {"CB": CB, "M": 4}},
    "codewords_last": {"S": CB.transpose(0, 2, 1)},
    "numbered": {f"codebook{user + 1}": book.T for user, book in enumerate(BOOKS)},
    "cells": {"CB": cells([book.T for book in BOOKS])},
    "two_parts": {"CB_re": CB.real, "CB_im": CB.imag},
}


@pytest.mark.parametrize("name", MATLAB)
def test_matlab_files(name, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", MATLAB[name])
    assert_close(make_scma(tmp_path / "a.mat").user_codebooks(), BOOKS)


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_the_zeros_show_the_order_of_the_axes(axes, tmp_path):
    np.save(tmp_path / "a.npy", 7 * BOOKS.transpose(axes))
    (tmp_path / "a.json").write_text(json.dumps(parts(BOOKS.transpose(axes)).tolist()))
    for name in ("a.npy", "a.json"):
        assert_close(make_scma(tmp_path / name).user_codebooks(), BOOKS)


def test_a_table_of_real_and_imaginary_parts(tmp_path):
    np.savetxt(tmp_path / "a.txt", parts(ROWS).reshape(24, 8))
    assert_close(make_scma(tmp_path / "a.txt", users=6, order=4).user_codebooks(), BOOKS)


AMBIGUOUS = {
    "stacked": ROWS,
    "side_by_side": np.hstack(list(BOOKS.transpose(0, 2, 1))),
    "users_first_in_matlab": BOOKS,
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_an_ambiguous_file_is_refused_with_keys_that_settle_it(name, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"CB": AMBIGUOUS[name]})
    with pytest.raises(ValueError, match="several ways; set ") as refusal:
        make_scma(tmp_path / "a.mat")
    options = str(refusal.value).partition("; set ")[2].split(", or ")
    [advice] = [each for each in options if each.startswith("users=6 resources=4")]
    keys = dict(each.split("=") for each in shlex.split(advice))
    keys = {key: int(value) if value.isdigit() else value for key, value in keys.items()}
    assert_close(make_scma(tmp_path / "a.mat", **keys).user_codebooks(), BOOKS)


def test_dense_codebooks_need_their_axes(tmp_path):
    books = reference_design(4, 2, 2, 8)
    np.save(tmp_path / "a.npy", books)
    with pytest.raises(ValueError, match="several ways"):
        make_scma(tmp_path / "a.npy")
    assert_close(
        make_scma(tmp_path / "a.npy", axes="user codeword resource").user_codebooks(), books
    )


@pytest.mark.parametrize(
    ("array", "keys", "message"),
    [
        (CB, {"users": 5}, "cannot be read as"),
        (CB, {"active": 2}, "follows from the zeros"),
        (CB, {"axes": "K M V"}, "must name user, codeword and resource"),
        (ROWS[:, :3], {"users": 6, "order": 4}, "cannot be read as"),
        (CB[:, :3], {}, "cannot be read as"),
        (CB[:, [0, 0, 1, 2]], {}, "has equal codewords"),
        (CB * np.nan, {}, "NaN"),
        (0 * CB, {}, "only zeros"),
        (CB.flatten(), {}, "no set of codebooks"),
    ],
)
def test_bad_files(array, keys, message, tmp_path):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=message):
        make_scma(tmp_path / "a.npy", **keys)
