"""From least-squares estimates at the pilots to the response in all bins of a frame."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import Layer, abs2, as_complex, product
from torchlink.channels import Channel
from torchlink.channels.checks import tap_covariance
from torchlink.channels.realisation import lag_phases, lag_turns
from torchlink.receivers.estimation.expansion import as_real_table
from torchlink.receivers.estimation.pilot_places import PilotPlaces, band_bins
from torchlink.waveforms import Grid, Waveform

MAX_WEIGHTS = 2**26


class Wiener(Layer):
    """LMMSE interpolation from some carriers of a block to all, in a basis that needs no inverse.

    The response is that of source after source.

    Args:
        carriers: where the pilots are.
        sources: whose each pilot is; by default there is one source.
        variances: of each pilot's estimate, over the ``noise_var`` of a call; by default 1.
    """

    analysis: Tensor
    synthesis: Tensor
    singular_values: Tensor

    def __init__(
        self,
        waveform: Waveform,
        channel: Channel,
        carriers: np.ndarray,
        sources: np.ndarray | None = None,
        variances: np.ndarray | float = 1.0,
    ) -> None:
        super().__init__()
        if sources is None:
            sources = np.zeros_like(carriers)
        of_one = response_factor(waveform, channel)
        factor = np.kron(np.eye(sources.max() + 1), of_one)
        whitening = np.broadcast_to(variances, len(carriers)) ** -0.5
        at_pilots = factor[:, sources * of_one.shape[1] + carriers] * whitening
        left, singular_values, right = np.linalg.svd(at_pilots, full_matrices=False)
        synthesis = left.conj().T @ factor
        unobserved = np.sum(abs(factor) ** 2) - np.sum(abs(synthesis) ** 2)
        self.unobserved_power = max(0.0, unobserved) / factor.shape[1]
        self.store_index("analysis", as_real_table((right.conj() * whitening).T, self))
        self.store_index("synthesis", as_real_table(synthesis, self))
        self.store_index("singular_values", torch.from_numpy(singular_values).to(self.anchor))

    def forward(self, observed: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        synthesis = as_complex(self.synthesis)
        inverse = (self.singular_values.square() + noise_var).reciprocal()
        coefficients = observed @ as_complex(self.analysis) * (self.singular_values * inverse)
        error = (noise_var * inverse * abs2(synthesis).mean(-1)).sum(-1, keepdim=True)
        return coefficients @ synthesis, error + self.unobserved_power


class Spline(Layer):
    """Cubic splines over the carriers of each block with pilots, and then over the blocks.

    Two points give a line, and in time one point gives a constant.

    Args:
        periodic: wrap around the band.

    Attributes:
        noise_gains: what each pilot's noise adds to the mean squared error, ``[rows, width]``.
        bias: the mean squared error without noise, under the channel's model.
    """

    over_frequency: Tensor
    over_time: Tensor | None

    def __init__(
        self, waveform: Waveform, channel: Channel, places: PilotPlaces, periodic: bool
    ) -> None:
        super().__init__()
        rows, width = places.carriers.shape
        sources, band = places.in_use.shape
        require(
            rows == sources == 1 or rows * width * sources * band <= MAX_WEIGHTS,
            f"a spline from {rows * width} pilots to {band} carriers has too many weights (limit "
            "2^26): use fewer pilots, or csi=lmmse",
        )
        splines = [_SourceSpline.of(places, source, periodic) for source in range(sources)]
        factor = response_factor(waveform, channel)
        correlation = block_correlation(channel, waveform.grid, places.frame_blocks)
        self.noise_gains = np.mean([each.noise_gains() for each in splines], 0)
        self.bias = float(np.mean([each.bias(factor, correlation) for each in splines]))
        over_frequency = np.concatenate([each.over_frequency for each in splines], -1)
        over_time = np.stack([each.over_time for each in splines])
        self.store_index("over_frequency", torch.from_numpy(over_frequency).to(self.anchor))
        is_identity = rows == places.frame_blocks and (over_time == np.eye(rows)).all()
        time_weights = torch.from_numpy(over_time).to(self.anchor)
        self.store_index("over_time", None if is_identity else time_weights)

    def forward(self, at_pilots: Tensor) -> Tensor:
        """``[..., rows, width]`` to ``[..., blocks, sources * band]``."""
        if len(self.over_frequency) == 1:
            weights = self.over_frequency[0]
            response = torch.complex(
                product(at_pilots.real, weights), product(at_pilots.imag, weights)
            )
        else:
            response = torch.einsum("...rp,rpk->...rk", at_pilots, self.over_frequency + 0j)
        if self.over_time is None:
            return response
        by_source = response.unflatten(-1, (len(self.over_time), -1))
        return torch.einsum("sbr,...rsk->...bsk", self.over_time + 0j, by_source).flatten(-2)


@dataclass(frozen=True)
class _SourceSpline:
    """The weights of one source.

    Attributes:
        over_frequency: ``[rows, width, band]``; 0 for the pilots of other sources.
        over_time: ``[blocks, rows]``.
        in_use: the source's carriers, booleans ``[band]``. Errors are averaged over them.
    """

    places: PilotPlaces
    over_frequency: np.ndarray
    over_time: np.ndarray
    in_use: np.ndarray

    @classmethod
    def of(cls, places: PilotPlaces, source: int, periodic: bool) -> "_SourceSpline":
        in_use = places.in_use[source]
        band = len(in_use)
        own = places.sources == source
        rows = np.flatnonzero(own.sum(1) >= 2)
        require(
            len(rows) > 0,
            "a spline needs two pilots or more in a block, from each antenna and user: lower "
            "pilots.spacing, or use csi=lmmse",
        )
        # Beyond a user's own carriers a cubic would run away, so the edge is held.
        targets = np.arange(band).clip(*np.flatnonzero(in_use)[[0, -1]])
        over_frequency = np.zeros((*own.shape, band))
        for row in rows:
            knots = places.carriers[row, own[row]]
            over_frequency[row, own[row]] = _cubic(knots, targets, band if periodic else None).T
        over_time = np.zeros((places.frame_blocks, len(own)))
        over_time[:, rows] = _cubic(places.blocks[rows], np.arange(places.frame_blocks))
        return cls(places, over_frequency, over_time, in_use)

    def noise_gains(self) -> np.ndarray:
        in_frequency = np.mean(self.over_frequency[..., self.in_use] ** 2, -1)
        return np.mean(self.over_time**2, 0)[:, None] * in_frequency

    def bias(self, factor: np.ndarray, correlation: np.ndarray) -> float:
        """E|ĥ − h|² without noise, where the covariance is a product over time and frequency."""
        at_pilots = factor[:, self.places.carriers].swapaxes(0, 1)
        of_rows = (at_pilots @ self.over_frequency[..., self.in_use]).reshape(len(at_pilots), -1)
        truth = factor[:, self.in_use].flatten()
        blocks = self.places.blocks
        gram = (of_rows @ of_rows.conj().T).real * correlation[np.ix_(blocks, blocks)]
        cross = (of_rows @ truth.conj()).real * correlation[:, blocks]
        by_block = np.sum((self.over_time @ gram - 2 * cross) * self.over_time, 1)
        return max(0.0, by_block.mean() + np.sum(abs(truth) ** 2)) / self.in_use.sum()


def response_factor(waveform: Waveform, channel: Channel) -> np.ndarray:
    """P ``[rank, band]``: the frequency response is distributed as w·P for white w."""
    powers, vectors = np.linalg.eigh(tap_covariance(channel, waveform.grid))
    kept = powers > 1e-10 * powers.max()
    taps = (vectors[:, kept] * np.sqrt(powers[kept])).T
    return taps @ tap_responses(waveform, channel.lags(waveform.grid))


def tap_responses(waveform: Waveform, lags: range) -> np.ndarray:
    """The frequency response of each tap, ``[lags, band]``."""
    phases = lag_phases(lags, waveform.size) * lag_turns(lags, waveform.grid)[:, None]
    return phases[:, band_bins(waveform)]


def _cubic(knots: np.ndarray, targets: np.ndarray, period: int | None = None) -> np.ndarray:
    """The weights ``[targets, knots]`` of a cubic spline."""
    from scipy.interpolate import CubicSpline

    if len(knots) == 1:
        return np.ones((len(targets), 1))
    values = np.eye(len(knots))
    if np.array_equal(knots, targets):
        return values
    if period is None:
        return CubicSpline(knots, values)(targets)
    closed = np.append(knots, knots[0] + period)
    return CubicSpline(closed, np.vstack([values, values[0]]), bc_type="periodic")(targets)


def block_correlation(channel: Channel, grid: Grid, blocks: int) -> np.ndarray:
    """``[blocks, blocks]``, for a Jakes spectrum of the channel's width."""
    from scipy.special import j0

    if blocks == 1:
        return np.ones((1, 1))
    seconds = np.arange(blocks) * (grid.size + grid.cp) / grid.sample_rate_hz
    return j0(2 * np.pi * channel.max_doppler_hz(grid) * np.subtract.outer(seconds, seconds))
