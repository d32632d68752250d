"""The solvers of LMMSE and EP, against algebra on whole frames and against each other."""

import warnings

import pytest
import torch
from fake_cuda import fake_cuda
from support import SMALL, WAVEFORMS, assert_close, each, spread
from torch.nn.functional import binary_cross_entropy_with_logits

import torchlink as tl
from torchlink.channels import Realisation
from torchlink.frontend import SLM
from torchlink.receivers import Operator
from torchlink.receivers.solvers import auto, conjugate_gradients
from torchlink.receivers.solvers.conjugate_gradients import Covariance
from torchlink.waveforms import Pilots, ZeroPadded

pytestmark = pytest.mark.filterwarnings("ignore:the iterative solver's variances")

SOLVERS = ["dense", "iterative"]
NOISE_VAR = 0.05
MASK = (torch.arange(16) + 3 * torch.arange(4).view(-1, 1)) % 4 != 0


class WithKnownSymbols(tl.QAM):
    def __init__(self):
        super().__init__()
        self.register_buffer("powers", 1.25 * MASK)

    def posterior(self, estimate, variance):
        mean, variance = super().posterior(estimate, variance)
        return mean * MASK, variance * MASK


def observed(link, frames=2, noise_var=NOISE_VAR):
    return *link.observe(link.draw(frames, 0), noise_var)[:3], link.mapper


def exact(received, operator, noise_var, mapper):
    """The unbiased LMMSE estimate of whole frames, its variance, and the biased estimate."""
    shape = operator.waveform.blocks, operator.symbols
    powers = getattr(mapper, "powers", torch.ones(shape)).flatten().double()
    units = torch.eye(len(powers), dtype=torch.cdouble).view(-1, 1, *shape)
    matrix = operator.apply(units).flatten(-2).movedim(0, -1)
    noise = noise_var * torch.eye(matrix.shape[-2], dtype=torch.double)
    whitened = torch.linalg.solve(matrix * powers @ matrix.mH + noise, matrix)
    gain = (whitened.conj() * matrix).sum(-2).real
    matched = (whitened.mH @ received.flatten(1)[..., None])[..., 0]
    return [x.view(-1, *shape) for x in (matched / gain, 1 / gain - powers, matched * powers)]


def assert_exact_mean(arguments, variance_error):
    estimate, variance = tl.LMMSE(solver="iterative").estimate(*arguments)
    _, true_variance, mean = exact(*arguments)
    powers = getattr(arguments[-1], "powers", torch.ones(()))
    assert_close(estimate * powers / (powers + variance), mean, 1e-7)
    assert (variance / true_variance).log().square().mean().sqrt() < variance_error


def scores(link, detector, frames, snr_db):
    """The bit errors and the cross-entropy."""
    draw = link.draw(frames, 0)
    with torch.inference_mode():
        llr = detector(*link.observe(draw, 10 ** (-snr_db / 10))[:3], link.mapper).flatten(1)
    errors = ((llr > 0) != draw.bits).sum()
    return int(errors), float(binary_cross_entropy_with_logits(llr, draw.bits))


@each(WAVEFORMS)
@pytest.mark.parametrize("channel", [tl.TDL(), tl.Rayleigh(3)], ids=["moving", "still"])
def test_iterative_means_are_exact_and_variances_close(make, channel):
    assert_exact_mean(observed(tl.Link(tl.QAM(), make(), channel, tl.LMMSE()).double()), 0.15)


def test_users_who_share_bins_get_exact_variances():
    link = tl.Link(tl.QAM(), tl.SCFDMA(**SMALL), tl.TDL(speed_kmh=500), tl.LMMSE()).double()
    assert_exact_mean(observed(link), 1e-6)


@pytest.mark.parametrize("pilots", [False, True])
def test_placements_that_differ_between_frames(pilots):
    waveform = tl.OFDM(**SMALL)
    options = {"pilots": Pilots(waveform), "slm": SLM(12)} if pilots else {"slm": SLM(16)}
    link = tl.Link(tl.QAM(), waveform, tl.TDL(), tl.LMMSE(), **options).double()
    received, seen, *_ = observed(link, 6)
    # A plain realisation, as an estimator gives it.
    truth = link.draw(6, 0).channel
    operator = Operator(Realisation(truth.terms, truth.basis), waveform, seen.placement)
    assert_exact_mean((received, operator, NOISE_VAR, link.mapper), 0.1)
    frames = torch.tensor([4, 1])
    assert_close(operator[frames].adjoint(received[frames]), operator.adjoint(received)[frames])


