"""The mean power in the cyclic prefix, which pilots and empty symbols can make unlike the rest."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchlink._core.constants import cast
from torchlink._core.seeds import fixed_rng
from torchlink._core.tensors import abs2, complex_dtype
from torchlink._core.tracing import uncompiled
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.grid import with_prefix
from torchlink.waveforms.pilots import PilotPattern
from torchlink.waveforms.streams import by_antenna

# The mean over the codes of pilots that carry bits is taken over so many blocks.
CODED_BLOCKS = 1024
SLICE_VALUES = 2**20


@uncompiled
@torch.no_grad()
def prefix_power(waveform: Waveform, pilots: PilotPattern | None, layers: int) -> float:
    """The mean power of a sample in a prefix, for uncorrelated data symbols of equal power.

    Args:
        waveform: that of one antenna.
        pilots: those of all ``layers``, side by side.
    """
    like = waveform.anchor
    share = _share_in_prefix(waveform)
    if pilots is None:
        return float(share.sum()) / waveform.grid.cp
    shape = waveform.blocks, layers * waveform.symbols
    is_data = cast(np.broadcast_to(1.0 * pilots.data_mask, shape), like.device, like.dtype)
    of_data = pilots.data_power * (by_antenna(is_data, layers) * share).sum(-1).mean()

    frames = max(1, CODED_BLOCKS // waveform.blocks) if pilots.bits else 1
    bits = fixed_rng("prefix").randint(2, size=(frames, waveform.blocks, pilots.bits))
    values = pilots(cast(1.0 * bits, like.device, like.dtype)).expand(frames, *shape)
    samples = waveform.modulate(by_antenna(values, layers))
    of_pilots = abs2(with_prefix(samples, waveform.grid.cp)[..., : waveform.grid.cp]).mean()
    return float(of_data) / waveform.grid.cp + float(of_pilots)


def _share_in_prefix(waveform: Waveform) -> Tensor:
    """The share ``[symbols]`` of each symbol's energy that the prefixes repeat."""
    like = waveform.anchor
    size = waveform.size
    repeated = torch.arange(-waveform.grid.cp, 0, device=like.device) % size
    counts = torch.bincount(repeated, minlength=size).to(like)
    if waveform.spans_blocks:  # Symbol n of each block lies on sample n of all blocks.
        return counts[: waveform.symbols]
    # Row n of U is the conjugate of what the demodulator makes of an impulse at sample n.
    share = like.new_zeros(waveform.symbols)
    for samples in repeated.unique().split(max(1, SLICE_VALUES // size)):
        impulses = one_hot(samples, size).to(complex_dtype(like)).unsqueeze(-2)
        rows = abs2(waveform.demodulate(impulses)).squeeze(-2)
        share = share + (counts[samples, None] * rows).sum(0)
    return share
