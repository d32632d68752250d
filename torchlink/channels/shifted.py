"""A delay profile whose paths each have a Doppler shift of their own."""

from collections.abc import Sequence

import torch

from torchlink._checks import require
from torchlink._constants import vector
from torchlink._tensors import complex_normal
from torchlink.channels.path_realisation import PathRealisation
from torchlink.channels.profile import SINC_MARGIN, DelayProfile, path_table
from torchlink.channels.tones import Tones, require_resolvable
from torchlink.waveforms import Grid


class ShiftedProfile(DelayProfile):
    """Each path has one Rayleigh gain for a frame, and turns at its own fixed shift.

    These are the paths of `Paths`, in units that do not depend on the waveform.

    Args:
        dopplers_hz: the shift of each path, in hertz.
        line_of_sight: the first path does not fade; only its phase is drawn.

    The other arguments are those of `DelayProfile`.
    """

    _fixed = ("doppler_hz", "fading")

    def __init__(
        self,
        delays_ns: Sequence[float],
        powers: Sequence[float],
        dopplers_hz: Sequence[float],
        *,
        line_of_sight: bool = False,
        min_lag: int = -SINC_MARGIN,
        max_lag: int | None = None,
        round_delays: bool = False,
    ) -> None:
        require(len(dopplers_hz) == len(powers), "dopplers_hz and powers must have the same length")
        super().__init__(
            delays_ns,
            powers,
            line_of_sight=line_of_sight,
            min_lag=min_lag,
            max_lag=max_lag,
            doppler_hz=max(map(abs, dopplers_hz), default=0),
            round_delays=round_delays,
        )
        self._shifts_hz = tuple(map(float, dopplers_hz))

    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> PathRealisation:
        like, lags, rate = self.anchor, self.lags(grid), grid.sample_rate_hz
        cycles = tuple(shift * grid.size / rate for shift in self._shifts_hz)
        require_resolvable(max(map(abs, cycles)), grid.size, "the Doppler column")
        gains = complex_normal((*batch, len(self.powers), 1), like, generator)
        if self.line_of_sight:
            gains = torch.cat([gains[..., :1, :].sgn(), gains[..., 1:, :]], -2)
        delays = self._delays_on(grid)
        return PathRealisation(
            grid,
            gains * path_table(delays, self.powers, rate, lags, like=like),
            lags,
            vector(delays, like=like) * (1e-9 * rate),
            vector(cycles, like=like) / grid.size,
            Tones(grid.size, cycles, self.tolerance),
        )
