"""Selected mapping on a whole frame: for each user and antenna, and around the pilots."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlink._core.constants import constant
from torchlink.frontend.slm import SLM, among_data
from torchlink.waveforms import PilotPattern, Waveform
from torchlink.waveforms.placement import Placement
from torchlink.waveforms.streams import by_antenna, side_by_side


@dataclass(frozen=True)
class Scrambler:
    """Each stream has an amplifier of its own, and so chooses the candidate of each block itself.

    A stream is what one user sends from one antenna. Its symbols lie beside those of the others,
    ``[..., blocks, streams * slm.symbols]``, and the choices are ``[..., streams * blocks]``.

    Attributes:
        slm: the table of candidates. Its owner moves, trains and stores it.
        data_mask: the bytes of booleans that are shaped like a frame's symbols, if only some of
            those carry data.
    """

    slm: SLM
    streams: int = 1
    data_mask: bytes | None = None

    def choose(self, data: Tensor, modulate: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The scrambled data, and the choices.

        Args:
            modulate: maps data to the samples ``[..., streams, blocks, size]``.
        """
        if self._is_plain:
            return self.slm(data, lambda each: modulate(each).squeeze(-3))
        arguments: list[Any] = [
            by_antenna(data, self.streams),
            lambda each: modulate(side_by_side(each)),
        ]
        if self.data_mask is not None:
            arguments.append(self.is_data())
        scrambled, choice = self.slm(*arguments)
        return side_by_side(scrambled), choice.flatten(-2)

    def placement(self, choice: Tensor) -> Placement:
        """The chosen scramblings, as a linear map on the symbols of all streams."""
        if self._is_plain:
            return self.slm.placement(choice)
        return self._side_by_side(self.slm.placement(choice.unflatten(-1, (self.streams, -1))))

    def all_candidates(self, ndim: int) -> Placement:
        """Each scrambling for all streams at once, on a new first axis before ``ndim`` axes."""
        if self._is_plain:
            return self.slm.all_candidates(ndim)
        return self._side_by_side(self.slm.all_candidates(ndim + 1))

    def by_choice(self, values: Tensor) -> Tensor:
        """The sum of some values over the symbols that each choice scrambles."""
        return values.unflatten(-1, (self.streams, -1)).sum(-1).mT.flatten(-2)

    def is_data(self) -> Tensor | None:
        """Booleans ``[streams, blocks, slm.symbols]``, unless all symbols carry data."""
        if self.data_mask is None:
            return None
        return _by_stream(self.data_mask, self.streams, self.slm.symbols, like=self.slm.anchor)

    @property
    def _is_plain(self) -> bool:
        return self.streams == 1 and self.data_mask is None

    def _side_by_side(self, by_stream: Placement) -> Placement:
        by_stream = among_data(by_stream, self.is_data())
        symbols = self.slm.symbols
        starts = symbols * torch.arange(self.streams, device=by_stream.positions.device)
        positions = by_stream.positions + starts[:, None, None]
        phases = by_stream.phases
        if phases is not None:
            phases = side_by_side(phases.expand(positions.shape))
        alike = self.streams == 1 or not self.slm.permute
        return Placement(self.streams * symbols, side_by_side(positions), phases, alike)


def scrambled_symbols(waveform: Waveform, pilots: PilotPattern | None) -> int:
    """The ``symbols`` of an `SLM` for this waveform and these pilots."""
    placement = None if pilots is None else pilots.placement
    symbols = waveform.symbols if placement is None else placement.positions.shape[-1]
    return symbols // waveform.users


@constant
def _by_stream(mask: bytes, streams: int, symbols: int) -> np.ndarray:
    return np.frombuffer(mask, bool).reshape(-1, streams, symbols).swapaxes(0, 1)
