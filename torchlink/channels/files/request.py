"""What the user has said about a channel's file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from torchlink._checks import require
from torchlink.channels.interpolation import SINC_MARGIN
from torchlink.channels.measured import TimeStep

Domain = Literal["time", "frequency", "frequency_centred"]
PowerUnit = Literal["db", "linear", "amplitude"]
FileFading = Literal["jakes", "tones", "none"]


@dataclass(frozen=True)
class Request:
    """The arguments of `load_channel`; a default means that nothing was said.

    Attributes:
        link_rate_hz, link_antennas: the link's sample rate and (rx, tx), where they are known.
    """

    path: str | Path
    speed_kmh: float | None = None
    carrier_ghz: float = 28.0
    variable: str | None = None
    normalise: bool = True
    min_lag: int = -SINC_MARGIN
    max_lag: int | None = None
    doppler_hz: float | None = None
    fading: FileFading = "jakes"
    round_delays: bool = False
    columns: Sequence[str] | None = None
    delay_unit: str | None = None
    power_unit: PowerUnit | None = None
    select: str | None = None
    line_of_sight: bool | None = None
    remove_delay: bool = False
    axes: Sequence[str] | None = None
    domain: Domain | None = None
    sample_rate_hz: float | None = None
    time_step_s: TimeStep | None = None
    link_rate_hz: float | None = None
    link_antennas: tuple[int | None, int | None] = (None, None)

    def require(self, condition: bool, message: str) -> None:
        require(condition, f"{self.path}: {message}")

    def forbid(self, reason: str, *keys: str) -> None:
        """Refuse those of the ``keys`` that are set, since they would have no effect."""
        given = [key for key in keys if getattr(self, key) != getattr(Request, key)]
        self.require(not given, f"{reason}; remove {' and '.join(given)}")

    def forbid_motion(self, reason: str) -> None:
        self.require(not self.speed_kmh, f"{reason}; remove speed_kmh")
        self.require(not self.doppler_hz, f"{reason}; remove doppler_hz")
