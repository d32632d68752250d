"""Under autocast our layers keep float32, and a user's network keeps its low precision."""

import pytest
import torch
from small_links import LINKS, SHORT
from support import DETECTORS, MAPPERS, SMALL, assert_rate, covering, noise
from torch import nn

import torchlink as tl
from torchlink import mapping, receivers, transforms
from torchlink.simulation import closed_form_ber, simulate_ber
from torchlink.training.losses import LOSSES

DTYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}
both = pytest.mark.parametrize("dtype", DTYPES.values(), ids=DTYPES)


def assert_unchanged(dtype, compute):
    """Autocast comes first, so that no table is left over from a plain call."""
    with torch.autocast("cpu", dtype):
        lowered = compute()
    for low, plain in zip(lowered, compute(), strict=True):
        assert low.dtype == plain.dtype and torch.equal(low, plain)


def outputs(link):
    draw = link.draw(2, 0)
    return link.llr(draw, 0.02), link.decide(draw, 0.02), link.transmit(draw.bits)


@covering(make=LINKS, dtype=DTYPES)
def test_links(make, dtype):
    assert_unchanged(dtype, lambda: (torch.manual_seed(0), outputs(make()))[1])


@covering(make=MAPPERS, dtype=DTYPES)
def test_every_mapper_with_every_detector(make, dtype):
    mapper, brief = make(), {"ep": lambda: tl.EP(2), "oamp": lambda: tl.OAMP(2)}
    for detector in (
        DETECTORS | SHORT | brief | {"unrolled_ep": lambda: tl.UnrolledEP(2)}
    ).values():
        if detector is tl.KBest and mapper.group_size > 1:  # It refuses groups.
            continue
        link = tl.Link(mapper, tl.WHTDM(8, 14, 2), tl.TDL(), detector())
        assert_unchanged(dtype, lambda link=link: outputs(link))


@pytest.mark.parametrize("waveform", [tl.OFDM, tl.WHTDM])
@pytest.mark.parametrize("streams", [1, 3])
@pytest.mark.filterwarnings("ignore:the iterative solver")
def test_the_real_model_of_ep_without_matrices(waveform, streams):
    parts = tl.QAM(16), waveform(16, 14, 2), tl.TDL(), tl.EP(3, solver="iterative")
    link = tl.Link(*parts, tx_antennas=streams, rx_antennas=streams)
    assert_unchanged(torch.bfloat16, lambda: outputs(link))


@both
def test_transforms_measures_and_losses(dtype):
    real, mapper = torch.randn(64, 1024), MAPPERS["jmsim"]()
    link = tl.Link(mapper, tl.WHTDM(**SMALL), tl.TDL(), tl.LMMSE())
    layers = transforms.FWHT("sequency"), transforms.DWT("db4")
    assert_unchanged(dtype, lambda: [f(real) for each in layers for f in (each, each.inverse)])
    assert_unchanged(dtype, lambda: [loss(link, link.draw(2, 0), 0.1) for loss in LOSSES.values()])
    assert_unchanged(dtype, lambda: [mapping.union_bound(mapper, 0.1)])
    large, estimate = tl.IndexMapper(24, 12), noise(3, 24)
    assert_unchanged(dtype, lambda: [large.decide(estimate, 0.1), *large.posterior(estimate, 0.1)])


@both
def test_1024qam_keeps_its_error_rate(dtype):
    with torch.autocast("cpu", dtype):
        link = tl.Link(tl.QAM(1024), tl.OFDM(), tl.AWGN(), tl.OneTap())
        assert_rate(link, closed_form_ber(link, 36), snr_db=36)


class Network(receivers.Detector):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 2, bias=False).requires_grad_(False)
        self.layer.weight.copy_(-10 * torch.eye(2))

    def forward(self, received, operator, noise_var, mapper):
        llr = self.layer(torch.view_as_real(received)).flatten(-2)
        self.dtype = llr.dtype
        return llr


@both
def test_a_users_network_runs_low_and_is_counted_exactly(dtype):
    link = tl.Link(tl.QAM(), tl.OFDM(), tl.AWGN(), Network())
    [plain] = simulate_ber(link, snr_db=[-5], precision=0, max_frames=64)
    with torch.autocast("cpu", dtype):
        assert link(link.random_bits(1), 0.1).dtype == torch.float32
        link.detector.dtype = None
        [low] = simulate_ber(link, snr_db=[-5], precision=0, max_frames=64)
    assert link.detector.dtype == dtype and low["bit_errors"] == plain["bit_errors"]
