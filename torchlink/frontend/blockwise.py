"""Distortions that treat each block as one period of a signal, as stages on the stream."""

from collections.abc import Callable

from torch import Tensor

from torchlink._core.tensors import as_tensor
from torchlink.frontend.stages import Signal, require_samples_like
from torchlink.waveforms.grid import join_windows, prefixes_of

# It takes blocks, and their nominal mean power.
Distortion = Callable[[Tensor, Tensor | float], Tensor]


def distort_sent_blocks(distortion: Distortion, signal: Signal) -> Signal:
    """Distort the blocks ``[..., tx * users, blocks, size]``, and give each its prefix anew."""
    by_antenna = signal.blocks().transpose(-4, -3)
    blocks = by_antenna.flatten(-4, -3)
    distorted = distortion(blocks, signal.power)
    require_samples_like(blocks, distorted, type(distortion).__name__)
    by_user = distorted.reshape(by_antenna.shape).transpose(-4, -3)
    return signal.with_samples(signal.grid.add_prefix(by_user))


def distort_received_blocks(
    distortion: Distortion, signal: Signal, in_prefixes: Distortion | None = None
) -> Signal:
    """Distort the windows ``[..., rx, blocks, size]``, and the prefixes with ``in_prefixes``."""
    power = as_tensor(signal.power, signal.samples).unsqueeze(-1)
    prefixes = prefixes_of(signal.grid, signal.samples)
    if in_prefixes is not None:
        prefixes = in_prefixes(prefixes, power)
    blocks = distortion(signal.blocks(), power)
    return signal.with_samples(join_windows(signal.grid, prefixes, blocks, signal.advance))
