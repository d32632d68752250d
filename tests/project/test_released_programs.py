"""Programs written against the documented interfaces of release 0.2.0. They must run unchanged.

Most of the classes rebuild a built-in part, so that their results are known.
"""

import dataclasses
import math

import numpy as np
import pytest
import torch
from support import assert_close

import torchlink as tl
from torchlink.channels import Channel, Realisation, from_taps
from torchlink.coding import Code, Refined
from torchlink.frontend import FrontEnd
from torchlink.link import Draw, Observation
from torchlink.mapping import Mapper, Spreading
from torchlink.receivers import (
    CSI,
    Arrival,
    ChannelEstimate,
    Detector,
    Equaliser,
    Findings,
    FreshCSI,
    ModelReceiver,
    Operator,
    Receiver,
)
from torchlink.simulation import simulate_ber
from torchlink.training import Recipe, cross_entropy_loss
from torchlink.waveforms import PilotPattern, Pilots, ScatteredPilots, Waveform, ZeroPadded

FRAMES, BLOCKS, SIZE, CP = 5, 6, 16, 4
TIMING = {"size": SIZE, "cp": CP, "blocks": BLOCKS}
NOISE_VAR = 0.1


def link_of(kind=tl.Link, *, users=1, rx=1, tx=1, **parts):
    waveform = tl.OFDM(**TIMING)
    if users > 1:
        waveform = tl.SCFDMA(**TIMING, users=users, transform="dft")
    usual = {"mapper": tl.QAM(4), "waveform": waveform, "channel": tl.Rayleigh(2)}
    if "receiver" not in parts:
        usual["detector"] = tl.LMMSE(solver="dense")
    return kind(**(usual | parts), rx_antennas=rx, tx_antennas=tx)


def llr_of(link):
    return link.llr(link.draw(FRAMES, 0), NOISE_VAR)


def row_of(link, snr_db=10):
    [row] = simulate_ber(link, snr_db=snr_db, precision=0, max_frames=16)
    return row


def assert_same_link(own, built_in):
    assert_close(llr_of(own), llr_of(built_in), 1e-3)
    assert row_of(own)["bit_errors"] == pytest.approx(row_of(built_in)["bit_errors"], abs=1)


def with_ends(*ends):
    """Run a test for each (users, rx, tx)."""
    return pytest.mark.parametrize(("users", "rx", "tx"), ends)


SOME_ENDS = with_ends((1, 1, 1), (1, 3, 2), (2, 1, 1))
ALL_ENDS = with_ends((1, 1, 1), (1, 3, 1), (1, 1, 2), (1, 3, 2), (2, 1, 1), (4, 3, 2))


class TwoTaps(Channel):
    def forward(self, grid, batch=(), generator=None):
        like = {"dtype": self.anchor.dtype.to_complex(), "device": self.anchor.device}
        return from_taps(grid, torch.randn(*batch, 1, 2, generator=generator, **like) / 2**0.5)


class Rotating(Channel):
    doppler_hz = 3000.0

    def forward(self, grid, batch=(), generator=None):
        like = {"dtype": self.anchor.dtype, "device": self.anchor.device}
        start = torch.rand(*batch, 1, 1, generator=generator, **like)
        turns = self.doppler_hz * torch.arange(grid.samples, **like)[:, None] / grid.sample_rate_hz
        return from_taps(grid, torch.exp(2j * math.pi * (start + turns)))


class Keyhole(TwoTaps):
    """All pairs of antennas have the same taps."""

    def draw_pairs(self, grid, batch, pairs, generator=None):
        taps = self(grid, (*batch, 1, 1), generator).taps()
        return from_taps(grid, taps.expand(*batch, *pairs, -1, -1))


class ForOneArray(Keyhole):
    antennas = (2, 1)


@ALL_ENDS
def test_a_channel_with_forward_alone(users, rx, tx):
    link = link_of(channel=TwoTaps(), users=users, rx=rx, tx=tx)
    draw = link.draw(64, 0)
    taps = draw.channel.taps()
    assert taps.shape == (64, *channel_axes(users, rx, tx), 1, 2)
    assert len(taps.real.unique()) > 0.99 * taps.numel()
    if rx >= tx:
        assert (link.decide(draw, 1e-7) == draw.bits).all()


