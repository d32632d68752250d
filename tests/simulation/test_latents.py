"""A link's frames as a function of Gaussian latents: the laws, the tape and the moves."""

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from sampler.building import build
from sampler.files import write_files
from sampler.keys import keys_of
from sampler.options import read_options
from sampler.plan import make_plan
from scipy import stats
from support import assert_mean, each, sionna, slow

import torchlink as tl
from torchlink import channels, receivers
from torchlink._core.bits import random_bits
from torchlink.frontend import ReceiveStage
from torchlink.simulation import simulate_ber
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.splitting.frames import LatentLink
from torchlink.simulation.splitting.moves import Moves, TunedMoves
from torchlink.simulation.splitting.tape import Player, Recorder, tape_for_batches

ODDS = torch.tensor([0.1, 0.0, 0.6, 0.3])
DRAWS = {
    "bits": lambda n: random_bits((n, 3), ODDS),
    "randn": lambda n: torch.randn(2, n),
    "complex": lambda n: torch.randn(size=(n, 1), dtype=torch.cfloat).abs(),
    "randn_like": lambda n: torch.randn_like(torch.empty(n, dtype=torch.double)),
    "rand": lambda n: torch.rand(2 * n, generator=torch.default_generator),
    "rand_like": lambda n: torch.rand_like(torch.empty(n)),
    "randint": lambda n: torch.randint(5, (n,)),
    "randint_between": lambda n: torch.randint(-2, 3, size=(n,), dtype=torch.float),
    "randint_like": lambda n: torch.randint_like(torch.empty(n), 2, 6),
    "normal": lambda n: torch.normal(torch.ones(n), 3.0),
    "normal_sized": lambda n: torch.normal(1.0, 3.0, (n,)),
    "normal_": lambda n: torch.empty(n).normal_(2, std=0.5),
    "uniform_": lambda n: torch.empty(n).uniform_(-1, 3),
    "exponential_": lambda n: torch.empty(n).exponential_(2),
    "bernoulli": lambda n: torch.bernoulli(torch.full((n,), 0.2)),
    "bernoulli_": lambda n: torch.empty(n).bernoulli_(0.7),
    "multinomial": lambda n: torch.multinomial(ODDS, n, replacement=True),
    "without_replacement": lambda n: ODDS.expand(n, 4).multinomial(2)[:, 1],
    "poisson": lambda n: torch.poisson(torch.full((n,), 2.5)),
    "gamma": lambda n: torch.distributions.Gamma(2.0, 3.0).sample((n,)),
}


@each(DRAWS)
def test_latents_give_what_pytorch_draws(make, monkeypatch):
    monkeypatch.setattr("torchlink.simulation.splitting.tape.SENDERS", __name__)
    recordings = {2: Recorder(), 3: Recorder()}
    for frames, recorder in recordings.items():
        with recorder:
            make(frames)
    tape = tape_for_batches(recordings)
    [track] = tape.values()
    latents = torch.randn(4000, track.columns.stop)
    played = []
    for _ in range(2):
        with Player(tape, latents):
            played.append(make(4000))
    drawn = make(4000)
    assert torch.equal(*played) and (played[0].shape, played[0].dtype) == (drawn.shape, drawn.dtype)
    assert stats.ks_2samp(played[0].flatten(), drawn.flatten(), method="asymp").pvalue > 1e-3


def link_of(channel=None, **parts):
    return tl.Link(tl.QAM(), WAVEFORM, channel or tl.Rayleigh(2), tl.LMMSE(), **parts)


class PhaseNoise(ReceiveStage):
    def forward(self, signal):
        steps = 0.2 * torch.randn(signal.samples.shape, generator=signal.generator)
        return signal.with_samples(signal.samples * (1j * steps.cumsum(-1)).exp())


class Unseeded(channels.Channel):
    def forward(self, grid, batch=(), generator=None):
        return channels.from_taps(grid, torch.randn(*batch, 1, 1, dtype=torch.cfloat))


class OneGainForTheBatch(channels.Channel):
    def forward(self, grid, batch=(), generator=None):
        gain = torch.randn((), dtype=torch.cfloat, generator=generator)
        return channels.from_taps(grid, gain.expand(*batch, 1, 1))


class FromNumPy(channels.Channel):
    def forward(self, grid, batch=(), generator=None):
        rng = np.random.default_rng(int(torch.randint(2**31, (), generator=generator)))
        phases = rng.uniform(0, 2 * np.pi, (*batch, 1, 1))
        return channels.from_taps(grid, torch.tensor(np.exp(1j * phases), dtype=torch.cfloat))