@pytest.mark.parametrize("waveform", [tl.OFDM, tl.WHTDM, tl.AFDM, tl.OTFS])
@pytest.mark.parametrize("channel", [tl.TDL(), tl.Rayleigh(3)], ids=["moving", "still"])
def test_known_symbols_are_priors_of_variance_0(waveform, channel):
    link = tl.Link(WithKnownSymbols(), waveform(**SMALL), channel, tl.LMMSE()).double()
    _, operator, noise_var, mapper = observed(link)
    draw = link.draw(2, 0)
    sent = mapper(draw.bits).view(2, 4, 16) * mapper.powers.sqrt()
    arguments = operator.apply(sent) + draw.noise * NOISE_VAR**0.5, operator, noise_var, mapper
    assert_exact_mean(arguments, 0.3)
    dense = tl.LMMSE(solver="dense").estimate(*arguments)
    for ours, theirs in zip(dense, exact(*arguments), strict=False):
        tolerance = 0.1 if waveform is tl.OTFS else 1e-6
        assert_close(ours.expand(theirs.shape)[:, MASK], theirs[:, MASK], tolerance)
    for solver in SOLVERS:
        estimate, variance = tl.EP(3, solver=solver).estimate(*arguments)
        assert estimate.isfinite().all() and variance.isfinite().all() and (variance > 0).all()


def test_covariances_leave_known_symbols_out():
    mapper = spread(4, 1, 4, 2, rule="covariance")
    mapper.powers = 1.25 * MASK
    arguments = observed(tl.Link(mapper, tl.WHTDM(**SMALL), tl.TDL(), tl.LMMSE()).double())
    covariance = tl.LMMSE().estimate(*arguments)[1]
    # Estimated together, each symbol of a group is no longer helped by the others' priors.
    together = covariance.diagonal(dim1=-2, dim2=-1).real.flatten(-2)
    ratio = (together / exact(*arguments)[1])[:, MASK]
    assert (together[:, ~MASK] == 0).all() and ratio.min() > 0.999 and ratio.median() < 1.1


@pytest.mark.parametrize("waveform", [tl.OFDM, tl.WHTDM, tl.AFDM, tl.OTFS, tl.WHTOFDM])
@pytest.mark.parametrize(
    ("order", "speed_kmh", "snr_db"), [(4, 120, 12), (16, 500, 17), (64, 120, 28), (64, 500, 35)]
)
def test_auto_has_the_errors_and_the_cross_entropy_of_dense(waveform, order, speed_kmh, snr_db):
    link = tl.Link(tl.QAM(order), waveform(), tl.TDL(speed_kmh=speed_kmh), tl.LMMSE())
    ours, dense = (scores(link, tl.LMMSE(solver=name), 16, snr_db) for name in ("auto", "dense"))
    assert ours[0] == pytest.approx(dense[0], rel=0.02, abs=3)
    assert ours[1] == pytest.approx(dense[1], rel=0.02)


@pytest.mark.parametrize("waveform", [tl.OFDM, tl.WHTDM, tl.OTFS])
def test_iterative_ep_nearly_has_the_errors_of_dense(waveform):
    link = tl.Link(tl.QAM(), waveform(), tl.TDL(), tl.EP())
    ours, dense = (scores(link, tl.EP(solver=name), 16, 8)[0] for name in ("iterative", "dense"))
    assert dense > 300 and ours == pytest.approx(dense, rel=0.1)


def test_auto_iterates_on_mild_frames_and_finishes_stubborn_ones(monkeypatch):
    link = tl.Link(tl.QAM(), tl.WHTDM(blocks=2), tl.TDL(), tl.LMMSE())
    arguments = observed(link, 4)
    ours, dense, iterated = (
        tl.LMMSE(solver=name)(*arguments) for name in ("auto", "dense", "iterative")
    )
    assert torch.equal(ours, iterated) and not torch.equal(ours, dense)
    match = Covariance.match
    monkeypatch.setattr(Covariance, "match", lambda self, bins, max_steps: match(self, bins, 1))
    assert_close(tl.LMMSE()(*arguments), dense, 3e-4)
    assert tl.LMMSE(solver="iterative")(*arguments).isnan().any()


