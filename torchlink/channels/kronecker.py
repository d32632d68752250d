"""Correlation between the antennas."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import torch

from torchlink._core.checks import require, require_choice, warn
from torchlink._core.tracing import has_values, uncompiled
from torchlink.channels.base import Channel, ChannelWrapper, draw, has_closed_forms, survey
from torchlink.channels.batch import ArrayBatch, array_batch
from torchlink.channels.correlation import AntennaCorrelation, EndCorrelation
from torchlink.channels.mixing import Mixer, mixer_for
from torchlink.channels.realisation import TapRealisation
from torchlink.channels.static import AWGN
from torchlink.io.correlations import read_correlation
from torchlink.waveforms import Grid

Correlation = float | Sequence[Sequence[complex]] | np.ndarray | torch.Tensor | str | Path

PROBE_FRAMES = 8


class Kronecker(ChannelWrapper):
    """Correlates the antennas at each end, for every tap of ``channel``.

    $$ E[H(r, t) H^*(r′, t′)] = R_{rx}(r, r′) R_{tx}(t, t′) $$

    Only the scattered paths are mixed, so each pair of antennas keeps its power and its K-factor.
    Measured responses and channels of your own are mixed about their mean, which is measured. They
    are refused if the rest is not Gaussian, unless the antennas are fully correlated.

    Args:
        channel: any whose pairs of antennas are independent.
        rx_correlation: a number ρ for $R(i, j) = ρ^{|i − j|}$; a Hermitian matrix ``[rx, rx]`` with
            ones on its diagonal; or the path of a file with one. Of several arrays in the
            file, ``path:name`` picks one; the default is the one with ``rx`` in its name.
        tx_correlation: the same for the transmit antennas.
        direct_ray: ``independent`` gives the ray a random phase for each pair of antennas; these
            phases are as correlated as the antennas. ``plane_wave`` gives it one for the whole
            array, and so rank 1.
    """

    def __init__(
        self,
        channel: Channel,
        rx_correlation: Correlation = 0.0,
        tx_correlation: Correlation = 0.0,
        *,
        direct_ray: Literal["independent", "plane_wave"] = "independent",
    ) -> None:
        super().__init__(channel)
        require_choice("direct_ray", direct_ray, ("independent", "plane_wave"))
        require(
            channel.antennas is None and not isinstance(channel, AWGN),
            f"{type(channel).__name__} fixes how its antennas are related: "
            "remove rx_correlation, tx_correlation and direct_ray",
        )
        self._correlation = AntennaCorrelation(
            _checked("rx", rx_correlation),
            _checked("tx", tx_correlation),
            plane_wave=direct_ray == "plane_wave",
        )
        self._channel_correlates = False
        self._mixers: dict[object, Mixer] = {}

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        if not isinstance(batch, ArrayBatch) or not batch.antennas:
            return self.channel(grid, batch, generator)
        correlation = _combined(batch.correlation, self._correlation)
        batch = array_batch(batch.frames, batch.antennas, correlation)
        drawn = draw(self.channel, grid, batch, generator)
        if self._channel_correlates:
            return drawn
        return self._mixed(drawn, grid, batch.antennas, correlation)

    def check_antennas(self, rx: int, tx: int) -> None:
        super().check_antennas(rx, tx)
        _require_fit("rx", self._correlation.rx, rx)
        _require_fit("tx", self._correlation.tx, tx)

    @uncompiled
    def _mixed(
        self,
        drawn: TapRealisation,
        grid: Grid,
        antennas: tuple[int, ...],
        correlation: AntennaCorrelation,
    ) -> TapRealisation:
        """Correlate a draw, unless the first one shows that the channel has done so itself."""
        key = (grid, antennas, correlation)
        if key not in self._mixers:
            if not has_values(drawn.gains):
                return drawn
            if _follows_correlation(self.channel, grid, antennas):
                self._channel_correlates = True
                return drawn
            self._mixers[key] = mixer_for(self.channel, grid, antennas, correlation)
        return self._mixers[key](drawn)


def _follows_correlation(channel: Channel, grid: Grid, antennas: tuple[int, ...]) -> bool:
    """Whether the channel's draws obey the correlation in their batch, as torchlink's models do."""

    def terms(correlation: AntennaCorrelation | None) -> torch.Tensor:
        """``[pairs, values]``, from the same random numbers each time."""
        drawn = survey(channel, grid, array_batch((PROBE_FRAMES,), antennas, correlation))
        return drawn.terms.flatten(1, 2).transpose(0, 1).flatten(1)

    independent = terms(None)
    correlated = terms(AntennaCorrelation(1.0, 1.0))
    if torch.equal(independent, correlated) or not torch.equal(independent, terms(None)):
        return False
    unit = torch.nn.functional.normalize(correlated, dim=1, eps=1e-30)
    if (unit @ unit[0].conj()).abs().min() < 0.999:
        warn(
            f"{type(channel).__name__} adds something of its own to each pair of antennas: "
            "rx_correlation and tx_correlation reach only the model that it is built on"
        )
    return True


def _combined(outer: AntennaCorrelation | None, own: AntennaCorrelation) -> AntennaCorrelation:
    """One `Kronecker` around another may correlate the other end."""
    if outer is None:
        return own
    return AntennaCorrelation(
        outer.rx or own.rx, outer.tx or own.tx, outer.plane_wave or own.plane_wave
    )


def _require_fit(end: str, correlation: EndCorrelation, count: int) -> None:
    if isinstance(correlation, tuple):
        size = len(correlation)
        require(
            size == count, f"{end}_correlation is for {size} antennas: set {end}_antennas={size}"
        )
    require(
        count > 1 or not correlation,
        f"{end}_correlation has no effect on one antenna: set {end}_antennas",
    )


def _checked(end: str, correlation: Correlation) -> EndCorrelation:
    key = f"{end}_correlation"
    if isinstance(correlation, int | float):
        require(-1 <= correlation <= 1, f"{key}={correlation} is out of range: use -1 to 1")
        return float(correlation)
    try:
        if isinstance(correlation, str | Path):
            matrix = read_correlation(correlation, end)
        else:
            matrix = np.array(correlation, dtype=complex)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{key} needs a number, a matrix or a file with one: {error}") from error
    require(
        matrix.ndim == 2
        and matrix.shape[0] == matrix.shape[1]
        and np.allclose(matrix, matrix.conj().T, atol=1e-3)
        and np.allclose(matrix.diagonal(), 1, atol=1e-3),
        f"{key} must be a Hermitian matrix with ones on its diagonal, or it would change the SNR",
    )
    lowest = np.linalg.eigvalsh(matrix).min()
    require(lowest > -1e-3, f"{key} has the eigenvalue {lowest:.2g}: no correlation matrix does")
    return tuple(map(tuple, matrix.tolist()))
