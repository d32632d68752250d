"""One draw of a few paths, each with a delay and a Doppler shift."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchlink._core.frames import own_axes
from torchlink._core.tensors import product
from torchlink.channels.realisation import (
    Realisation,
    TapRealisation,
    bin_spectra,
)
from torchlink.channels.tones import Tones, phasors
from torchlink.waveforms import Grid


class PathRealisation(TapRealisation):
    """r[q] = Σₚ hₚ·exp(j2π·νₚ·(q − lₚ))·s[q − lₚ], with q = 0 at the start of the first prefix.

    Its taps and its convolution are exact. The operator is accurate to the tolerance of ``tones``.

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
        self._set_taps(grid, gains, lags)
        self.delays = delays.expand(gains.shape[:-1])
        self.shifts = shifts.expand(gains.shape[:-1])
        if not any(tones.shifts):
            spectra = bin_spectra(gains.sum(-2, keepdim=True), lags, grid)
            Realisation.__init__(self, spectra.unsqueeze(-2))
            return
        # A Doppler shift is a tone within each block, times a phase at the start of the block.
        tone = phasors(shifts.unsqueeze(-1) * self._indices(grid.size))
        coefficients = product(tone, tones.basis(0, gains).T / grid.size + 0j).mT
        starts = self._phases(self._indices(grid.blocks) * (grid.size + grid.cp) + grid.cp)
        weights = (coefficients.unsqueeze(-2) * starts.unsqueeze(-3)).flatten(-3, -2)
        terms = weights @ bin_spectra(gains, lags, grid)
        basis = tones.basis(self.advance, gains)
        Realisation.__init__(self, terms.unflatten(-2, (len(basis), -1)), basis)

    def taps(self) -> Tensor:
        return self._phases(self._indices(self.grid.samples)) @ self.gains

    def taps_at_start(self) -> Tensor:
        return self.taps_before(0.0)

    def taps_before(self, delay_s: float) -> Tensor:
        """The taps ``[..., lags]`` that these paths had some seconds before the frame."""
        time = self.shifts.new_full((1,), -delay_s * self.grid.sample_rate_hz)
        return (self._phases(time) @ self.gains).squeeze(-2)

    def _each_tap(self) -> Iterable[Tensor]:
        return self.taps().unbind(-1)

    def _phases(self, times: Tensor) -> Tensor:
        """The phasor of each path at these samples of the receiver, ``[..., times, paths]``."""
        sent_at = times.unsqueeze(-1) - (self.delays + self.advance).unsqueeze(-2)
        return phasors(sent_at * self.shifts.unsqueeze(-2))

    def _indices(self, stop: int) -> Tensor:
        return torch.arange(stop, dtype=self.shifts.dtype, device=self.shifts.device)
