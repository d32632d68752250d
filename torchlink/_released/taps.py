"""The taps of a delay profile as they were made before a grid had a pulse."""

import numpy as np

from torchlink.channels.interpolation import profile_taps
from torchlink.waveforms import Grid


def path_taps(
    delays_ns: tuple[float, ...], powers: tuple[float, ...], rate_hz: float, lags: range
) -> np.ndarray:
    """The sinc's taps ``[paths, lags]`` of the paths of a delay profile, at their RMS gains."""
    reference = Grid()
    stretched = tuple(delay * rate_hz / reference.sample_rate_hz for delay in delays_ns)
    return profile_taps(stretched, powers, reference, lags)
