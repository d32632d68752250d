"""MP, MRC and ML: their contract, and each against a plain program."""

import itertools
import runpy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from support import ROOT, assert_close, each

import torchlink as tl
from torchlink.mapping import SymbolPrior
from torchlink.receivers.detection import mp
from torchlink.transforms.fourier import idft
from torchlink.waveforms import FramePrefixed, ScatteredPilots, ZeroPadded

pytestmark = pytest.mark.filterwarnings("error:.*breaks the rule")


def link_of(waveform, detector, mapper=None, max_doppler=0.3, **options):
    channel = tl.Paths([0, 1, 2], max_doppler=max_doppler, tolerance=1e-14)
    return tl.Link(mapper or tl.QAM(), waveform, channel, detector, **options)


LINKS = {
    "mp": lambda **o: link_of(tl.OTFS(8, 2, 4), tl.MP(3), **o),
    "mp_by_block": lambda **o: link_of(tl.AFDM(16, 2, 2), tl.MP(3), **o),
    "mrc": lambda **o: link_of(ZeroPadded(tl.OTFS, 6, 2, 8), tl.MRC(3), **o),
    "ml": lambda **o: link_of(tl.WHTDM(2, 2, 2), tl.ML(), **o),
}


@each(LINKS)
def test_contract(make):
    link = make()
    tl.check(link)
    draw, noise_var = link.draw(12, 0), torch.logspace(-0.5, -3, 12)
    llr = link.llr(draw, noise_var)
    with ThreadPoolExecutor(3) as pool:
        parts = pool.map(lambda n: link.llr(draw[n : n + 4], noise_var[n : n + 4]), (0, 4, 8))
    assert_close(torch.cat(list(parts)), llr, 1e-2)
    with torch.autocast("cpu"):
        assert torch.equal(link.llr(draw, noise_var), llr)
    for shape in ((), (2, 1)):
        assert link(torch.ones(*shape, link.bits_per_frame), 0.1).shape[:-1] == shape
    with fake_cuda(link):
        assert link.decide(link._draw(link.random_bits(2), None, None), 0.1).is_cuda


@each(LINKS)
def test_any_scale_and_no_silent_nan(make):
    link = make(mapper=tl.QAM(16))
    received, operator, noise_var, _ = link.observe(link.draw(4, 0), 0.02)
    bits = link.detector.decide(received, operator, noise_var, link.mapper)
    for scale in (1e-9, 1e9):
        scaled = received * scale, operator.scaled(torch.full((1, 1), scale)), noise_var * scale**2
        assert torch.equal(link.detector.decide(*scaled, link.mapper), bits)
    dead = operator.scaled(torch.zeros(1, 1))
    assert link.detector(received, dead, 0.0, link.mapper).isfinite().all()
    broken = operator.scaled(torch.tensor([1, 1, torch.nan, 1]).view(4, 1, 1))
    received[1, 0, 0] = torch.nan
    spoiled = link.detector.decide(received, broken, noise_var, link.mapper).flatten(1)
    assert spoiled[1:3].isnan().all() and torch.equal(spoiled[::3], bits.flatten(1)[::3])


@each(LINKS)
def test_gradcheck(make):
    link = make(mapper=tl.QAM(trainable=True)).double()
    draw, noise_var = link.draw(1, 0), torch.tensor([0.03], dtype=torch.float64, requires_grad=True)
    inputs = link.mapper.table, noise_var
    assert torch.autograd.gradcheck(lambda _, v: link.llr(draw, v), inputs, fast_mode=True)


def dense_system(link, draw, noise_var):
    """The demodulator's outputs ``[frames, outputs]``, and their matrices."""
    received, operator, *_ = link.observe(draw, noise_var)
    shape, outputs = (link.waveform.blocks, operator.symbols), link.waveform.to_outputs
    units = torch.eye(shape[0] * shape[1], dtype=torch.cdouble).view(-1, 1, *shape)
    return outputs(received).flatten(1), outputs(operator.apply(units)).flatten(2).movedim(0, -1)


def plain_message_passing(z, matrix, noise_var, points, iterations):
    """With a distribution on each entry of the matrix. Gives the posteriors that it keeps."""
    messages, best = np.full((*matrix.shape, len(points)), 1 / len(points)), -1

    def normalised(logits):
        weights = np.exp(logits - logits.max(-1, keepdims=True))
        return weights / weights.sum(-1, keepdims=True)

    for _ in range(iterations):
        means = matrix * (messages @ points)
        variances = abs(matrix) ** 2 * (messages @ abs(points) ** 2) - abs(means) ** 2
        rest = z[:, None] - (means.sum(1, keepdims=True) - means)
        spread = variances.sum(1, keepdims=True) - variances + noise_var[:, None]
        logits = -(abs(rest[..., None] - matrix[..., None] * points) ** 2) / spread[..., None]
        posterior = normalised(logits.sum(0))
        messages = 0.6 * normalised(logits.sum(0) - logits) + 0.4 * messages
        if (share := np.mean(posterior.max(1) > 0.99)) > best:
            best, kept = share, posterior
        if share == 1:
            break
    return kept


