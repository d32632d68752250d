"""A realisation from taps that are given sample by sample."""

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_range
from torchlink._core.constants import constant
from torchlink._core.tensors import abs2, widened
from torchlink._core.tracing import has_values, is_real, uncompiled
from torchlink.channels.interpolation import MAX_TAPS
from torchlink.channels.realisation import Realisation, TapRealisation, bin_spectra
from torchlink.waveforms import Grid

RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)


def from_taps(
    grid: Grid,
    taps: Tensor,
    lags: range | None = None,
    *,
    tolerance: float = 1e-7,
    rank: int | None = None,
) -> TapRealisation:
    """The realisation of taps that are given sample by sample, differentiable in them.

    $$ r[t] = ∑_l h(t, l) s[t − l] $$

    Args:
        grid: the timing of the frame.
        taps: complex ``[..., grid.samples, lags]``, prefixes included; or ``[..., 1, lags]`` for
            a channel that stands still.
        lags: the delays of the taps in samples, which may start below 0; by default 0, 1, …
        tolerance: the share of the power that the operator may leave out. It expands the taps
            of each block in as few polynomials of time as that allows.
        rank: that number, if it is known. Finding it waits for a GPU.

    >>> echo = from_taps(Grid(size=4, cp=1, blocks=1), torch.tensor([[1, 0.5j]]))
    >>> echo.frequency_response().abs()
    tensor([[1.1180, 1.5000, 1.1180, 0.5000]])
    """
    require(
        taps.ndim >= 2 and taps.shape[-2] in (1, grid.samples),
        f"taps has shape {list(taps.shape)}: give [..., {grid.samples}, lags], one row for each "
        "sample of the frame with its prefixes, or [..., 1, lags] if they stand still",
    )
    if lags is None:
        lags = range(taps.shape[-1])
    require(
        isinstance(lags, range) and lags.step == 1 and len(lags) == taps.shape[-1],
        f"lags={lags} must be a range of {taps.shape[-1]} consecutive delays, one for each tap",
    )
    require_range("the number of taps", len(lags), 1, MAX_TAPS)
    require_range("tolerance", tolerance, 1e-14, 1e-2)
    taps = widened(taps) + 0j
    if taps.shape[-2] == 1:
        return TapRealisation(grid, taps, lags)
    return _SampledRealisation(grid, taps, lags, tolerance, rank)


class _SampledRealisation(TapRealisation):
    """Taps that change within a block, expanded in polynomials. ``gains`` holds the taps."""

    def __init__(
        self, grid: Grid, taps: Tensor, lags: range, tolerance: float, rank: int | None
    ) -> None:
        self._set_taps(grid, taps, lags)
        windows = grid.windows(taps.mT).contiguous()  # or each product would copy them
        rank = rank or _rank(windows, tolerance)
        basis = polynomials(grid.size, min(rank, grid.size), like=taps)
        weights = (windows @ (basis.T + 0j) / grid.size).transpose(-3, -1)
        terms = bin_spectra(weights, lags, grid)
        Realisation.__init__(self, terms, basis.roll(-self.advance, -1))


@uncompiled
@torch.no_grad()
def _rank(windows: Tensor, tolerance: float) -> int:
    """The fewest polynomials that leave out no more than ``tolerance`` of the power."""
    if not has_values(windows):
        require(windows.is_meta or not is_real(windows), "under vmap, pass from_taps its rank")
        return 4
    size = windows.shape[-1]
    power = abs2(windows).sum()
    tolerance = max(tolerance, 100 * torch.finfo(power.dtype).eps ** 2)
    for rank in RANKS:
        if rank >= size:
            return size
        basis = polynomials(size, rank, like=windows) + 0j
        left_out = abs2(windows - windows @ basis.T @ basis / size).sum() / power
        if not left_out > tolerance:
            return rank
    raise ValueError(
        f"the taps change too fast within a block: {RANKS[-1]} polynomials leave out "
        f"{float(left_out):.1e} of their power; raise tolerance, or use shorter blocks"
    )


@constant
def polynomials(size: int, rank: int) -> np.ndarray:
    """Orthogonal rows of unit RMS, the first all ones."""
    columns = np.polynomial.legendre.legvander(np.linspace(-1, 1, size), rank - 1)
    orthonormal, triangle = np.linalg.qr(columns)
    return (orthonormal * np.copysign(size**0.5, triangle.diagonal())).T
