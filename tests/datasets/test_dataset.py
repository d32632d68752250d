"""A link's frames as a data set: what they hold, and that they are the same for any reader."""

import contextlib
import pickle

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from small_links import LINKS, link_of
from support import SMALL, assert_close, slow
from torch.utils.data import DataLoader

import torchlink as tl
from torchlink import channels, waveforms
from torchlink.coding import LDPC
from torchlink.datasets import LinkDataset
from torchlink.datasets.constants import layout_constants
from torchlink.datasets.fields import FIELDS, Frames
from torchlink.frontend import TransmitStage
from torchlink.simulation import simulate_ber


class Jitter(TransmitStage):
    """Draws from the global generator."""

    def forward(self, signal):
        return signal.with_samples(
            signal.samples * torch.exp(1j * torch.randn(signal.samples.shape))
        )


def with_grid_pilots(kind=tl.OTFS, **options):
    waveform = kind(**SMALL)
    pilots = waveforms.ScatteredPilots(waveform)
    return link_of(tl.QAM(16), waveform, tl.Rayleigh(2), pilots=pilots, **options)


def with_comb():
    waveform = tl.OFDM(**SMALL, guard=4)
    return link_of(None, waveform, tl.Rayleigh(2), pilots=waveforms.Pilots(waveform, spacing=3))


def with_users(**options):
    return link_of(None, tl.SCFDMA(**SMALL, transform="dft", users=2), **options)


QUICK = {
    "arrays_and_pilots": lambda: with_grid_pilots(tx_antennas=2, rx_antennas=3),
    "comb": with_comb,
    "users": lambda: with_users(rx_antennas=2),
    "turbo": lambda: link_of(code=LDPC(32, 64), turbo=1),
    "global_generator": lambda: link_of(frontend=Jitter()),
}
OTHERS = {
    "shared_channel": lambda: with_users(shared_channel=True, tx_antennas=2, rx_antennas=2),
    "offset": lambda: link_of(channel=channels.FrequencyOffset(tl.TDL(), 3e3)),
    "paths": lambda: link_of(channel=tl.Paths()),
    "short_prefix": lambda: link_of(waveform=tl.OFDM(size=32, cp=3, blocks=4)),
    "zero_padding": lambda: link_of(waveform=waveforms.ZeroPadded(tl.OTFS, 32, 16, 4)),
    "flat": lambda: link_of(None, waveforms.Flat(), tl.Rayleigh(), tx_antennas=2, rx_antennas=2),
    "double": lambda: link_of().double(),
    **{name: make for name, make in LINKS.items() if not name.startswith("detector")},
}