def test_a_channel_whose_taps_move():
    link = link_of(channel=Rotating())
    tl.check(link.channel)
    draw = link.draw(FRAMES, 0)
    assert draw.channel.taps().shape == (FRAMES, BLOCKS * (SIZE + CP), 1)
    assert (link.decide(draw, 1e-3) == draw.bits).all()
    assert link.channel.max_doppler_hz(link.waveform.grid) == 3000


def test_the_statistics_of_a_channel_come_from_its_draws():
    channel, grid = TwoTaps(), tl.OFDM(**TIMING).grid
    tl.check(channel)
    assert channel.lags(grid) == range(2) and channel.nominal_power(grid) == 1
    np.testing.assert_allclose(channel.covariance(grid), np.eye(2) / 2, atol=0.05)


@pytest.mark.parametrize("kind", [Keyhole, ForOneArray])
def test_a_channel_with_draw_pairs(kind):
    link = link_of(channel=kind(), rx=2)
    bins = link.arrival(link.draw(FRAMES, 0), 0.0).bins
    assert bins.abs().max() > 1
    assert_close(bins[:, 0], bins[:, 1])


def test_a_channel_for_one_array_refuses_another():
    with pytest.raises(ValueError, match="rx_antennas=2"):
        link_of(channel=ForOneArray(), rx=3)


class MatrixLMMSE(Detector):
    def forward(self, received, operator, noise_var, mapper):
        matrix = operator.matrix()
        noise_var = torch.as_tensor(noise_var)[..., None, None, None]
        inverse = torch.linalg.inv(matrix.mH @ matrix / noise_var + torch.eye(matrix.shape[-1]))
        error = inverse.diagonal(dim1=-2, dim2=-1).real
        mean = (inverse / noise_var @ operator.adjoint(received).unsqueeze(-1)).squeeze(-1)
        return mapper.llr(mean / (1 - error), error / (1 - error))


class MatchedFilter(Equaliser):
    takes_antennas = False

    def equalise(self, received, operator, noise_var, mapper):
        gain = operator.symbol_average(operator.frequency_response().abs().square())
        return operator.adjoint(received) / gain, noise_var / gain


@SOME_ENDS
def test_a_detector(users, rx, tx):
    ends = {"users": users, "rx": rx, "tx": tx}
    assert_same_link(link_of(detector=MatrixLMMSE(), **ends), link_of(**ends))


@pytest.mark.parametrize("kind", [Pilots, ScatteredPilots])
def test_a_detector_among_pilots(kind):
    parts = {"pilots": kind(tl.OFDM(**TIMING)), "csi": FreshCSI()}
    assert_same_link(link_of(detector=MatrixLMMSE(), **parts), link_of(**parts))


def test_an_equaliser():
    assert_same_link(link_of(detector=MatchedFilter()), link_of(detector=tl.OneTap("zf")))
    with pytest.raises(ValueError, match="antenna"):
        link_of(detector=MatchedFilter(), rx=2)


class NoEqualiser(Receiver):
    def forward(self, arrival, layout):
        assert arrival.truth is None
        return layout.mapper.llr(layout.at_data(arrival.bins), arrival.noise_var.squeeze(-1))


class Combiner(Receiver):
    """Maximum-ratio combining with the true channel. It reports an estimate that is 10% off."""

    needs_truth = True

    def forward(self, arrival, layout):
        response = arrival.truth.channel.frequency_response()[..., 0, :, :]
        gain = response.abs().square().sum(-3, keepdim=True)
        estimate = (response.conj() * arrival.bins).sum(-3, keepdim=True) / gain
        variance = (arrival.noise_var / gain).expand(estimate.shape)
        return layout.mapper.llr(layout.at_data(estimate), layout.at_data(variance + 0j).real)

    def examine(self, arrival, layout):
        response = arrival.truth.channel.frequency_response()
        return Findings(self.decide(arrival, layout), Realisation(1.1 * response.unsqueeze(-3)))


def test_a_receiver():
    waveform = tl.OFDM(**TIMING, guard=4)
    parts = {"waveform": waveform, "channel": tl.AWGN(), "pilots": Pilots(waveform)}
    own = link_of(receiver=NoEqualiser(), **parts)
    tl.check(own)
    assert_same_link(own, link_of(csi=FreshCSI(), **parts))


