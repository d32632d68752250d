"""One draw of a few paths, each with a delay and a Doppler shift."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchlink._frames import own_axes
from torchlink._tensors import product
from torchlink.channels.realisation import (
    Realisation,
    TapRealisation,
    bin_spectra,
    early_samples,
)
from torchlink.channels.tones import Tones, turns
from torchlink.waveforms import Grid


class PathRealisation(TapRealisation):
    """r[q] = Σₚ hₚ·exp(j2π·νₚ·(q − lₚ))·s[q − lₚ], with q = 0 at the start of the first prefix.

    Its taps and its convolution are exact; the operator is so within the tolerance of ``tones``.

    Args:
        grid: the timing of the frame.
        gains: hₚ·sinc(lag − lₚ), complex ``[..., paths, lags]``.
        lags: the delays of the taps, in samples.
        delays: lₚ in samples; broadcasts as ``[..., paths]``.
        shifts: νₚ in cycles a sample; broadcasts likewise.
        tones: the shifts that can occur.
    """

    _per_frame = own_axes(**TapRealisation._per_frame, delays=1, shifts=1)

    def __init__(
        self, grid: Grid, gains: Tensor, lags: range, delays: Tensor, shifts: Tensor, tones: Tones
    ) -> None:
        self.grid, self.gains, self.lags, self.doppler = grid, gains, lags, None
        self.delays, self.shifts = (each.expand(gains.shape[:-1]) for each in (delays, shifts))
        self.advance = early_samples(grid, lags)
        if not any(tones.shifts):
            spectra = bin_spectra(gains.sum(-2, keepdim=True), lags, grid)
            Realisation.__init__(self, spectra.unsqueeze(-2))
            return
        # A tone is its course within a block, times its phase at the start of each block.
        course = turns(shifts.unsqueeze(-1) * self._count(grid.size))
        course = product(course, tones.basis(0, gains).T / grid.size + 0j).mT
        starts = self._phases(self._count(grid.blocks) * (grid.size + grid.cp) + grid.cp)
        weights = (course.unsqueeze(-2) * starts.unsqueeze(-3)).flatten(-3, -2)
        terms = weights @ bin_spectra(gains, lags, grid)
        basis = tones.basis(self.advance, gains)
        Realisation.__init__(self, terms.unflatten(-2, (len(basis), -1)), basis)

    def taps(self) -> Tensor:
        return self._phases(self._count(self.grid.samples)) @ self.gains

    def _each_tap(self) -> Iterable[Tensor]:
        return self.taps().unbind(-1)

    def _phases(self, times: Tensor) -> Tensor:
        """Of each path at these samples of the receiver's clock, ``[..., times, paths]``."""
        sent_at = times.unsqueeze(-1) - (self.delays + self.advance).unsqueeze(-2)
        return turns(sent_at * self.shifts.unsqueeze(-2))

    def _count(self, stop: int) -> Tensor:
        return torch.arange(stop, dtype=self.shifts.dtype, device=self.shifts.device)
