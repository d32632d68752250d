"""How many frames are drawn and worked on at once changes no count."""

import threading
from unittest import mock

import pytest
import torch
from support import CHANNELS, SMALL, assert_close, counts, each, refused, run

import torchlink as tl
from torchlink import channels, receivers, waveforms
from torchlink._core import memory
from torchlink.coding import LDPC
from torchlink.simulation import pieces, simulate_ber, simulate_papr
from torchlink.simulation.errors import ErrorMeter


def link_of(detector=None, channel=None, waveform=None, **parts):
    waveform = waveform or tl.WHTDM(**SMALL)
    return tl.Link(tl.QAM(), waveform, channel or tl.TDL(), detector or tl.OneTap(), **parts)


def noisy(**antennas):
    waveform, channel = tl.OFDM(**SMALL), tl.TDL()
    csi = receivers.NoisyCSI(waveform, channel)
    return link_of(None, channel, waveform, csi=csi, **antennas)


def estimated():
    waveform = tl.OFDM(blocks=2)
    return link_of(waveform=waveform, pilots=waveforms.Pilots(waveform))


def tallies(rows):
    names = "frames", "bit_errors", "frame_errors", "ber_high", "stopped_by"
    return [(*map(row.get, names), round(row.get("nmse_db", 0), 3)) for row in rows]


def with_room_for(frames, link, error=torch.OutOfMemoryError("CUDA out of memory")):  # noqa: B008
    """Let the receiver run out of memory on more frames; return the sizes that it is given."""
    examine, sizes = link.receiver.examine, []

    def cramped(arrival, layout):
        sizes.append(len(arrival.bins))
        if sizes[-1] > frames:
            raise error
        return examine(arrival, layout)

    vars(link.receiver)["examine"] = cramped
    return sizes


def test_a_piece_that_no_point_wants_any_more_costs_nothing():
    meter = ErrorMeter(link_of(), 10, 0)
    counter = pieces.PieceCounter(meter, 64)
    with mock.patch.object(meter, "draw_first", side_effect=AssertionError):
        assert counter.count({}, range(64)) == {}


@each(
    {
        "plain": link_of,
        "iterative": lambda: link_of(tl.LMMSE(), waveform=tl.OTFS(32, 16, 2)),
        "coded": lambda: link_of(code=LDPC(64, 128, 5, schedule="layered")),
        "estimated": estimated,
        "noisy_csi": noisy,
        "noisy_csi_antennas": lambda: noisy(tx_antennas=2, rx_antennas=2),
    }
)
def test_halving_and_a_cap_keep_the_counts(make):
    link, options = make(), {"snr_db": [0, 12], "precision": 0.15, "max_frames": 300}
    expected = tallies(simulate_ber(link, **options))
    sizes = with_room_for(100, link)
    with pytest.warns(UserWarning, match="ran out of memory.*max_piece_frames"):
        assert tallies(simulate_ber(link, **options)) == expected
    assert sizes[:3] == [300, 150, 75]
    sizes.clear()
    assert tallies(simulate_ber(link, **options, max_piece_frames=77)) == expected
    assert max(sizes) == 77


def test_a_point_stops_at_the_same_frame_under_any_cap():
    link, options = link_of(waveform=tl.OFDM()), {"snr_db": [10], "precision": 0.06}
    expected = tallies(simulate_ber(link, **options))
    assert expected[0][4] == "precision"
    assert tallies(simulate_ber(link, **options, max_piece_frames=50, threads=2)) == expected
    assert simulate_papr(link, frames=40, max_piece_frames=7) == simulate_papr(link, frames=40)


def test_the_cap_is_a_key_that_a_run_may_change(tmp_path):
    command = "snr_db=[10] stop.precision=0 detector=one_tap"
    whole = run(command, "stop.max_frames=40", folder=tmp_path / "whole")
    run(command, "stop.max_frames=20 max_piece_frames=3", folder=tmp_path / "parts")
    parts = run(command, "stop.max_frames=40 max_piece_frames=8", folder=tmp_path / "parts")
    assert counts(parts) == counts(whole)
    assert "max_piece_frames=0" in refused("max_piece_frames=0", folder=tmp_path / "none")


@pytest.mark.filterwarnings("ignore:.*ran out of memory")
@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes"),
        RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED"),
        MemoryError(),
    ],
)
def test_no_room_for_one_frame_is_one_line(error):
    link = link_of()
    sizes = with_room_for(0, link, error)
    with pytest.raises(MemoryError, match=r"a single frame.*waveform\.blocks"):
        simulate_ber(link, snr_db=[0], max_frames=4)
    assert sizes == [4, 2, 1]


def test_other_errors_are_not_taken_for_a_lack_of_memory():
    link = link_of()
    sizes = with_room_for(0, link, RuntimeError("shapes differ"))
    with pytest.raises(RuntimeError, match="shapes differ"):
        simulate_ber(link, snr_db=[0], max_frames=4)
    assert sizes == [4]


def part_with(link, free_gib):
    with mock.patch.object(pieces, "free_bytes", return_value=int(free_gib * 2**30)):
        return pieces.PieceCounter(ErrorMeter(link.to("meta"), 0, 0), 10**6).part