@pytest.mark.parametrize("detector", [tl.LMMSE(), tl.EP(2), tl.EP(2, solver="iterative")], ids=str)
@pytest.mark.parametrize("waveform", [tl.OFDM, tl.OTFS])
def test_frames_do_not_depend_on_their_batch(detector, waveform):
    link = tl.Link(tl.QAM(), waveform(32, blocks=2), tl.TDL(speed_kmh=500), detector).double()
    draw, noise_var = link.draw(6, 0), torch.logspace(0, -3, 6).double()
    received, operator, *_ = link.observe(draw, noise_var)
    alone = [
        detector.estimate(received[i], operator[i], noise_var[i], link.mapper)[0] for i in range(6)
    ]
    terms = operator.channel.terms.unflatten(0, (2, 3))
    operator = Operator(Realisation(terms, operator.channel.basis), link.waveform)
    arguments = received.unflatten(0, (2, 3)), operator, noise_var.view(2, 3), link.mapper
    assert_close(detector.estimate(*arguments)[0].flatten(0, 1), torch.stack(alone), 1e-7)


@pytest.mark.parametrize("detector", [tl.LMMSE(), tl.EP(2), tl.EP(2, solver="iterative")], ids=str)
@pytest.mark.parametrize("noise_var", [0.1, 1e-4])
def test_frames_may_share_one_channel(detector, noise_var):
    link = tl.Link(tl.QAM(), tl.OFDM(32, blocks=2), tl.TDL(), detector).double()
    received, operator, _, mapper = observed(link)
    together = detector(received, operator[0], noise_var, mapper)
    assert_close(together[1], detector(received[1], operator[0], noise_var, mapper), 1e-6)


@pytest.mark.parametrize(
    ("detector", "waveform"),
    [
        (tl.LMMSE(), tl.WHTDM(32, 16, 1)),
        (tl.LMMSE(solver="iterative"), tl.SCFDMA(8, 14, 1)),
        (tl.EP(2, solver="iterative"), tl.WHTDM(8, 14, 1)),
        (tl.EP(2, solver="iterative"), tl.OTFS(8, 14, 2)),
    ],
    ids=["auto", "users", "ep", "ep_zak"],
)
def test_gradcheck_in_the_bins_the_channel_and_the_noise(detector, waveform):
    link = tl.Link(tl.QAM(), waveform, tl.TDL(speed_kmh=500), detector).double()
    noise_var = torch.tensor([1.0, 0.3, 0.003 if detector.solver == "auto" else 0.1]).double()
    received, operator, *_ = observed(link, 3, noise_var)

    def llr(received, terms, noise_var):
        changed = type(operator)(Realisation(terms, operator.channel.basis), waveform)
        return detector(received, changed, noise_var, link.mapper)

    inputs = [x.clone().requires_grad_() for x in (received, operator.channel.terms, noise_var)]
    assert torch.autograd.gradcheck(llr, inputs, fast_mode=True)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("waveform", "channel"),
    [(tl.WHTDM, tl.TDL()), (tl.OTFS, tl.TDL()), (tl.SCFDMA, tl.TDL()), (tl.OFDM, tl.Rayleigh(3))],
    ids=["whtdm", "otfs", "users", "uncoupled"],
)
def test_ep_driven_from_outside_on_fewer_frames(solver, waveform, channel):
    detector = tl.EP(3, solver=solver, schedule="complex")
    link = tl.Link(tl.QAM(), waveform(**SMALL), channel, detector).double()
    arguments, frames = observed(link, 4), torch.tensor([3, 1])
    state = link.detector.start(*arguments)
    assert_close(state.estimate, tl.LMMSE(solver=solver).estimate(*arguments)[0], 1e-8)
    state.step(*link.mapper.posterior(state.estimate, state.variance))
    state = state[frames]
    state.step(*link.mapper.posterior(state.estimate, state.variance))
    assert_close(state.estimate, link.detector.estimate(*arguments)[0][frames], 1e-6)


