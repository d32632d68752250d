"""What the user has said about a channel's file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from torchlink._core.checks import require, require_choice, require_range

Domain = Literal["time", "frequency", "frequency_centred"]
PowerUnit = Literal["db", "linear", "amplitude"]
Normalisation = bool | Literal["each"]
FileFading = Literal["jakes", "tones", "none"]
TimeStep = float | Literal["block", "sample"]


def check_normalisation(normalise: Normalisation) -> None:
    require(
        not isinstance(normalise, str) or normalise == "each",
        f"normalise={normalise} is unknown: choose from true, false, each",
    )


@dataclass(frozen=True)
class ChannelOptions:
    """The arguments of `load_channel` that bear on reading. A default means that nothing was said.

    Attributes:
        link_rate_hz: the link's sample rate, if it is known.
        link_antennas: the link's (rx, tx), if they are known.
    """

    path: str | Path
    speed_kmh: float | None = None
    variable: str | None = None
    normalise: Normalisation = True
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

    def __post_init__(self) -> None:
        check_normalisation(self.normalise)
        require_choice("fading", self.fading, ("jakes", "tones", "none"))
        require_choice("domain", self.domain or "time", ("time", "frequency", "frequency_centred"))
        require_choice("power_unit", self.power_unit or "db", ("db", "linear", "amplitude"))
        if self.sample_rate_hz is not None:
            require_range("sample_rate_hz", self.sample_rate_hz, 1, 1e15)

    @property
    def describes_responses(self) -> bool:
        """Whether a key is set that only an array of responses can have."""
        return bool(self.axes or self.domain)

    @property
    def in_frequency_domain(self) -> bool:
        return self.domain in ("frequency", "frequency_centred")

    def require(self, condition: bool, message: str) -> None:
        require(condition, f"{self.path}: {message}")

    def refuse_keys(self, reason: str, *keys: str) -> None:
        """Refuse those of the ``keys`` that are set, since they would have no effect."""
        given = [key for key in keys if getattr(self, key) != getattr(ChannelOptions, key)]
        self.require(not given, f"{reason}; remove {' and '.join(given)}")

    def refuse_motion(self, reason: str) -> None:
        self.require(not self.speed_kmh, f"{reason}; remove speed_kmh")
        self.require(not self.doppler_hz, f"{reason}; remove doppler_hz")
