"""The rules of the receiving end. Each is tried on a whole link."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.settings import is_untrained
from torchlink.contracts.rules import Contract, require_close, require_gradient, require_shape
from torchlink.link import Link


def shapes(link: Link) -> None:
    """it gives one real LLR for each bit on the air, and decides on each information bit"""
    draw = link.draw(3, "contract")
    llr = link.llr(draw, 0.1)
    bits = link.decide(draw, 0.1)
    require_shape("the link's llr", llr, 3, link.layout.channel_bits, is_complex=False)
    require_shape("the link's decide", bits, *draw.bits.shape, is_complex=False)


def frames_apart(link: Link) -> None:
    """a frame's LLRs depend on that frame alone, and on its own noise variance"""
    link = link.double()
    draw = link.draw(3, "contract")
    noise_var = link.anchor.new_tensor([0.3, 0.1, 0.03])
    alone = link.llr(draw[:1], noise_var[0])
    if torch.equal(alone, link.llr(draw[:1], noise_var[0])) and not _draws(link):
        require_close(link.llr(draw, noise_var)[:1], alone, 1e-2)


def finite(link: Link) -> None:
    """the LLRs are finite from −20 to 80 dB"""
    draw = link.draw(4, "contract")
    for noise_var in (100.0, 1e-8):
        require(bool(link.llr(draw, noise_var).isfinite().all()), f"not at noise_var={noise_var}")


def llr_sign(link: Link) -> None:
    """an LLR is ln P(1)/P(0): at 25 dB most have the sign of their bit"""
    if not any(map(is_untrained, link.children())):
        draw = link.draw(32, "contract")
        wrong = float(((link.llr(draw, 10**-2.5) > 0) != link.encode(draw.bits)).float().mean())
        require(wrong < 0.3, f"{wrong:.0%} have the other")


def gradients(link: Link) -> None:
    """the LLRs have a finite gradient in what was received"""
    arrival = link.arrival(link.draw(2, "contract"), 0.1)

    def llr(gain: Tensor) -> Tensor:
        signal = arrival.signal and arrival.signal.with_samples(gain * arrival.signal.samples)
        scaled = replace(arrival, bins=gain * arrival.bins, signal=signal)
        return link.receiver.llr(scaled, link.layout)

    require_gradient(llr, arrival.bins.new_ones(()))


def _draws(link: Link) -> bool:
    """Whether the receiver takes random numbers from the arrival's generator."""
    arrival = link.arrival(link.draw(1, "contract"), 0.1)
    assert arrival.generator is not None
    before = arrival.generator.get_state()
    link.receiver.llr(arrival, link.layout)
    return not torch.equal(before, arrival.generator.get_state())


def _exercise(link: Link) -> Tensor:
    return link(link.random_bits(2), 0.1)


RECEIVING = Contract((shapes, frames_apart, finite, llr_sign, gradients), _exercise)
