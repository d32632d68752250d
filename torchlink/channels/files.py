"""Channels from users' files."""

from pathlib import Path

import numpy as np
import torch

from torchlink._checks import require
from torchlink._files import Table, read_array, read_table
from torchlink.channels.base import Channel
from torchlink.channels.profile import DEFAULT_SPEED_KMH as DEFAULT_SPEED_KMH
from torchlink.channels.profile import SINC_MARGIN, DelayProfile, Fading
from torchlink.channels.static import SHAPES, MeasuredTaps

# "μs" is the case-folded form of both the micro sign and the Greek letter.
NANOSECONDS = {"ps": 1e-3, "ns": 1.0, "us": 1e3, "μs": 1e3, "ms": 1e6, "s": 1e9}
DELAY_COLUMNS = {
    f"{name}_{unit}": scale for name in ("delay", "delays") for unit, scale in NANOSECONDS.items()
}
DB_COLUMNS = ("power_db", "power_dbm", "powers_db")
LINEAR_COLUMNS = ("power", "powers", "power_linear", "power_lin", "linear_power")


def load_channel(
    path: str | Path,
    speed_kmh: float | None = None,
    carrier_ghz: float = 28.0,
    *,
    variable: str | None = None,
    normalise: bool = True,
    min_lag: int = -SINC_MARGIN,
    max_lag: int | None = None,
    doppler_hz: float | None = None,
    fading: Fading = "jakes",
    round_delays: bool = False,
) -> Channel:
    """A :class:`DelayProfile` from a CSV file, or :class:`MeasuredTaps` from an array file.

    A profile has the columns ``delay_ns`` (or ``_ps``, ``_us``, ``_ms``, ``_s``) and ``power_db``
    or ``power``, and moves at ``speed_kmh``, 120 by default like :class:`TDL`. Taps are a
    ``.npy``, ``.npz`` or ``.mat`` array of shape (responses, taps) or (responses, rx, tx, taps),
    or one vector; ``variable`` picks one of several arrays. The last five arguments are those of
    :class:`DelayProfile`.
    """
    if Path(path).suffix.lower() in (".npy", ".npz", ".mat"):
        require(not speed_kmh, f"{path}: measured taps stand still; remove speed_kmh")
        require(
            not doppler_hz and fading == "jakes" and not round_delays,
            f"{path}: doppler_hz, fading and round_delays need a delay profile; remove them",
        )
        array = read_array(path, variable)
        # A matrix with stray axes of length 1 is still (responses, taps).
        array = array if array.ndim == 4 and array.squeeze().ndim > 2 else array.squeeze()
        require(array.ndim in (0, 1, 2, 4), f"{path}: shape {array.shape} is not {SHAPES}")
        try:
            return MeasuredTaps(torch.from_numpy(np.atleast_2d(array)), normalise=normalise)
        except ValueError as error:
            raise ValueError(f"{path}: {error}; the shape must be {SHAPES}") from None
    require(normalise, f"{path}: a delay profile is always normalised; remove normalise=false")
    table = read_table(path, _is_header, "a delay and a power column, such as delay_ns,power_db")
    delays, powers = _delays_ns(table), _powers(table)
    speed_kmh = DEFAULT_SPEED_KMH if speed_kmh is None else speed_kmh
    return DelayProfile(
        delays,
        powers,
        speed_kmh,
        carrier_ghz,
        min_lag=min_lag,
        max_lag=max_lag,
        doppler_hz=doppler_hz,
        fading=fading,
        round_delays=round_delays,
    )


def _is_header(columns: list[str]) -> bool:
    delays = {name for name in columns if name.startswith("delay")}
    return bool(delays) and any("power" in name for name in set(columns) - delays)


def _only(table: Table, names: list[str], wanted: str) -> str:
    found = [name for name in table.columns if name in names]
    require(
        len(found) == 1,
        f"{table.path}: needs exactly one {wanted}, and has {', '.join(table.columns)}",
    )
    return found[0]


def _delays_ns(table: Table) -> list[float]:
    column = _only(table, list(DELAY_COLUMNS), "delay column with its unit, such as delay_ns")
    delays = table.numbers(column)
    require(min(delays) >= 0, f"{table.path}: {column} holds {min(delays):g}; start delays at 0")
    return [delay * DELAY_COLUMNS[column] for delay in delays]


def _powers(table: Table) -> list[float]:
    column = _only(table, [*DB_COLUMNS, *LINEAR_COLUMNS], "column power_db or power (linear)")
    values = table.numbers(column)
    if column in DB_COLUMNS:
        return [10 ** ((value - max(values)) / 10) for value in values]
    require(
        min(values) >= 0 and max(values) > 0,
        f"{table.path}: {column} is linear but holds {min(values):g}; for dB, name it power_db",
    )
    return values
