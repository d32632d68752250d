"""The factors of G: one contract for all of them, and their product against plain matrices."""

import numpy as np
import pytest
import scipy.linalg
import torch
from support import each, noise

import torchlink as tl
from torchlink.operators.antennas import Antennas
from torchlink.operators.channel import ChannelMap
from torchlink.operators.layers import Unstack, UserShares
from torchlink.operators.modulation import ToBins, ToSamples, ZeroFilledDFT
from torchlink.operators.precoding import EqualPower
from torchlink.waveforms import ZeroPadded
from torchlink.waveforms.placement import Placement

TIMING = {"size": 8, "cp": 15, "blocks": 2}


def channel_map(users, rx, tx, speed_kmh):
    antennas = Antennas(rx, tx, users)
    drawn = tl.TDL(speed_kmh=speed_kmh)(tl.OFDM(**TIMING).grid, (3, *antennas.axes))
    return ChannelMap(drawn, antennas), (3, users, tx, 2, 8)


MAPS = {
    "placement": lambda: (Placement(8, torch.tensor([5, 0, 2]), noise(3).sgn()), (3, 2, 3)),
    "one_layer": lambda: (Unstack(1), (3, 2, 8)),
    "layers": lambda: (Unstack(2), (3, 2, 16)),
    "antennas": lambda: (Unstack(2).H, (3, 2, 2, 8)),
    "one_user": lambda: (UserShares(tl.SCFDMA(**TIMING, users=2), 1), (3, 2, 2, 8)),
    "users": lambda: (UserShares(tl.SCFDMA(**TIMING, users=2), 2), (3, 3, 2, 8)),
    "modulation": lambda: (ToBins(tl.AFDM(**TIMING)), (3, 1, 2, 2, 8)),
    "samples": lambda: (ToSamples(tl.OTFS(**TIMING)), (3, 1, 2, 2, 8)),
    "zero_filled": lambda: (ZeroFilledDFT(ZeroPadded(tl.OTFS, 8, 3, 2)), (3, 2, 5)),
    "equal_power": lambda: (EqualPower(3), (1, 3, 2, 8)),
    "one_channel": lambda: channel_map(1, 1, 1, 2000),
    "still_arrays": lambda: channel_map(1, 3, 2, 0),
    "moving_users": lambda: channel_map(2, 1, 1, 2000),
    "moving_arrays": lambda: channel_map(2, 3, 2, 2000),
    "product": lambda: (EqualPower(2) @ ToBins(tl.WHTDM(**TIMING)) @ Unstack(2), (3, 2, 16)),
}


@each(MAPS)
def test_a_map_is_linear_and_has_its_adjoint(make):
    linear_map, shape = make()
    x, other = noise(*shape), noise(*shape)
    image = linear_map.apply(x)
    y = noise(*image.shape)
    torch.testing.assert_close(
        linear_map.apply(x + 2j * other), image + 2j * linear_map.apply(other)
    )
    assert linear_map.adjoint(y).shape == shape
    forward, backward = (image * y.conj()).sum(), (x * linear_map.adjoint(y).conj()).sum()
    assert complex(forward) == pytest.approx(complex(backward), abs=1e-3)


@pytest.mark.parametrize(("users", "rx", "tx"), [(1, 1, 1), (2, 1, 1), (1, 3, 2), (2, 2, 3)])
def test_the_product_is_the_sum_over_users_and_antennas_of_plain_matrices(users, rx, tx):
    waveform = tl.SCFDMA(**TIMING, users=users)
    link = tl.Link(tl.QAM(), waveform, tl.Rayleigh(3), tl.LMMSE(), rx_antennas=rx, tx_antennas=tx)
    draw = link.draw(1, 0)
    taps = draw.channel.taps().view(users, rx, tx, 3).numpy()
    modulator = waveform.modulate(torch.eye(8, dtype=torch.cfloat)[:, None])[:, 0].T.numpy()
    shares = [np.diag(np.arange(8) * users // 8 == user) for user in range(users)]

    def between(r, t):
        channels = [scipy.linalg.circulant(np.pad(h, (0, 5))) for h in taps[:, r, t]]
        return sum(h @ modulator @ share for h, share in zip(channels, shares, strict=True))

    dft = scipy.linalg.dft(8, "sqrtn")
    expected = np.block([[dft @ between(r, t) for t in range(tx)] for r in range(rx)]) / tx**0.5
    np.testing.assert_allclose(link.observe(draw, 0.1).operator.matrix()[0, 0], expected, atol=1e-5)


def test_the_shortcut_for_one_channel_equals_the_product_of_maps():
    waveform = tl.OFDM(16, 14, 2)
    link = tl.Link(tl.QAM(), waveform, tl.TDL(), tl.LMMSE(), pilots=tl.waveforms.Pilots(waveform))
    operator = link.observe(link.draw(2, 0), 0.1).operator
    symbols = torch.randn(2, 2, operator.symbols, dtype=torch.cfloat)
    torch.testing.assert_close(operator.apply(symbols), operator.arrive(symbols))