@pytest.mark.parametrize(
    ("waveform", "order", "entries"),
    [
        (FramePrefixed(tl.OTFS, 4, 2, 4), 4, 16),
        (ZeroPadded(tl.OTFS, 6, 2, 4), 16, 16),
        (tl.OTFS(4, 2, 8), 4, 6),
    ],
    ids=["frame", "zero", "pruned"],
)
def test_mp_equals_the_passing_of_whole_distributions(waveform, order, entries):
    link = link_of(waveform, tl.MP(30, entries=entries), tl.QAM(order)).double()
    draw, noise_var, points = link.draw(12, 0), 0.3 / order, link.mapper.codebook()[:, 0].numpy()
    labels = np.arange(order)[:, None] >> np.arange(link.mapper.bits_per_group)[::-1] & 1
    ones = link.llr(draw, noise_var).sigmoid()
    for z, matrix, ours in zip(*dense_system(link, draw, noise_var), ones, strict=True):
        powers = abs(matrix.numpy()) ** 2
        kept = (powers >= np.sort(powers, 1)[:, -entries, None]) & (powers > 1e-3 * noise_var)
        noise = noise_var + (powers * ~kept).sum(1)
        posterior = plain_message_passing(z.numpy(), matrix.numpy() * kept, noise, points, 30)
        assert_close(ours, (posterior @ labels).flatten(), 1e-5)


@pytest.mark.parametrize("damping", [1.0, 0.5])
def test_mrc_equals_a_loop_over_the_delays(damping):
    detect = runpy.run_path(str(ROOT / "experiments" / "benchmark" / "numpy_mrc.py"))["detect"]
    link = link_of(ZeroPadded(tl.OTFS, 16, 3, 8), tl.MRC(damping=damping)).double()
    draw = link.draw(24, 0)
    seen = link.observe(draw, 0.1)
    estimates = link.detector.estimate(*seen[:3], link.mapper)[0]
    taps = draw.channel.taps().mT.unflatten(-1, (8, 16)).numpy()
    for received, own, ours in zip(idft(seen.received).numpy(), taps, estimates, strict=True):
        assert_close(ours, detect(received, own, 0.1, 3, damping), 1e-2 if damping < 1 else 1e-5)


def test_mrc_takes_taps_before_lag_0():
    channel = tl.Paths([0, 1.5], max_doppler=0.3, min_lag=-3, max_lag=4)
    links = [
        tl.Link(tl.QAM(), ZeroPadded(tl.OTSM, 24, 7, 32), channel, detector)
        for detector in (tl.MRC(), tl.OneTap())
    ]
    draw = links[0].draw(32, 0)
    mrc, one_tap = ((link.decide(draw, 0.003) != draw.bits).sum() for link in links)
    assert 10 * mrc < one_tap


@pytest.mark.parametrize(
    ("waveform", "mapper", "pilots"),
    [
        (tl.OTFS(2, 2, 2), tl.QAM(), False),
        (tl.AFDM(4, 2, 2), tl.IndexMapper(4, 1, 4), False),
        (tl.SCFDMA(4, 2, 1), tl.QAM(), False),
        (ZeroPadded(tl.OFDM, 5, 2, 2), tl.QAM(), True),
    ],
    ids=["frame", "blocks", "users", "pilots"],
)
def test_ml_equals_brute_force(waveform, mapper, pilots):
    pilots = ScatteredPilots(waveform, 3, shift=1) if pilots else None
    csi = tl.receivers.FreshCSI()
    link = link_of(waveform, tl.ML(), mapper, pilots=pilots, csi=csi).double()
    draw, prior = link.draw(5, 0), link.layout.prior
    bits = torch.tensor(list(itertools.product((0.0, 1.0), repeat=link.bits_per_frame))).double()
    seen = link.observe(draw, 0.3)
    arrived = seen.operator.apply(prior(link.framing.split(bits[:, None])[1]))
    logits = -(seen.received - arrived).abs().square().sum((-2, -1)).T / 0.3

    def llrs(logits):
        sides = [(logits[..., None] + side.log()).logsumexp(1) for side in (bits, 1 - bits)]
        return sides[0] - sides[1]

    assert_close(link.llr(draw, 0.3), llrs(logits), 1e-8)
    assert torch.equal(link.decide(draw, 0.3), bits[logits.argmax(1)])
    known = torch.randn(5, link.bits_per_frame, dtype=torch.float64)
    informed = SymbolPrior.of(prior).given(link.framing.split(known)[1])
    extrinsic = link.detector(*seen[:3], informed).flatten(1)
    assert_close(extrinsic, llrs(logits + known @ bits.T) - known, 1e-8)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: link_of(tl.OTFS(), tl.ML()), r"2\^2048 codewords .* smaller waveform.size"),
        (lambda: link_of(tl.OTFS(128, 2, 64), tl.MP()), "takes 4096 symbols"),
        (lambda: link_of(tl.OTFS(), tl.MRC()), "waveform.prefix=zero"),
        (
            lambda: link_of(tl.OFDM(), tl.ML(), tl.IndexMapper(rule="energy"), max_doppler=0),
            "use mapper.rule=covariance",
        ),
    ],
)
def test_refusals(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_mp_stops_early_at_no_cost(monkeypatch):
    link = link_of(FramePrefixed(tl.OTFS, 8, 3, 8), tl.MP())
    draw = link.draw(64, 0)
    steps = []
    step = mp._Messages.step
    monkeypatch.setattr(mp._Messages, "step", lambda m: steps.append(len(m.best_share)) or step(m))

    def errors_and_work():
        steps.clear()
        return int((link.decide(draw, 0.15) != draw.bits).sum()), sum(steps)

    errors, work = errors_and_work()
    monkeypatch.setattr(mp, "SETTLED", 0)
    monkeypatch.setattr(mp, "PATIENCE", 200)
    all_errors, all_work = errors_and_work()
    assert errors == pytest.approx(all_errors, rel=0.03) and work < all_work / 2


def test_mp_gives_the_same_in_slices_of_frames(monkeypatch):
    link = link_of(FramePrefixed(tl.OTFS, 4, 2, 4), tl.MP(10)).double()
    draw = link.draw(5, 0)
    whole = link.llr(draw, 0.1)
    monkeypatch.setattr(mp, "CPU_EDGES", 1)
    assert_close(link.llr(draw, 0.1), whole, 1e-9)