def cdl():
    sionna()
    from torchlink.interop import sionna_channel

    return sionna_channel("cdl", "C", delay_spread_ns=10, min_lag=-1, max_lag=2)


WAVEFORM = tl.OFDM(size=8, cp=7, blocks=2)
NEAR = {"delay_spread_ns": 30, "min_lag": -2, "max_lag": 3}
LINKS = {
    "paths": lambda: link_of(tl.Paths(count=2, max_delay=3, max_doppler=0.1)),
    "tones": lambda: link_of(tl.TDL("D", fading="tones", **NEAR), rx_antennas=2),
    "varied": lambda: link_of(channels.Varied(tl.TDL(**NEAR), speed_kmh=[0, 300])),
    "file": lambda: link_of(channels.MeasuredTaps(torch.randn(9, 2, dtype=torch.cfloat))),
    "noisy_csi": lambda: link_of(csi=receivers.NoisyCSI(WAVEFORM, tl.Rayleigh(2), 0.2)),
    "stage": lambda: link_of(frontend=PhaseNoise()),
    "global_generator": lambda: link_of(Unseeded()),
}


def assert_same_errors(link, frames):
    meter = ErrorMeter(link.eval(), 5, 0)
    latent = LatentLink(meter)
    latents = latent.fresh(frames, None)
    with torch.no_grad():
        moved = latent.errors(latents, 5, (0,))
        plain = meter.errors_by_frame(link.draw(frames, 0), meter.noise_var)
        again = latent.errors(latents[:8], 5, (1,))
    assert (again != moved[:8]).any(-1).sum() <= 1
    assert_mean(moved[:, 0] - plain[:, 0], 0)
    return latent


@pytest.mark.parametrize(
    "make", [*LINKS.values(), slow(lambda: link_of(cdl()))], ids=[*LINKS, "sionna"]
)
def test_a_frame_follows_from_its_latents_and_errs_as_a_plain_one(make):
    assert assert_same_errors(make(), 1000).part > 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("number", range(100))
def test_a_sampled_link_can_be_moved(number, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files()
    try:
        link = build(keys_of(make_plan()[number], number, read_options()))
    except ValueError:
        pytest.skip("this link is refused")
    latent = assert_same_errors(link, 32)
    assert latent.part == latent.meter.piece


def test_draws_that_a_batch_shares_are_moved_frame_by_frame():
    with pytest.warns(UserWarning, match="one frame at a time"):
        latent = LatentLink(ErrorMeter(link_of(OneGainForTheBatch()), 5, 0))
    wrong = latent.errors(latent.fresh(200, None), 5, (0,))[:, 0] / 32
    assert_mean(wrong, 0.5 - 0.5 / (1 + 2 / 10**0.5) ** 0.5)


def test_draws_from_outside_pytorch_are_refused():
    with pytest.raises(ValueError, match=r"outside PyTorch.*method=count"):
        simulate_ber(link_of(FromNumPy()), snr_db=30, method="splitting")


def test_moves_keep_the_law_of_the_latents_within_a_set():
    """The chains stay where the first latent of each draw is above 1."""
    latent = LatentLink(ErrorMeter(link_of(), 5, 0))
    firsts = [track.columns.start for track in latent.tape.values()]
    start = latent.fresh(3000, None)
    start[:, firsts] = torch.tensor(stats.truncnorm(1, 9).rvs((3000, 3), random_state=0)).float()
    moves = Moves(latent, [0.4, 0.7, 2.0, 0.6])
    latents = start
    for _ in range(30):
        proposal = moves.propose(latents, latent.fresh(3000, None), None)
        latents = torch.where((proposal[:, firsts] > 1).all(-1, keepdim=True), proposal, latents)
    assert_mean(latents[:, firsts], stats.truncnorm(1, 9).mean())
    assert_mean(latents[:, -1].square(), 1)
    assert ((latents != start).float().mean(0) > 0.7).all()


def test_frames_are_moved_on_fake_cuda():
    link = link_of(tl.Paths(count=2, max_delay=3, max_doppler=0.1))
    latent = LatentLink(ErrorMeter(link, 5, 0))
    with fake_cuda(link):
        moves = TunedMoves(latent)
        proposal = moves.propose(latent.fresh(4, None), latent.fresh(4, None), None)
        moves.note(proposal[:, 0] > 0)
        with Player(latent.tape, proposal):
            draw = link._draw(link.random_bits(4), None, None)
        assert link.decide(draw, 0.1).is_cuda
