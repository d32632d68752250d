"""A prior that counts an oscillator's phase noise as a part of the channel."""

import math

import numpy as np

from torchlink._core.checks import require_range
from torchlink.receivers.estimation.channel_prior import ChannelPrior
from torchlink.waveforms import Grid

SAMPLES_PER_MODE = 48  # faster changes of the phase are left to the noise
MAX_MODES = 64
NODES_PER_MODE = 8  # instants at which the covariance is sampled
SPARE = 0.5  # weak coefficients are left out, up to this share of the power that the modes miss


def with_phase_noise(prior: ChannelPrior, grid: Grid, linewidth_hz: float) -> ChannelPrior:
    """The prior times a Wiener process, whose correlation is exp(−π·linewidth·|Δt|)."""
    require_range("phase_noise_hz", linewidth_hz, 0, grid.sample_rate_hz / 100)
    count = len(prior.modes) + min(math.ceil(grid.samples / SAMPLES_PER_MODE), MAX_MODES)
    stride = max(1, grid.samples // (NODES_PER_MODE * count))
    times = np.arange(grid.samples)
    nodes = times[stride // 2 :: stride]
    decay = np.exp(-np.pi * linewidth_hz / grid.sample_rate_hz * abs(times[:, None] - nodes))
    covariance = decay * (prior.modes.T @ prior.modes[:, nodes])

    # Nyström's method extends the eigenvectors from the nodes to all samples.
    values, vectors = np.linalg.eigh(covariance[nodes])
    strongest = np.flatnonzero(values > 1e-12 * values[-1])[::-1][:count]
    modes = (covariance @ (vectors[:, strongest] / np.sqrt(values[strongest]))).T

    shape_powers = np.sum(abs(prior.shapes) ** 2, 1)
    total = prior.dropped + np.outer(np.mean(prior.modes**2, 1), shape_powers)[prior.kept].sum()
    powers = np.outer(np.mean(modes**2, 1), shape_powers)
    allowed = max(SPARE * (total - powers.sum()), prior.dropped)
    ordered = np.sort(powers, axis=None)
    kept = powers >= ordered[min(np.searchsorted(np.cumsum(ordered), allowed), powers.size - 1)]
    rows = kept.any(1)
    columns = kept.any(0)
    dropped = max(0.0, float(total - powers[kept].sum()))
    return ChannelPrior(
        modes[rows], prior.shapes[columns], prior.lags, kept[rows][:, columns], dropped
    )
