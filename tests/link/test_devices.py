"""Every layer on CUDA tensors: fake ones here, real ones where there is a GPU."""

import pytest
import torch
from fake_cuda import fake_cuda
from small_links import LINKS, link_of
from support import (
    assert_close,
    each,
    slow,
    spread,
)

import torchlink as tl
from torchlink import transforms
from torchlink.simulation import simulate_ber
from torchlink.training.losses import LOSSES

# These take the same path as a constellation of another size.
REPEATS = ("mapper_qam4", "mapper_qam32", "mapper_qam64")


@pytest.mark.parametrize(
    "make",
    [slow(make) if name in REPEATS else make for name, make in LINKS.items()],
    ids=LINKS,
)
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
