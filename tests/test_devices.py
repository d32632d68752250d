"""Every layer on CUDA tensors: fake ones here, real ones where there is a GPU."""

import pytest
import torch
from fake_cuda import fake_cuda
from support import (
    CHANNELS,
    DETECTORS,
    MAPPERS,
    SMALL,
    WAVEFORMS,
    assert_close,
    each,
    per_user_link,
    spread,
)

import torchlink as tl
from torchlink import receivers, transforms
from torchlink.coding import Polar
from torchlink.frontend import SLM, FrontEnd
from torchlink.simulation import simulate_ber
from torchlink.training.losses import LOSSES
from torchlink.waveforms import PilotCodes, Pilots


def link_of(mapper=None, waveform=None, channel=None, detector=None, **options):
    parts = (
        mapper or tl.QAM(),
        waveform or tl.WHTDM(**SMALL),
        channel or tl.TDL(),
        detector or tl.LMMSE(),
    )
    return tl.Link(*parts, **options)


def with_pilots(kind, estimator, rule, **options):
    waveform, channel = tl.OFDM(blocks=2), tl.Rayleigh(2)
    pilots = kind(waveform, **options)
    csi = estimator(waveform, channel, pilots, rule)
    return link_of(
        None, waveform, channel, pilots=pilots, csi=csi, slm=SLM(48, phases=8, blind=True)
    )


SHORT = {
    "cd_mamp": lambda: tl.CDMAMP(3),
    "banded": lambda: tl.CDMAMP(3, bandwidth=1),
    "mamp": lambda: tl.MAMP(3),
    "unrolled": lambda: tl.UnrolledCDMAMP(3),
}
LINKS = {
    **{
        f"mapper_{n}": lambda m=m: link_of(mapper=m(), detector=tl.EP(2))
        for n, m in MAPPERS.items()
    },
    **{f"waveform_{n}": lambda w=w: link_of(waveform=w()) for n, w in WAVEFORMS.items()},
    **{f"channel_{n}": lambda c=c: link_of(channel=c()) for n, c in CHANNELS.items()},
    **{f"detector_{n}": lambda d=d: link_of(detector=d()) for n, d in (DETECTORS | SHORT).items()},
    "per_user": per_user_link,
    "covariance": lambda: link_of(mapper=spread(4, 1, 4, 2)),
    "frame_csi": lambda: link_of(csi=receivers.FrameCSI()),
    "polar": lambda: link_of(code=Polar(8, 16)),
    "frontend": lambda: link_of(
        frontend=FrontEnd(clip_db=6, dac_bits=6, adc_bits=6, backoff_db=6, oversampling=2)
    ),
    "spline": lambda: with_pilots(Pilots, receivers.SplineEstimator, "auto"),
    "glrt": lambda: with_pilots(PilotCodes, receivers.LMMSEEstimator, "glrt"),
    "anchor": lambda: with_pilots(PilotCodes, receivers.LMMSEEstimator, "anchor", subblock=16),
    "correlation": lambda: with_pilots(PilotCodes, receivers.SplineEstimator, "correlation"),
}


@each(LINKS)
def test_links_run_on_fake_cuda(make):
    with fake_cuda(make()) as link:
        bits = link.random_bits(2)
        outputs = (
            link(bits, 0.1),
            link.decide(link._draw(bits, None, None), 0.1),
            link.transmit(bits),
        )
        assert all(output.is_cuda for output in outputs)


def test_losses_large_transforms_and_ranking_run_on_fake_cuda():
    with fake_cuda(link_of(mapper=spread(4, 1, 4, 2))) as link:
        draw = link._draw(link.random_bits(2), None, None)
        assert all(loss(link, draw, 0.1).is_cuda for loss in LOSSES.values())
    for transform in (transforms.FWHT("sequency"), transforms.DWT("db4")):
        with fake_cuda(transform):
            assert transform.inverse(
                transform(torch.zeros(2, 256, dtype=torch.cfloat, device="cuda"))
            ).is_cuda
    with fake_cuda(tl.IndexMapper(24, 12)) as mapper:
        symbols = mapper(torch.zeros(2, mapper.bits_per_group, device="cuda"))
        assert mapper.decide(symbols, 0.1).is_cuda and mapper.posterior(symbols, 0.1)[1].is_cuda


@pytest.mark.parametrize(
    "fault", [lambda x: x.sum().item(), lambda x: x + torch.ones(3), lambda x: bool(x.any())]
)
def test_the_fake_notices_stalls_and_mixed_devices(fault):
    with fake_cuda(torch.nn.Identity()), pytest.raises(RuntimeError):
        fault(torch.zeros(3, device="cuda"))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@each(LINKS)
def test_a_gpu_agrees_with_the_cpu(make):
    link = make()
    bits = link.random_bits(2)
    expected, [on_cpu] = link.transmit(bits), simulate_ber(link, snr_db=[5], max_frames=256)
    assert_close(link.cuda().transmit(bits.cuda()).cpu(), expected, 0.1 if link.frontend else 1e-3)
    [on_gpu] = simulate_ber(link, snr_db=[5], max_frames=256)
    assert abs(on_gpu["ber"] - on_cpu["ber"]) < 2 * (on_cpu["ber_high"] - on_cpu["ber_low"])
