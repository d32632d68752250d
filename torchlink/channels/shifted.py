"""A delay profile whose paths each have a Doppler shift of their own."""

from collections.abc import Sequence

import torch

from torchlink._core.checks import require
from torchlink._core.constants import vector
from torchlink._core.tensors import complex_normal
from torchlink.channels.base import has_closed_forms
from torchlink.channels.batch import direct_ray_gains, scattered_gains
from torchlink.channels.interpolation import SINC_MARGIN
from torchlink.channels.path_realisation import PathRealisation
from torchlink.channels.profile import DelayProfile
from torchlink.channels.tones import Tones, require_resolvable
from torchlink.waveforms import Grid


class ShiftedProfile(DelayProfile):
    """Each path has one Rayleigh gain for a frame, and a fixed Doppler shift of its own.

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

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> PathRealisation:
        like = self.anchor
        lags = self.lags(grid)
        rate_hz = grid.sample_rate_hz
        cycles_per_block = tuple(shift * grid.size / rate_hz for shift in self._shifts_hz)
        require_resolvable(max(map(abs, cycles_per_block)), grid.size, "the Doppler column")
        white = complex_normal((*batch, len(self.powers), 1), like, generator)
        gains = scattered_gains(white, batch)
        if self.line_of_sight:
            gains = torch.cat([direct_ray_gains(white[..., :1, :], batch), gains[..., 1:, :]], -2)
        return PathRealisation(
            grid,
            gains * self._path_table(grid, lags),
            lags,
            vector(self._delays_on(grid), like=like) * (1e-9 * rate_hz),
            vector(cycles_per_block, like=like) / grid.size,
            Tones(grid.size, cycles_per_block, self.tolerance),
        )
