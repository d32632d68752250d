"""Correlation between the antennas."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from torchlink._checks import require
from torchlink._constants import constant
from torchlink._files import read_correlation
from torchlink.channels.base import Channel, ChannelWrapper
from torchlink.channels.realisation import TapRealisation
from torchlink.channels.static import AWGN
from torchlink.waveforms import Grid

Correlation = float | Sequence[Sequence[complex]] | np.ndarray | torch.Tensor | str | Path
Stated = float | tuple[tuple[complex, ...], ...]


class Kronecker(ChannelWrapper):
    """Correlates the antennas at each end, for every tap of ``channel``.

    $$ E[H(r, t) H^*(r′, t′)] = R_{rx}(r, r′) R_{tx}(t, t′) $$

    Args:
        channel: any whose pairs of antennas are independent.
        rx_correlation: a number ρ for $R(i, j) = ρ^{|i − j|}$; a Hermitian matrix ``[rx, rx]`` with
            ones on its diagonal; or the path of a file with one. Of several arrays in the
            file, ``path:name`` picks one; the default is the one with ``rx`` in its name.
        tx_correlation: the same for the transmit antennas.
    """

    def __init__(
        self, channel: Channel, rx_correlation: Correlation = 0.0, tx_correlation: Correlation = 0.0
    ) -> None:
        super().__init__(channel)
        require(
            channel.antennas is None and not isinstance(channel, AWGN),
            f"{type(channel).__name__} fixes how its antennas are related: "
            "remove rx_correlation and tx_correlation",
        )
        self._stated = {"rx": _checked("rx", rx_correlation), "tx": _checked("tx", tx_correlation)}

    @property
    def _draws_once(self) -> bool:  # type: ignore[override]
        return self.channel.draws_in_order

    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        return self.channel(grid, batch, generator)

    def draw_pairs(
        self,
        grid: Grid,
        batch: tuple[int, ...],
        pairs: tuple[int, ...],
        generator: torch.Generator | None = None,
    ) -> TapRealisation:
        roots = (
            _root(stated, count, like=self.anchor)
            for stated, count in zip(self._stated.values(), pairs, strict=True)
        )
        return self.channel.draw_pairs(grid, batch, pairs, generator).mixed(*roots)

    def check_antennas(self, rx: int, tx: int) -> None:
        super().check_antennas(rx, tx)
        for (end, stated), count in zip(self._stated.items(), (rx, tx), strict=True):
            if isinstance(stated, tuple):
                size = len(stated)
                require(
                    size == count,
                    f"{end}_correlation is for {size} antennas: set {end}_antennas={size}",
                )
            require(
                count > 1 or not stated,
                f"{end}_correlation has no effect on one antenna: set {end}_antennas",
            )


def _checked(end: str, correlation: Correlation) -> Stated:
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


@constant
def _root(stated: Stated, count: int) -> np.ndarray:
    distances = abs(np.subtract.outer(np.arange(count), np.arange(count)))
    values, vectors = np.linalg.eigh(
        np.array(stated) if isinstance(stated, tuple) else stated**distances
    )
    return (vectors * np.sqrt(values.clip(0))) @ vectors.conj().T + 0j
