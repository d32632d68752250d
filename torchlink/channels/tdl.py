"""The tapped-delay-line models of 3GPP."""

import re

from torchlink._core.checks import require, require_choice, require_range
from torchlink.channels.absolute import ABSOLUTE_PROFILES
from torchlink.channels.interpolation import SINC_MARGIN
from torchlink.channels.profile import (
    DEFAULT_CARRIER_GHZ,
    DEFAULT_SPEED_KMH,
    DelayProfile,
    Fading,
)

DEFAULT_SPREAD_NS = 100.0

# TR 38.901, tables 7.7.2-1 to 7.7.2-5: normalised delay, and power in dB.
# D and E begin with the direct ray.
PROFILES: dict[str, list[tuple[float, float]]] = {
    "A": [
        (0, -13.4), (0.3819, 0), (0.4025, -2.2), (0.5868, -4), (0.461, -6), (0.5375, -8.2),
        (0.6708, -9.9), (0.575, -10.5), (0.7618, -7.5), (1.5375, -15.9), (1.8978, -6.6),
        (2.2242, -16.7), (2.1718, -12.4), (2.4942, -15.2), (2.5119, -10.8), (3.0582, -11.3),
        (4.081, -12.7), (4.4579, -16.2), (4.5695, -18.3), (4.7966, -18.9), (5.0066, -16.6),
        (5.3043, -19.9), (9.6586, -29.7),
    ],
    "B": [
        (0, 0), (0.1072, -2.2), (0.2155, -4), (0.2095, -3.2), (0.287, -9.8), (0.2986, -1.2),
        (0.3752, -3.4), (0.5055, -5.2), (0.3681, -7.6), (0.3697, -3), (0.57, -8.9), (0.5283, -9),
        (1.1021, -4.8), (1.2756, -5.7), (1.5474, -7.5), (1.7842, -1.9), (2.0169, -7.6),
        (2.8294, -12.2), (3.0219, -9.8), (3.6187, -11.4), (4.1067, -14.9), (4.279, -9.2),
        (4.7834, -11.3),
    ],
    "C": [
        (0, -4.4), (0.2099, -1.2), (0.2219, -3.5), (0.2329, -5.2), (0.2176, -2.5), (0.6366, 0),
        (0.6448, -2.2), (0.656, -3.9), (0.6584, -7.4), (0.7935, -7.1), (0.8213, -10.7),
        (0.9336, -11.1), (1.2285, -5.1), (1.3083, -6.8), (2.1704, -8.7), (2.7105, -13.2),
        (4.2589, -13.9), (4.6003, -13.9), (5.4902, -15.8), (5.6077, -17.1), (6.3065, -16),
        (6.6374, -15.7), (7.0427, -21.6), (8.6523, -22.8),
    ],
    "D": [
        (0, -0.2), (0, -13.5), (0.035, -18.8), (0.612, -21), (1.363, -22.8), (1.405, -17.9),
        (1.804, -20.1), (2.596, -21.9), (1.775, -22.9), (4.042, -27.8), (7.937, -23.6),
        (9.424, -24.8), (9.708, -30), (12.525, -27.7),
    ],
    "E": [
        (0, -0.03), (0, -22.03), (0.5133, -15.8), (0.544, -18.1), (0.563, -19.8), (0.544, -22.9),
        (0.7112, -22.4), (1.9092, -18.6), (1.9293, -20.8), (1.9589, -22.6), (2.6426, -22.3),
        (3.7136, -25.6), (5.4524, -20.2), (12.0034, -29.8), (20.6519, -29.2),
    ],
}  # fmt: skip


class TDL(DelayProfile):
    """TDL-A to TDL-E, scaled to an RMS delay spread; D and E have a line of sight.

    The standard states them for carriers of 0.5 to 100 GHz and bandwidths up to 2 GHz; nothing
    here enforces that. The other arguments are those of `DelayProfile`.

    Args:
        profile: ``A`` to ``E``; or ``EPA``, ``EVA``, ``ETU``, ``TDLA30``, ``TDLB100`` or
            ``TDLC300``, whose delays are absolute.
        delay_spread_ns: the RMS delay spread of ``A`` to ``E``, in nanoseconds.

    >>> from torchlink.waveforms import Grid
    >>> TDL("C", delay_spread_ns=100).lags(Grid(size=64, spacing_khz=120))
    range(-6, 14)
    """

    def __init__(
        self,
        profile: str = "C",
        delay_spread_ns: float = DEFAULT_SPREAD_NS,
        speed_kmh: float = DEFAULT_SPEED_KMH,
        carrier_ghz: float = DEFAULT_CARRIER_GHZ,
        *,
        min_lag: int = -SINC_MARGIN,
        max_lag: int | None = None,
        tolerance: float = 1e-6,
        doppler_hz: float | None = None,
        fading: Fading = "jakes",
        round_delays: bool = False,
    ) -> None:
        paths, line_of_sight = _paths(profile, delay_spread_ns)
        super().__init__(
            [delay_ns for delay_ns, _ in paths],
            [10 ** (power_db / 10) for _, power_db in paths],
            speed_kmh,
            carrier_ghz,
            line_of_sight=line_of_sight,
            min_lag=min_lag,
            max_lag=max_lag,
            tolerance=tolerance,
            doppler_hz=doppler_hz,
            fading=fading,
            round_delays=round_delays,
        )


def _paths(profile: str, delay_spread_ns: float) -> tuple[list[tuple[float, float]], bool]:
    """Each path's delay in nanoseconds and power in dB, and whether the first is a direct ray."""
    require_range("delay_spread_ns", delay_spread_ns, 0, 1e9)
    name = plain_name(profile)
    if name in ABSOLUTE_PROFILES:
        require(
            delay_spread_ns == DEFAULT_SPREAD_NS,
            f"delay_spread_ns={delay_spread_ns:g} has no effect on {name}, whose delays are "
            "absolute: leave it out",
        )
        return ABSOLUTE_PROFILES[name], False
    letter = name.removeprefix("TDL")
    if letter not in PROFILES:
        require_choice("profile", profile, PROFILES | ABSOLUTE_PROFILES)
    paths = [(delay * delay_spread_ns, power_db) for delay, power_db in PROFILES[letter]]
    return paths, letter in "DE"


def plain_name(profile: str) -> str:
    """In capitals, without dashes, underscores or spaces."""
    return re.sub(r"[-_\s]", "", profile.upper())


def profile_letter(profile: str, family: str) -> str:
    """``c``, ``TDL-C`` and ``tdl_c`` all mean C."""
    letter = plain_name(profile).removeprefix(family)
    if letter not in PROFILES:
        require_choice("profile", profile, PROFILES)
    return letter
