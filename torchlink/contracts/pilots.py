"""The rules of pilot patterns."""

import torch
from torch import Tensor

from torchlink._core.bits import random_bits
from torchlink._core.checks import require
from torchlink._core.tensors import abs2
from torchlink.contracts.rules import Contract, require_shape
from torchlink.waveforms import PilotPattern
from torchlink.waveforms.streams import by_antenna


def _values(pilots: PilotPattern) -> Tensor:
    return pilots(random_bits((2, len(pilots.mask), pilots.bits), pilots.anchor))


def pilot_shapes(pilots: PilotPattern) -> None:
    """forward gives complex [..., blocks, symbols], and 0 outside mask"""
    symbols = _values(pilots)
    require_shape("forward", symbols, *symbols.shape[:-2], *pilots.mask.shape, is_complex=True)
    require(not symbols[..., ~torch.tensor(pilots.mask)].any(), "it fills other symbols")


def frame_power(pilots: PilotPattern) -> None:
    """pilots and data together have a mean power of 1"""
    power = float(abs2(_values(pilots)).mean()) + pilots.data_power * pilots.data_mask.mean()
    require(abs(power - 1) < 0.01, f"it is {power:.4g}")


def two_antennas(pilots: PilotPattern) -> None:
    """for_antennas(2) refuses, or gives two layers side by side that differ and keep the power"""
    try:
        layers = pilots.for_antennas(2)
    except ValueError:
        return
    symbols = layers.mask.shape[1]
    require(symbols == 2 * pilots.mask.shape[1], f"the mask has {symbols} symbols in a block")
    pilot_shapes(layers)
    frame_power(layers)
    first, second = by_antenna(_values(layers), 2).flatten(-2).unbind(-2)
    overlap = (first * second.conj()).sum(-1).abs()
    parallel = overlap > 0.99 * (abs2(first).sum(-1) * abs2(second).sum(-1)).sqrt()
    require(not parallel.any(), "both antennas send the same pilots")


PILOTS = Contract((pilot_shapes, frame_power, two_antennas), _values)
