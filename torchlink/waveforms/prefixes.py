"""Any waveform with zero padding or one prefix a frame, in place of a prefix on each block."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlink._core.checks import require
from torchlink._core.settings import fix_settings
from torchlink.transforms.fourier import idft
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.grid import MAX_SIZE, Grid
from torchlink.waveforms.operations import Operations


class PrefixWrapper(Waveform):
    """A waveform made of the blocks of another one, ``inner``, which has no prefix of its own."""

    prefix: str
    inner: Waveform
    _fixed = (*Waveform._fixed, "inner")

    def __init__(self, inner: Waveform, grid: Grid, cp: int) -> None:
        super().__init__(grid.size, grid.cp, grid.blocks, grid.spacing_khz)
        fix_settings(inner)  # the tables kept here would not follow a change
        self.inner = inner
        self.grid = grid
        self.cp = cp
        self.symbols = inner.symbols * grid.parts
        self.is_unitary = inner.is_unitary
        self.symbol_energy = inner.symbol_energy
        self.users = inner.users
        self.users_share_bins = inner.users > 1
        self.max_doppler_hz = inner.max_doppler_hz

    @property
    def title(self) -> str:
        return f"{self.inner.title} with prefix={self.prefix}"

    def operations(self) -> Operations:
        return self.inner.operations()

    def check(self) -> None:
        self.inner.check()
        self._check_declarations()


class ZeroPadded(PrefixWrapper):
    """Blocks whose last ``cp`` samples are empty, and no prefix (``prefix=zero``).

    Each block's echo dies away in its own empty tail, so the convolution is circular.

    Args:
        kind: the class of the waveform. It is built for blocks of ``size - cp`` samples.
        size: samples in a block, the empty ones included.
        cp: empty samples at the end of each block.
        blocks: blocks in a frame.
        spacing_khz: the carrier spacing in kHz, which is the sample rate over ``size``.
        options: further arguments of ``kind``.

    >>> from torchlink import OTFS
    >>> ZeroPadded(OTFS, size=3, cp=1, blocks=4)(torch.ones(4, 2)).real
    tensor([2., 2., 0., 0., 0., 0., 0., 0., 0., 0., 0., 0.])
    """

    prefix = "zero"

    def __init__(
        self,
        kind: Callable[..., Waveform],
        size: int = 64,
        cp: int = 32,
        blocks: int = 16,
        spacing_khz: float = 120.0,
        **options: Any,
    ) -> None:
        grid = Grid(size, 0, blocks, spacing_khz, padding=cp)
        filled = size - cp
        require(
            0 < filled <= size,
            f"cp={cp} zeros are a part of the size={size} samples of a block: use 0 to {size - 1}",
        )
        timing = {"size": filled, "cp": 0, "spacing_khz": spacing_khz * size / filled}
        try:
            inner = kind(**timing, blocks=blocks, **options)
        except ValueError as error:
            if not re.search(r"size|guard|levels|users", str(error)):
                raise
            raise ValueError(
                f"prefix=zero leaves size − cp = {filled} samples to the transform, where {error}"
            ) from error
        super().__init__(inner, grid, cp)
        self.spans_blocks = inner.spans_blocks

    @property
    def symbols_per_lag(self) -> int:
        return int(self.spans_blocks)

    def modulate(self, symbols: Tensor) -> Tensor:
        return pad(self.inner.modulate(symbols), (0, self.cp))

    def demodulate(self, samples: Tensor) -> Tensor:
        return self.inner.demodulate(samples[..., : self.inner.size])

    def spread(self, symbols: Tensor) -> Tensor:
        return self.inner.spread(symbols)

    def despread(self, samples: Tensor) -> Tensor:
        return self.inner.despread(samples)

    def to_outputs(self, bins: Tensor) -> Tensor:
        samples = idft(bins)
        tail = samples[..., self.inner.size :]
        if self.spans_blocks and self.cp:
            tail = self.despread(tail)
        return torch.cat([self.demodulate(samples), tail], -1)


class FramePrefixed(PrefixWrapper):
    """One cyclic prefix before the whole frame (``prefix=frame``).

    The blocks interfere, so everything else sees a single block of ``blocks * size`` samples.
    Its symbols are those of block after block; with several users, user after user.

    Args:
        kind: the class of the waveform.
        size: samples in each of its blocks.
        cp: samples in the one prefix.
        blocks: how many of its blocks a frame has.
        spacing_khz: the carrier spacing in kHz, which is the sample rate over ``size``.
        options: further arguments of ``kind``.

    >>> from torchlink import OTFS
    >>> waveform = FramePrefixed(OTFS, size=8, cp=3, blocks=8)
    >>> waveform.blocks, waveform.size, waveform.grid.samples
    (1, 64, 67)
    """

    prefix = "frame"

    def __init__(
        self,
        kind: Callable[..., Waveform],
        size: int = 64,
        cp: int = 32,
        blocks: int = 16,
        spacing_khz: float = 120.0,
        **options: Any,
    ) -> None:
        inner = kind(size=size, cp=0, blocks=blocks, spacing_khz=spacing_khz, **options)
        require(
            size * blocks <= MAX_SIZE,
            f"prefix=frame makes one block of {size * blocks} samples (limit {MAX_SIZE}): "
            "use fewer blocks, or prefix=zero",
        )
        super().__init__(inner, Grid(size * blocks, cp, 1, spacing_khz / blocks, parts=blocks), cp)

    @property
    def native(self) -> Waveform:
        return self.inner

    def from_native(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), self.users, -1).swapaxes(0, 1).reshape(1, -1)

    def modulate(self, symbols: Tensor) -> Tensor:
        shares = symbols.unflatten(-1, (self.users, self.inner.blocks, -1))
        return self.inner.modulate(shares.transpose(-3, -2).flatten(-2)).flatten(-2)

    def demodulate(self, samples: Tensor) -> Tensor:
        symbols = self.inner.demodulate(samples.unflatten(-1, (self.inner.blocks, -1)))
        return symbols.unflatten(-1, (self.users, -1)).transpose(-3, -2).flatten(-3)