def stacked(data, **options):
    return next(iter(DataLoader(data, batch_size=len(data), **options)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "make", [*QUICK.values(), *map(slow, OTHERS.values())], ids=[*QUICK, *OTHERS]
)
def test_the_fields_follow_from_each_other_as_the_manual_says(make):
    link = make()
    grid = link.waveform.grid
    data = LinkDataset(link, 3, snr_db=100)
    frame = {name: values.numpy() for name, values in (data[2] | data.constants).items()}

    def close(actual, expected, tolerance=1e-3):
        np.testing.assert_allclose(actual, expected, atol=tolerance)

    on_air = frame.get("channel_bits", frame["bits"])
    close(link.encode(torch.from_numpy(frame["bits"])), on_air)
    if "codebook" in frame and not link.framing.pilot_bits:
        groups = on_air.reshape(len(frame["data_positions"]), -1)
        labels = groups @ 2 ** np.arange(groups.shape[1])[::-1]
        expected = frame["pilots"].flatten()
        expected[frame["data_positions"]] += frame["codebook"][labels]
        close(frame["symbols"].ravel(), expected)

    if "block_matrix" in frame:
        blocks = frame["symbols"] @ frame["block_matrix"].T
    else:
        blocks = np.einsum("bnas,tas->tbn", frame["frame_matrix"], frame["symbols"])
    times = np.arange(-grid.cp, grid.size)
    stream = blocks[..., times % grid.size] * np.exp(2j * np.pi * grid.shift * times / grid.size)
    if link.frontend is None:
        close(frame["sent_samples"].sum(0), stream.reshape(len(stream), -1) / len(stream) ** 0.5)

    taps = frame["time_basis"] @ frame["tap_modes"] if "tap_modes" in frame else frame["taps"]
    advance = link.draw(1).channel.advance
    source = np.arange(grid.samples)[:, None] - frame["lags"] - advance
    delayed = frame["sent_samples"][..., source % grid.samples] * (source // grid.samples == 0)
    if not link.transmitter.stages.receive:
        close(frame["received_samples"], (taps * delayed[:, None]).sum((0, 2, 4)))

    windows = frame["received_samples"].reshape(-1, grid.blocks, len(times))[..., grid.cp :]
    windows = windows * np.exp(-2j * np.pi * grid.shift * (times[grid.cp :] - advance) / grid.size)
    close(frame["received_bins"], np.fft.fft(np.roll(windows, -advance, -1), norm="ortho"), 0.02)

    taps = np.broadcast_to(taps, (*taps.shape[:3], grid.samples, len(frame["lags"])))
    means = taps.reshape(*taps.shape[:3], grid.blocks, len(times), -1)[..., grid.cp :, :].mean(-2)
    turns = np.outer(frame["lags"], np.arange(grid.size) + grid.shift) / grid.size
    close(frame["frequency_response"], means @ np.exp(-2j * np.pi * turns), 5e-3)


def test_the_noise_has_the_stated_variance_in_the_prefixes_too():
    link = link_of(channel=tl.AWGN())
    frames = stacked(LinkDataset(link, 64, ebn0_db=7))
    noise = (frames["received_samples"] - frames["sent_samples"][:, 0]).view(64, 4, 31)
    assert_close(frames["noise_var"], 10**-0.7 / 2)
    for part in noise.split([15, 16], -1):
        assert part.abs().square().mean() == pytest.approx(10**-0.7 / 2, rel=4 / 60)


def test_any_order_and_any_workers_give_the_same_frames():
    data = LinkDataset(link_of(frontend=Jitter()), 140, snr_db=[0, 10])
    alone = stacked(data)
    batches = list(DataLoader(data, batch_size=50, num_workers=2))
    for name, values in alone.items():
        assert_close(torch.cat([batch[name] for batch in batches]), values, 1e-6)
    assert len(alone["bits"].unique(dim=0)) == len(data) == 280
    copy = pickle.loads(pickle.dumps(data))  # as for workers that are spawned
    for index in (279, 3, -1, 130):
        copy[index]["received_samples"].zero_()
        assert torch.equal(copy[index]["received_samples"], alone["received_samples"][index])
    with pytest.raises(IndexError):
        data[280]


def test_splits_seeds_and_training_points_share_nothing():
    class Careless(channels.Channel):
        def forward(self, grid, batch=(), generator=None):
            return channels.from_taps(grid, torch.randn(*batch, 1, 1, dtype=torch.cfloat))

    link = link_of(channel=Careless())
    settings = [("test", 0, 0), ("train", 0, 0), ("validation", 0, 0), ("train", 1, 0)]
    sets = [
        stacked(LinkDataset(link, 16, snr_db=snr_db, split=split, seed=seed))
        for split, seed, snr_db in [*settings, ("train", 0, 1)]
    ]
    for name in ("bits", "taps"):
        values = torch.cat([each[name].flatten(1) for each in sets])
        assert len(values.real.unique(dim=0)) == 80


def test_the_test_frames_are_those_of_a_measurement():
    link = link_of(tl.QAM(2), tl.OFDM(), tl.Rayleigh(3), tl.OneTap())
    fields = ["bits", "received_bins", "frequency_response"]
    frames = stacked(LinkDataset(link, 150, snr_db=3, split="test", seed=5, fields=fields))
    assert list(frames) == fields
    estimate = frames["received_bins"].flatten(1) / frames["frequency_response"].flatten(1)
    [row] = simulate_ber(link, snr_db=3, seed=5, precision=0, max_frames=150)
    assert ((estimate.real < 0) != frames["bits"]).sum() == row["bit_errors"]


def test_a_later_change_of_the_link_does_not_reach_the_data():
    link = link_of(tl.QAM(16, trainable=True))
    data = LinkDataset(link, 1000, snr_db=10)
    before = data[0]["symbols"]
    with torch.no_grad():
        next(link.parameters()).neg_()
    assert not data[999]["symbols"].requires_grad
    assert torch.equal(data[0]["symbols"], before)


@pytest.mark.slow
def test_the_fields_are_made_on_the_gpu():
    with fake_cuda(with_grid_pilots(tx_antennas=2, rx_antennas=2)) as link:
        draw = link._draw(link.random_bits(2), None, None)
        frames = Frames(link, None, draw, 0.1, None, contextlib.nullcontext)
        # The other two check their values, once for each piece.
        for name in FIELDS.keys() - {"received_samples", "tap_modes"}:
            assert getattr(frames, name).is_cuda
        assert all(each.is_cuda for each in layout_constants(link.layout).values())


class Jammed(tl.Link):
    def arrival(self, draw, noise_var):
        arrival = super().arrival(draw, noise_var)
        arrival.bins[..., 3] += 5
        return arrival


class Sudden(channels.Channel):
    """One frame in 2,000 changes from sample to sample."""

    def forward(self, grid, batch=(), generator=None):
        is_fast = torch.rand(*batch, 1, 1, generator=generator) > 1 - 5e-4
        turns = torch.arange(grid.samples)[:, None] * (0.001 + 2 * is_fast)
        return channels.from_taps(grid, torch.exp(1j * turns))


def test_what_cannot_be_recorded_is_refused_and_the_advice_helps():
    jammed = Jammed(tl.QAM(), tl.OFDM(**SMALL), tl.AWGN(), tl.OneTap())
    with pytest.raises(ValueError, match="without received_samples"):
        LinkDataset(jammed, 1, snr_db=30)
    assert (
        LinkDataset(jammed, 1, snr_db=30, fields=["received_bins"])[0]["received_bins"].abs().max()
        > 4
    )
    link = link_of(channel=Sudden(), detector=tl.OneTap())
    with pytest.raises(ValueError, match="taps in place of tap_modes"):
        list(LinkDataset(link, 10**4, snr_db=0, fields=["tap_modes"]))
    assert LinkDataset(link, 1, snr_db=0, fields=["taps"])[0]["taps"].shape == (1, 1, 1, 124, 1)


def test_recorded_responses_are_in_every_split_which_is_said():
    link = link_of(channel=channels.MeasuredTaps(torch.ones(2, 1)))
    with pytest.warns(UserWarning, match="a file of its own"):
        LinkDataset(link, 1, snr_db=0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"split": "training"}, "did you mean train"),
        ({"fields": ["bins"]}, "received_bins"),
        ({"fields": "bits"}, "give a list"),
        ({"fields": ["tap_modes"]}, "list taps"),
        ({"frames": 0}, "frames=0"),
        ({"snr_db": [1, 1]}, "twice"),
        ({"ebn0_db": 1}, "either snr_db or ebn0_db"),
        ({"link": torch.nn.Identity()}, "bits of a Link"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(ValueError, match=message):
        LinkDataset(**{"link": link_of(channel=tl.AWGN()), "frames": 1, "snr_db": 0} | keys)
