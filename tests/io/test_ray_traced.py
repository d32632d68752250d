"""The arrays of a ray tracer, whose receivers differ by tens of dB."""

import re

import numpy as np
import pytest
import torch
from scipy import special
from support import assert_close, assert_rate, refused, run, slow

import torchlink as tl
from torchlink.channels import MeasuredPaths, MeasuredTaps, load_channel
from torchlink.waveforms import Grid

GRID = Grid(size=16, cp=15, blocks=2)
DELAYS = np.array([0, 1, 3])  # in samples
LEVELS = np.array([1e-4, 1e-5, 1e-6])  # of three receivers, in amplitude
LINK = "waveform.size=16 waveform.cp=15 waveform.blocks=2 snr_db=5 stop.precision=0"


def gains(rx=1, tx=1, transmitters=2, steps=1):
    """Of each path, [receivers, rx, transmitters, tx, time, paths]."""
    parts = np.random.default_rng(0).normal(size=(3, rx, transmitters, tx, 1, 3, 2))
    drift = np.exp(0.05j * np.arange(steps))[:, None]
    return parts @ [1, 1j] * LEVELS.reshape(-1, 1, 1, 1, 1, 1) * drift


def cfr(paths):
    """At the frequencies of Sionna's subcarrier_frequencies."""
    return paths @ np.exp(-2j * np.pi * np.outer(DELAYS, np.arange(-8, 8)) / 16)


def taps(paths):
    return paths @ np.sinc(np.arange(4) - DELAYS[:, None]).round(12)


def keys_for(kind, message):
    return re.search(rf"[Ff]or {kind}, set (.*?) ;", message)[1]


def drawn_taps(channel, frames=64):
    pairs = channel.antennas or (1, 1)
    return channel.draw_pairs(GRID, (frames,), pairs, torch.Generator().manual_seed(0)).taps()


@pytest.mark.parametrize("sampled", [cfr, slow(taps)])
def test_the_keys_in_the_error_give_the_ray_tracers_channel(tmp_path, sampled):
    paths = gains(rx=2, tx=2)
    np.save(tmp_path / "h.npy", sampled(paths))
    np.save(tmp_path / "plain.npy", taps(paths).transpose(0, 2, 1, 3, 4, 5).reshape(6, 2, 2, 4))
    link = f"{LINK} stop.max_frames=64 rx_antennas=2 tx_antennas=2 channel=file"
    words = [link, "channel.normalise=each", f"channel.path={tmp_path / 'h.npy'}"]
    keys = keys_for(sampled.__name__, refused(*words, folder=tmp_path / "a"))
    [row] = run(*words, keys, folder=tmp_path / "a")
    [plain] = run(*words[:2], f"channel.path={tmp_path / 'plain.npy'}", folder=tmp_path / "b")
    assert row["bit_errors"] == plain["bit_errors"] != "0"


@pytest.mark.parametrize("sampled", [cfr, taps])
@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (2, 1, 1, 1), (1, 4, 2, 1), (2, 2, 1, 5)])
def test_every_shape_gets_the_keys_and_is_then_read_right(tmp_path, sampled, sizes):
    paths = gains(*sizes)
    np.savez(tmp_path / "h.npz", h=sampled(paths))
    if sampled is taps and sizes == (1, 1, 1, 1):  # It is also a matrix (responses, taps).
        with pytest.warns(UserWarning) as caught:
            load_channel(tmp_path / "h.npz")
        message = str(caught[0].message)
    else:
        with pytest.raises(ValueError) as refusal:
            load_channel(tmp_path / "h.npz")
        message = str(refusal.value)
    axes, domain = re.findall(r"=\[?([\w,]+)", keys_for(sampled.__name__, message))
    keys = {"axes": axes.split(","), "domain": domain, "normalise": False}
    assert ("time_step_s" in message) == (sizes[-1] > 1)
    if sizes[-1] > 1:
        keys["time_step_s"] = "block"
    found = drawn_taps(load_channel(tmp_path / "h.npz", **keys))[..., 0, :].flatten(1).numpy()
    wanted = taps(paths)[..., 0, :].transpose(0, 2, 1, 3, 4).reshape(-1, found.shape[1])
    likeness = abs(found.conj() @ wanted.T) / (abs(wanted) ** 2).sum(1)
    assert set(abs(likeness - 1).argmin(1)) == set(range(len(wanted)))
    assert abs(likeness - 1).min(1).max() < 1e-3


def test_each_response_gets_a_power_of_one_and_keeps_its_antennas_ratios():
    paths = torch.from_numpy(gains(2, 2, 1)[:, :, 0])
    whole = MeasuredTaps(paths[..., 0, :], normalise="each")
    fractional = MeasuredPaths(paths, torch.tensor([0, 0.4, 2.5]), unit="samples", normalise="each")
    for channel in (whole, fractional):
        by_pair = drawn_taps(channel).abs().square().sum((-2, -1))
        assert_close(by_pair.mean((1, 2)), 1)
        assert by_pair.std((1, 2)).min() > 0.1
        assert channel.nominal_power(GRID) == 1


def test_flat_responses_of_any_level_then_have_the_error_rate_of_awgn(tmp_path):
    np.save(tmp_path / "h.npy", np.array([[1e-3j], [1e-7], [0], [-1e-5]]))
    with pytest.warns(UserWarning, match="1 of 4 responses are zero, and left out"):
        channel = load_channel(tmp_path / "h.npy", axes=["responses", "taps"], normalise="each")
    link = tl.Link(tl.QAM(2), tl.OFDM(size=16), channel, tl.OneTap())
    assert_rate(link, special.erfc(1) / 2, snr_db=0)


def test_paths_with_their_delays_are_scaled_too_without_the_unreached_receivers(tmp_path):
    a = gains(transmitters=1).swapaxes(-1, -2)
    tau = np.tile(np.array([0, 130e-9, 700e-9]), (3, 1, 1))
    a[1] = 0
    tau[1] = -1
    np.savez(tmp_path / "cir.npz", a=a, tau=tau)
    with pytest.warns(UserWarning, match="left out"):
        channel = load_channel(tmp_path / "cir.npz", normalise="each")
    found = drawn_taps(channel)
    assert_close(found.abs().square().sum(-1), 1)
    assert len(found.real.unique(dim=0)) == 2


def test_what_cannot_be_scaled_is_refused(tmp_path):
    late = torch.tensor([0.0, 30.5]).view(2, 1, 1, 1)
    cut = MeasuredPaths(
        torch.ones(2, 1, 1, 1, 1), late, unit="samples", normalise="each", max_lag=8
    )
    with pytest.raises(ValueError, match="cannot scale 1 of 2 responses"):
        cut(GRID)
    with pytest.raises(ValueError, match="cannot scale 1 of 2 responses"):
        MeasuredTaps(torch.tensor([[1.0], [0.0]]), normalise="each")
    with pytest.raises(ValueError, match="choose from true, false, each"):
        MeasuredTaps(torch.ones(1, 1), normalise="all")
    (tmp_path / "profile.csv").write_text("delay_ns,power_db\n0,0\n100,-3\n")
    with pytest.raises(ValueError, match="remove normalise=each"):
        load_channel(tmp_path / "profile.csv", normalise="each")