def test_a_receiver_with_antennas_the_truth_and_an_estimate():
    own = link_of(receiver=Combiner(), rx=2)
    assert_same_link(own, link_of(rx=2))
    assert row_of(own)["nmse_db"] == pytest.approx(-20, abs=0.01)


def test_the_two_ends_without_a_link():
    layout = tl.Layout(tl.QAM(16), tl.OFDM(**TIMING))
    transmitter, receiver = tl.Transmitter(layout), NoEqualiser()
    bits = transmitter.random_bits(FRAMES)
    arrival = receiver.listen(1e-3 * transmitter(bits), 1e-9, layout, gain=1e-3)
    assert (receiver.decide(arrival, layout) == bits).all()
    assert (receiver.decide(Arrival(arrival.bins, arrival.noise_var), layout) == bits).all()


class Genie(CSI):
    def forward(self, received, truth, noise_var, index_bits):
        self.shapes = received.shape, noise_var.shape[-2:], index_bits.shape
        return ChannelEstimate(truth)


class GenieWithGenerator(CSI):
    def forward(self, received, truth, noise_var, index_bits, generator=None):
        return ChannelEstimate(truth, torch.rand(received.shape[:-2], generator=generator))


class GenieWithMapper(CSI):
    def forward(self, received, truth, noise_var, index_bits, mapper=None):
        return ChannelEstimate(truth, float(mapper.bits_per_symbol))


class GenieWithBoth(CSI):
    def forward(self, received, truth, noise_var, index_bits, generator, mapper):
        draws = torch.rand(received.shape[:-2], generator=generator)
        return ChannelEstimate(truth, draws + mapper.bits_per_symbol)


