"""The small matrices of each bin, against dense algebra."""

import pytest
import torch
from support import assert_close, noise

from torchlink.receivers.bins import Bins

BLOCKS, SIZE = 2, 3


def by_bin(values):
    """``[blocks, antennas * size]`` as columns ``[blocks, size, antennas, 1]``."""
    return values.unflatten(-1, (-1, SIZE)).mT.unsqueeze(-1)


@pytest.mark.parametrize(("rx", "tx"), [(1, 1), (3, 1), (1, 2), (2, 2), (6, 5)])
def test_each_bin_is_a_linear_system(rx, tx):
    responses = noise(rx, tx, BLOCKS, SIZE, dtype=torch.cdouble)
    received = noise(BLOCKS, rx * SIZE, dtype=torch.cdouble)
    power = torch.rand(BLOCKS, tx * SIZE).double() + 0.1
    noise_var = torch.tensor([[0.2]]).double()
    bins = Bins(responses, SIZE)
    matrix = responses.permute(2, 3, 0, 1) / tx**0.5
    assert_close(bins.eigenvalues(), torch.linalg.eigvalsh(matrix.mH @ matrix), 1e-5)

    inverse = torch.linalg.inv(matrix.mH @ matrix + noise_var * torch.eye(tx))
    estimate, error = bins.solve(received, noise_var, 3 * noise_var)
    assert_close(by_bin(estimate), inverse @ matrix.mH @ by_bin(received), 1e-9)
    assert_close(by_bin(error)[..., 0], 3 * noise_var * inverse.diagonal(0, -2, -1).real, 1e-9)

    signal = matrix @ (by_bin(power) * matrix.mH)
    whitening = torch.linalg.inv(signal + noise_var * torch.eye(rx))
    gain = (matrix.mH @ whitening @ matrix).diagonal(0, -2, -1).real.unsqueeze(-1)
    equalisation = bins.equalisation(power, noise_var)
    assert_close(bins.arriving(power), signal.diagonal(0, -2, -1).real.mean(-1), 1e-9)
    assert_close(by_bin(equalisation.gain), gain, 1e-9)
    assert_close(by_bin(equalisation.mmse), 1 - by_bin(power) * gain, 1e-9)
    whitened = whitening @ by_bin(received)
    assert_close(by_bin(equalisation.whiten(received)), whitened, 1e-9)
    assert_close(by_bin(equalisation.match(received)), matrix.mH @ whitened, 1e-9)


@pytest.mark.parametrize("rank", [1, 8, 15])
def test_whitening_stays_accurate_on_dependent_columns(rank):
    responses = (noise(BLOCKS, SIZE, 16, rank) @ noise(rank, 16) / rank**0.5).permute(2, 3, 0, 1)
    signal = (responses * noise(16, BLOCKS, SIZE)).sum(1).transpose(0, 1).flatten(1)

    def energy(dtype):
        one = torch.ones(1, 1, dtype=dtype.to_real())
        equalisation = Bins(responses.to(dtype), SIZE).equalisation(one, 1e-4 * one)
        return (signal.conj() * equalisation.whiten(signal.to(dtype))).real.sum(-1)

    assert_close(energy(torch.cfloat) / energy(torch.cdouble), 1, 0.05)