@pytest.mark.parametrize("detector", [tl.LMMSE(), tl.EP(2, solver="iterative")], ids=str)
def test_nothing_is_read_where_there_are_no_values(detector, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "BLIND_STEPS", 2)
    link = tl.Link(tl.QAM(), tl.WHTDM(32, blocks=2), tl.TDL(), detector)
    received, operator, *_ = observed(link)
    channel = Realisation(operator.channel.terms.to("meta"), operator.channel.basis.to("meta"))
    assert detector(received.to("meta"), Operator(channel, link.waveform), 0.1, link.mapper).is_meta
    with fake_cuda(link):
        assert link(link.random_bits(2), 0.1).is_cuda


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_vmap_over_the_noise():
    link = tl.Link(tl.QAM(), tl.WHTDM(32, blocks=2), tl.TDL(), tl.LMMSE())
    received, operator, _, mapper = observed(link)
    mapped = torch.vmap(lambda noise_var: link.detector(received, operator, noise_var, mapper))
    expected = tl.LMMSE(solver="dense")(received, operator, 0.1, mapper)
    assert_close(mapped(torch.tensor([0.1]))[0], expected)


@pytest.mark.parametrize("detector", [tl.LMMSE(), tl.EP(2, solver="iterative")], ids=str)
def test_autocast_changes_nothing(detector):
    arguments = observed(tl.Link(tl.QAM(), tl.WHTDM(), tl.TDL(), detector))
    for dtype in (torch.bfloat16, torch.float16):
        with torch.autocast("cpu", dtype):
            lowered = detector(*arguments)
        assert torch.equal(lowered, detector(*arguments))


@pytest.mark.parametrize(
    ("waveform", "speed_kmh", "noise_var", "warns"),
    [
        (tl.WHTDM(), 120, 0.03, False),
        (tl.WHTDM(), 500, 1e-3, True),
        (tl.AFDM(8192, 1024, 1), 120, 0.03, False),
        (tl.WHTDM(8192, 1024, 1), 120, 0.03, True),
    ],
)
def test_variances_in_doubt_are_warned_of(waveform, speed_kmh, noise_var, warns):
    link = tl.Link(tl.QAM(), waveform, tl.TDL(speed_kmh=speed_kmh), tl.LMMSE(solver="iterative"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        link.llr(link.draw(2, 0), noise_var)
    assert bool(caught) == warns


@pytest.mark.parametrize("kind", [tl.LMMSE, tl.EP])
def test_the_size_limit_binds_the_dense_solver_alone(kind):
    parts = tl.QAM(), tl.OTFS(2 * auto.MAX_DENSE, 1024, 2), tl.TDL()
    with pytest.raises(ValueError, match="solver=auto"):
        tl.Link(*parts, kind(solver="dense"))
    link = tl.Link(*parts, kind())
    assert scores(link, link.detector, 1, 25)[0] < scores(link, tl.OneTap(), 1, 25)[0] + 1 < 300


def test_users_keep_their_channels_in_very_long_blocks():
    waveform = tl.SCFDMA(8192, 8, 1, transform="dft")
    link = tl.Link(tl.QAM(), waveform, tl.Rayleigh(), tl.LMMSE())
    assert scores(link, link.detector, 2, 60)[0] == 0


def test_refusals_name_the_solver():
    with pytest.raises(ValueError, match="solver=iterativ is unknown"):
        tl.EP(solver="iterativ")
    parts = spread(4, 1, 4, 2, rule="covariance"), tl.WHTDM(), tl.TDL()
    with pytest.raises(ValueError, match=r"solver=iterative .*rule=covariance"):
        tl.Link(*parts, tl.LMMSE(solver="iterative"))
    arguments = observed(tl.Link(*parts, tl.LMMSE()))
    assert torch.equal(tl.LMMSE()(*arguments), tl.LMMSE(solver="dense")(*arguments))


def test_auto_does_not_count_on_the_zeros_that_all_streams_share():
    waveform = ZeroPadded(tl.WHTDM, size=160, cp=32, blocks=1)
    link = tl.Link(tl.QAM(), waveform, tl.TDL(), tl.LMMSE(), tx_antennas=2, rx_antennas=2)
    arguments = observed(link)
    variances = [tl.EP(1, solver=each).estimate(*arguments)[1] for each in ("auto", "dense")]
    assert (variances[0] / variances[1] - 1).abs().mean() < 0.05
    with pytest.warns(UserWarning, match="zero-padded streams"):
        tl.LMMSE(solver="iterative").estimate(*arguments)


def test_ep_warns_of_the_iterative_solver_on_spread_streams():
    detector = tl.EP(solver="iterative")
    with pytest.warns(UserWarning, match="which uncertain symbols meet"):
        tl.Link(tl.QAM(), tl.WHTDM(), tl.TDL(), detector, tx_antennas=2, rx_antennas=2)