class FlatEstimator(CSI):
    """Least squares on a comb of ones, for a channel with one tap."""

    needs_truth = False
    prior = "one tap"

    def check(self, layout):
        if layout.pilots is None:
            raise ValueError("this estimator needs pilots")

    def forward(self, received, truth, noise_var, index_bits):
        assert truth is None
        gain = received[..., 3::4].mean((-2, -1), keepdim=True)
        error_var = noise_var[..., 0, 0] / (BLOCKS * SIZE // 4)
        return ChannelEstimate(Realisation(gain.unsqueeze(-3)), error_var)


@ALL_ENDS
def test_a_csi_with_four_arguments(users, rx, tx):
    ends = {"users": users, "rx": rx, "tx": tx}
    link = link_of(csi=Genie(), **ends)
    assert_close(llr_of(link), llr_of(link_of(**ends)))
    assert link.csi.shapes == ((FRAMES, BLOCKS, rx * SIZE), (1, 1), (FRAMES, BLOCKS, 0))


@pytest.mark.parametrize("rx", [1, 2])
def test_a_csi_with_further_arguments(rx):
    def error_var(csi):
        link = link_of(csi=csi, rx=rx)
        return link.observe(link.draw(FRAMES, 0), NOISE_VAR).noise_var - NOISE_VAR

    draws = error_var(GenieWithGenerator())
    assert len(draws.unique()) == FRAMES
    assert_close(error_var(GenieWithMapper()), 2)
    # Only the batch's own stream gives the same numbers twice.
    assert_close(error_var(GenieWithBoth()), draws + 2)


def test_a_csi_that_estimates():
    link = link_of(csi=FlatEstimator(), pilots=Pilots(tl.OFDM(**TIMING)), channel=tl.AWGN())
    row = row_of(link)
    assert row["csi_prior"] == "one tap"
    # Sixteen squared Gaussian errors measure their mean to about 1 dB.
    assert row["nmse_db"] == pytest.approx(10 * math.log10(NOISE_VAR / 24), abs=4)
    bits = link.random_bits(FRAMES)
    arrival = link.receiver.listen(1e-3j * link.transmitter(bits), 1e-9, link.layout)
    assert (link.receiver.decide(arrival, link.layout) == bits).all()
    with pytest.raises(ValueError, match="this estimator needs pilots"):
        link_of(csi=FlatEstimator())


def test_a_model_receiver_in_place_of_its_parts():
    assert_same_link(link_of(receiver=ModelReceiver(tl.LMMSE(), Genie())), link_of())


class SingleCarrier(Waveform):
    def modulate(self, symbols):
        return symbols

    def demodulate(self, samples):
        return samples


class Zak(Waveform):
    spans_blocks = True

    def modulate(self, symbols):
        return torch.fft.ifft(symbols, dim=-2, norm="ortho")

    def demodulate(self, samples):
        return torch.fft.fft(samples, dim=-2, norm="ortho")


@pytest.mark.parametrize(("rx", "tx"), [(1, 1), (3, 2)])
def test_a_waveform_across_blocks(rx, tx):
    own, built_in = (link_of(waveform=each(**TIMING), rx=rx, tx=tx) for each in (Zak, tl.OTFS))
    assert_same_link(own, built_in)


@pytest.mark.parametrize("padded", [False, True])
def test_a_waveform_of_single_blocks(padded):
    waveform = ZeroPadded(SingleCarrier, **TIMING) if padded else SingleCarrier(**TIMING)
    tl.check(waveform)
    link = link_of(waveform=waveform)
    draw = link.draw(FRAMES, 0)
    assert (link.decide(draw, 1e-6) == draw.bits).all()


class OwnQPSK(Mapper):
    bits_per_group, group_size = 2, 1

    def forward(self, bits):
        parts = (1 - 2 * bits.to(self.anchor).unflatten(-1, (-1, 2))) / 2**0.5
        return torch.view_as_complex(parts)


class Fourier(Spreading):
    def matrices(self, mapper):
        return torch.fft.fft(torch.eye(mapper.group_size), norm="ortho").unsqueeze(0)


@pytest.mark.parametrize("detector", [tl.LMMSE(), tl.EP(schedule="complex")], ids=["LMMSE", "EP"])
def test_a_mapper(detector):
    tl.check(OwnQPSK())
    parts = {"waveform": tl.WHTDM(**TIMING), "detector": detector}
    assert_same_link(link_of(mapper=OwnQPSK(), **parts), link_of(**parts))


def test_a_spreading():
    plain, spread = tl.IndexMapper(4, 2, 4), tl.IndexMapper(4, 2, 4, spreading=Fourier())
    bits = torch.randint(2, (FRAMES, plain.bits_per_group))
    assert_close(spread(bits), torch.fft.fft(plain(bits), norm="ortho"))


class FirstBlockPilots(PilotPattern):
    def __init__(self):
        super().__init__()
        self.mask = np.zeros((BLOCKS, SIZE), bool)
        self.mask[0] = True
        self.data_mask = ~self.mask

    def forward(self, bits):
        return torch.from_numpy(self.mask).to(self.anchor) + 0j


@pytest.mark.parametrize("rx", [1, 2])
def test_a_pilot_pattern(rx):
    link = link_of(pilots=FirstBlockPilots(), rx=rx)
    assert link.bits_per_frame == 2 * (BLOCKS - 1) * SIZE
    assert (link.layout.pilot_mask.numpy() == link.pilots.mask).all()
    row = row_of(link, snr_db=40)
    assert row["ber"] < 0.01 and row["nmse_db"] < -30


class Repetition(Code):
    def __init__(self):
        super().__init__(k=8, n=16)

    def forward(self, bits):
        return torch.cat([bits, bits], -1).to(self.anchor)

    def decode(self, llr):
        return (llr[..., :8] + llr[..., 8:] > 0).to(llr)


class SoftRepetition(Repetition):
    soft_output = True

    def refine(self, llr):
        other = llr.roll(8, -1)
        return Refined(other, self.decode(llr), ((llr > 0) == (other > 0)).all(-1))


def test_a_code():
    tl.check(Repetition())
    link = link_of(code=Repetition())
    draw = link.draw(FRAMES, 0)
    words = link.llr(draw, 1.0).view(FRAMES, -1, 16)
    assert link.bits_per_frame == BLOCKS * SIZE and "bler" in row_of(link)
    assert (link.decide(draw, 1.0) == link.code.decode(words).flatten(1)).all()


def test_a_code_with_soft_output_gains_from_turbo_passes():
    parts = {"code": SoftRepetition(), "interleave": True, "rx": 2, "tx": 2}
    once, thrice = (row_of(link_of(turbo=turbo, **parts), 3)["bit_errors"] for turbo in (0, 2))
    assert 0 < thrice < once


class QuarterTurn(FrontEnd):
    def radiate(self, blocks, power=1.0):
        return 1j * blocks


class QuarterTurnInForward(FrontEnd):
    def forward(self, blocks, power=1.0):
        return 1j * blocks


class QuarterTurnOnReception(FrontEnd):
    def receive(self, samples, power=1.0):
        return 1j * samples


@SOME_ENDS
@pytest.mark.parametrize("kind", [QuarterTurn, QuarterTurnInForward, QuarterTurnOnReception])
def test_a_front_end(kind, users, rx, tx):
    ends = {"users": users, "rx": rx, "tx": tx}
    own, plain = link_of(frontend=kind(), **ends), link_of(**ends)
    draw = plain.draw(FRAMES, 0)
    assert_close(own.arrival(draw, 0.0).bins, 1j * plain.arrival(draw, 0.0).bins)


class Contrary(tl.Link):
    def decide(self, draw, noise_var):
        return 1 - super().decide(draw, noise_var)


class Noiseless(tl.Link):
    def draw(self, frames, *seed):
        draw = super().draw(frames, *seed)
        return dataclasses.replace(draw, noise=0 * draw.noise)


class Deaf(tl.Link):
    def arrival(self, draw, noise_var):
        arrival = super().arrival(draw, noise_var)
        return dataclasses.replace(arrival, bins=-arrival.bins)


class Preset(tl.Link):
    def __init__(self, order):
        super().__init__(tl.QAM(order), tl.OFDM(**TIMING), tl.Rayleigh(2), tl.LMMSE())
        self.order = order


def test_a_link():
    plain = row_of(link_of())
    wrong_bits = plain["bits"] - plain["bit_errors"]
    assert row_of(link_of(Contrary))["bit_errors"] == wrong_bits
    assert row_of(link_of(Deaf))["bit_errors"] == wrong_bits
    assert row_of(link_of(Noiseless))["bit_errors"] == 0
    assert row_of(Preset(4))["bit_errors"] == plain["bit_errors"] > 0


def test_a_link_with_other_parts():
    link = link_of()
    assert_same_link(
        link.with_parts(detector=tl.EP(), rx_antennas=2), link_of(detector=tl.EP(), rx=2)
    )
    assert_same_link(link, link_of())


def test_a_loss():
    def own_loss(link, draw, noise_var):
        seen = link.observe(draw, noise_var)
        llr = link.detector(seen.received, seen.operator, seen.noise_var, link.mapper)
        bits = link.encode(draw.bits)
        return torch.nn.functional.binary_cross_entropy_with_logits(llr.flatten(-2), bits)

    link = link_of(mapper=tl.QAM(16, trainable=True))
    draw, [points] = link.draw(FRAMES, "my stream", 0), link.parameters()
    own = Recipe(loss={own_loss: 2}).objective(link, draw, NOISE_VAR)
    built_in = 2 * cross_entropy_loss(link, draw, NOISE_VAR)
    assert_close(own, built_in)
    assert_close(*torch.autograd.grad(own, points), *torch.autograd.grad(built_in, points))


def channel_axes(users, rx, tx):
    of_users = (users,) if users > 1 else ()
    return of_users + ((rx, tx) if rx * tx > 1 else ())


def antenna_axis(count, rx, tx):
    """With several antennas at either end, an axis of antennas stands before the blocks."""
    return (count,) if rx * tx > 1 else ()


@ALL_ENDS
def test_the_shapes_of_a_draw_and_an_arrival(users, rx, tx):
    link = link_of(users=users, rx=rx, tx=tx)
    draw = link.draw(FRAMES, 0)
    arrival = link.arrival(draw, torch.full([FRAMES], NOISE_VAR))
    bins = (FRAMES, *antenna_axis(rx, rx, tx), BLOCKS, SIZE)
    assert draw.bits.shape == (FRAMES, 2 * tx * BLOCKS * SIZE) == link(draw.bits, 1.0).shape
    assert draw.noise.shape == arrival.bins.shape == bins
    assert arrival.noise_var.shape == (FRAMES, *[1] * (len(bins) - 1))
    for channel in (draw.channel, arrival.truth.channel):
        response = (FRAMES, *channel_axes(users, rx, tx), 1, SIZE)
        assert channel.frequency_response().shape == response
    assert_close(link.arrival(draw[1:3], NOISE_VAR).bins, arrival[1:3].bins)
    rebuilt = Draw(draw.bits, draw.channel, draw.noise)
    assert_close(link.arrival(rebuilt, NOISE_VAR).bins, arrival.bins)
    assert link(draw.bits[0], 1.0).shape == draw.bits[0].shape


@ALL_ENDS
def test_the_shapes_of_what_is_sent(users, rx, tx):
    link = link_of(users=users, rx=rx, tx=tx)
    bits = link.random_bits(FRAMES)
    streams = (users * tx,) if users * tx > 1 else ()
    symbols = link.transmitter.prepare(bits).symbols
    assert symbols.shape == (FRAMES, BLOCKS, tx * SIZE)
    assert link.transmit(bits).shape == (FRAMES, users * tx, BLOCKS, SIZE)
    assert_close(link.transmitter.radiate(symbols), link.transmit(bits))
    assert link.transmitter(bits).shape == (FRAMES, *streams, BLOCKS * (SIZE + CP))


@ALL_ENDS
def test_the_shapes_of_an_observation_and_its_operator(users, rx, tx):
    link = link_of(users=users, rx=rx, tx=tx)
    draw = link.draw(FRAMES, 0)
    seen = link.observe(draw, 0.0)
    received, operator, noise_var, index_llr = seen
    assert isinstance(seen, Observation) and isinstance(operator, Operator)
    assert received.shape == (FRAMES, BLOCKS, rx * SIZE)
    assert noise_var.shape == () and index_llr is None
    symbols = link.transmitter.prepare(draw.bits).symbols
    assert_close(operator.apply(symbols), received)
    assert_close(operator.arrive(symbols), link.arrival(draw, 0.0).bins)
    matrix = operator.matrix()
    assert matrix.shape == (FRAMES, 1, rx * SIZE, tx * SIZE)
    assert_close((matrix @ symbols.unsqueeze(-1)).squeeze(-1), received)
    assert_close((matrix.mH @ received.unsqueeze(-1)).squeeze(-1), operator.adjoint(received))
    assert_close(operator.gram(), matrix.mH @ matrix)
    assert (operator.rows, operator.system_size, operator.axes) == (rx * SIZE, tx * SIZE, (-1,))
    assert operator.power().shape == (FRAMES, 1, 1)
    assert_close(operator.scaled(torch.full((FRAMES, 1, 1), 2.0)).apply(symbols), 2 * received)
    assert operator.frequency_response().shape == (FRAMES, 1, rx * tx * SIZE)
    assert operator.leakage().shape == (FRAMES, 1, 1)
    assert operator.eigenvalues().shape == (FRAMES, 1, tx * SIZE)
    assert operator.outputs(received).shape == received.shape


def test_an_operator_made_by_hand():
    waveform, mapper = tl.WHTDM(**TIMING), tl.QAM(4)
    channel = tl.Rayleigh(2)(waveform.grid, (FRAMES,))
    operator = Operator(channel, waveform)
    bits = torch.randint(2, (FRAMES, BLOCKS, 2 * SIZE))
    received = operator.apply(mapper(bits))
    assert_close(
        received, torch.fft.fft(channel.apply(waveform.modulate(mapper(bits))), norm="ortho")
    )
    assert ((tl.LMMSE()(received, operator, 1e-6, mapper) > 0) == bits).all()


@ALL_ENDS
def test_the_shapes_of_a_layout(users, rx, tx):
    waveform = link_of(users=users).waveform
    pilots = ScatteredPilots(waveform, spacing=2, shift=1)
    layout = tl.Layout(tl.QAM(4), waveform, pilots=pilots, rx_antennas=rx, tx_antennas=tx)
    data = tx * BLOCKS * SIZE // 2
    sent = (*antenna_axis(tx, rx, tx), BLOCKS, SIZE)
    assert layout.bits == layout.channel_bits == 2 * data
    assert (layout.antennas.rx, layout.antennas.tx, layout.antennas.users) == (rx, tx, users)
    assert layout.pilot_bins.shape == sent
    assert layout.pilot_mask.shape == layout.data_mask.shape == (BLOCKS, SIZE)
    assert layout.at_data(torch.zeros(FRAMES, *sent, dtype=torch.cfloat)).shape == (FRAMES, data)
    assert layout.streams.symbols == tx * SIZE and layout.power == 1
    assert layout.stream_pilots.data_mask.shape == (BLOCKS, tx * SIZE)
    assert layout.prior(torch.zeros(FRAMES, 1, 2 * data)).shape == (FRAMES, BLOCKS, tx * SIZE)