def test_pieces_follow_the_free_memory_and_count_every_part():
    plain = link_of(waveform=tl.OFDM(), channel=tl.Rayleigh())
    light = part_with(plain, 0.125)
    assert part_with(plain, 0.5) == 4 * light
    for heavy in (
        lambda: link_of(waveform=tl.OFDM(), channel=tl.TDL(speed_kmh=5000)),
        lambda: link_of(tl.EP(), waveform=tl.WHTDM()),
        lambda: link_of(waveform=tl.OFDM(), channel=tl.Rayleigh(), code=LDPC(1024, 2048)),
    ):
        assert part_with(heavy(), 0.125) <= light / 2


class LongEchoes(channels.Channel):
    def forward(self, grid, batch=(), generator=None):
        taps = self.anchor.new_ones(*batch, grid.samples, 200) / 200**0.5
        return channels.from_taps(grid, taps, rank=2)

    def nominal_power(self, grid):
        return 1.0


def test_a_gpus_batch_makes_room_for_a_large_channel():
    link = link_of(channel=LongEchoes(), waveform=tl.OFDM(256, 200, 1)).to("meta")
    assert 2**26 < ErrorMeter(link, 0, 0).batch * 456 * 200 <= 2**27


def test_threads_wait_for_memory():
    link, busy, most = link_of(waveform=tl.OFDM()), [], []
    examine = link.receiver.examine

    def watched(arrival, layout):
        busy.append(threading.get_ident())
        found = examine(arrival, layout)
        most.append(len(busy))
        busy.pop()
        return found

    vars(link.receiver)["examine"] = watched
    with mock.patch.object(pieces, "free_bytes", return_value=2**23):
        simulate_ber(link, snr_db=[0], precision=0, max_frames=1024, threads=4)
    assert set(most) == {1}


def test_slices_follow_a_gpus_free_memory():
    on_gpu = torch.empty(0, device="meta")
    assert memory.slice_values(torch.empty(0), 1000) == 1000
    for free, values in ((2**30, 2**22), (2**34, 2**26), (2**40, 2**27), (0, 1000)):
        with mock.patch.object(memory, "free_bytes", return_value=free):
            assert memory.slice_values(on_gpu, 1000) == values


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_a_job_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000")
    (tmp_path / "memory.max").write_text("max")
    (tmp_path / "cgroup").write_text(f"3:cpu:/\n{line}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.free_bytes(torch.device("cpu")) > 2**20
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.free_bytes(torch.device("cpu")) == 0


IN_ORDER = CHANNELS | {
    "carriers": channels.RayleighCarriers,
    "offset": lambda: channels.FrequencyOffset(tl.TDL(), 500),
    "correlated": lambda: channels.Kronecker(tl.TDL(), tx_correlation=0.5),
}


@each(IN_ORDER)
@pytest.mark.parametrize(("dtype", "rx"), [(torch.float32, 1), (torch.float64, 3)])
def test_a_short_run_draws_the_start_of_its_batch(make, dtype, rx):
    link = link_of(channel=make(), waveform=tl.OFDM(21, 15, 3), rx_antennas=rx, tx_antennas=2)
    meter = ErrorMeter(link.to(dtype), 0, 3)
    short, whole = meter.draw_first(2, 19), meter.draw(2)[:32]
    assert torch.equal(short.bits, whole.bits) and torch.equal(short.noise, whole.noise)
    assert_close(short.channel.terms, whole.channel.terms, 1e-5)


class Derived(tl.Rayleigh):
    def forward(self, grid, batch=(), generator=None):
        drawn = super().forward(grid, batch, generator)
        return drawn.scaled(torch.rand(*batch, 1, 1, generator=generator))


@pytest.mark.parametrize("channel", [tl.TDL(fading="tones"), channels.Paths(), Derived()])
def test_other_streams_are_drawn_whole(channel):
    meter = ErrorMeter(link_of(channel=channel), 0, 0)
    assert len(meter.draw_first(0, 16).bits) == meter.batch


class Descending(receivers.Equaliser):
    """One step down the residual, by autograd."""

    def equalise(self, received, operator, noise_var, mapper):
        with torch.enable_grad():
            symbols = torch.zeros_like(received, requires_grad=True)
            loss = (received - operator.apply(symbols)).abs().square().sum()
            return -torch.autograd.grad(loss, symbols)[0] / 2, noise_var


def test_a_detector_may_call_autograd(tmp_path):
    parts, options = (tl.Rayleigh(3), tl.OFDM(**SMALL)), {"snr_db": [5], "max_frames": 64}
    own, matched = (simulate_ber(link_of(d, *parts), **options) for d in (Descending(), None))
    assert tallies(own) == tallies(matched)
    results = tl.study.run(
        {"own": link_of(Descending(), *parts)},
        snr_db=[5],
        stop={"max_frames": 64},
        figures={"ber": {}, "points": {"data": "constellation"}},
        output_dir=tmp_path,
        quiet=True,
    )
    assert tallies(results.rows) == tallies(matched)
