"""Sionna's channel models in our links, and our links in its ``sim_ber``.

Needs the ``sionna`` extra. Nothing here disturbs PyTorch's global random state.
``LDPC`` is `torchlink.coding.LDPC`, which needs no Sionna.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice
from torchlink._core.constants import constant
from torchlink._core.optional import SIONNA_LOCK, sionna_module
from torchlink._core.precision import strict_float32
from torchlink._core.tensors import abs2
from torchlink.channels import Channel, TapRealisation
from torchlink.channels.base import has_closed_forms
from torchlink.channels.batch import ArrayBatch
from torchlink.channels.doppler import Doppler, doppler_hz, frame_modes
from torchlink.channels.interpolation import SINC_MARGIN, drawn_pulse_taps, lag_window
from torchlink.channels.profile import warn_if_not_nanoseconds
from torchlink.channels.tdl import profile_letter
from torchlink.coding import LDPC
from torchlink.link import Link
from torchlink.link.audit import check_measurable
from torchlink.waveforms import Grid

__all__ = ["LDPC", "SionnaChannel", "sim_ber_model", "sionna_channel"]

GPU_INSTANTS = 2**16  # of all frames and pairs in one call; a CDL needs about 1 GiB for them
FIT_TOLERANCE = 1e-8
SURVEY_FRAMES = 64  # drawn at once, to measure the model by
MAX_SURVEYS = 64
POWER_PRECISION = 0.01  # the relative standard error at which the measurement stops


@dataclass(frozen=True)
class _Standard:
    """A model of TR 38.901. Sionna's objects cannot move, so each device gets one of its own."""

    model: str
    profile: str
    delay_spread_ns: float
    speed_kmh: float
    carrier_ghz: float
    tx_antennas: int
    rx_antennas: int


@functools.lru_cache(64)
@torch.inference_mode(False)
def _built(standard: _Standard, device: str) -> Any:
    tr38901 = sionna_module("channel.tr38901")
    speed = standard.speed_kmh / 3.6
    carrier_hz = standard.carrier_ghz * 1e9
    setting = standard.profile, standard.delay_spread_ns * 1e-9, carrier_hz
    options = {"min_speed": speed, "max_speed": speed, "device": device}
    if standard.model == "tdl":
        return tr38901.TDL(*setting, **options)
    receiving, sending = (
        tr38901.AntennaArray(1, count, "single", "V", "omni", carrier_hz, device=device)
        for count in (standard.rx_antennas, standard.tx_antennas)
    )
    return tr38901.CDL(*setting, receiving, sending, "downlink", **options)


class SionnaChannel(Channel):
    """Any channel model of Sionna from one transmitter to one receiver, as a `Channel`.

    The model is sampled at a few instants of each frame, and its paths are fitted to the Doppler
    basis. Seeding it reads one number from ``generator``, which waits for a GPU.

    Args:
        model: called as ``model(batch, time_steps, sampling_frequency)``. It draws on the device
            that it was built for, and its paths are copied to the link's.
        speed_kmh: the model's largest speed, in km/h.
        carrier_ghz: its carrier, in GHz. The two bound its Doppler shift.
        min_lag: the first tap that is kept, in samples.
        max_lag: the last one; by default 6 samples beyond the last path.
        normalise: scale the model to unit mean power, which takes out the gain of its antenna
            patterns. The power is measured from draws, to about 1%.
    """

    def __init__(
        self,
        model: Any,
        speed_kmh: float,
        carrier_ghz: float,
        *,
        min_lag: int = -SINC_MARGIN,
        max_lag: int | None = None,
        normalise: bool = True,
    ) -> None:
        super().__init__()
        self._factory = _refuse_to_vary
        self._model = (model,)  # not as a child: .to() would move half of it
        self.doppler_hz = doppler_hz(speed_kmh, carrier_ghz)
        self.min_lag = min_lag
        self.max_lag = max_lag
        rate_hz = 20 * self.doppler_hz or 1e3
        gains, delays = self._paths(SURVEY_FRAMES, 2, rate_hz, torch.Generator())
        _, rx, tx, *_ = gains.shape
        if rx * tx > 1:
            self.antennas = rx, tx
        self.longest_ns = float(delays.max()) * 1e9
        warn_if_not_nanoseconds(self.longest_ns)
        # Over a twentieth of a period, nothing within the stated Doppler changes by more.
        largest_change = 0.35 if self.doppler_hz else 1e-4
        change = (gains[..., 1] - gains[..., 0]).norm() / gains[..., 0].norm()
        require(
            bool(change < largest_change),
            f"the model moves faster than speed_kmh={speed_kmh} at carrier_ghz={carrier_ghz}",
        )
        self._power = self._measured_power()
        self._amplitude = 1.0
        if normalise:
            self._amplitude = self._power**-0.5
            self._power = 1.0

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        doppler = None
        stride = 1
        steps = 1
        if self.doppler_hz:
            doppler = Doppler(grid, self.doppler_hz, FIT_TOLERANCE)
            stride = max(1, grid.samples // (4 * len(frame_modes(doppler))))
            steps = (grid.samples - 1) // stride + 1
        rate_hz = grid.sample_rate_hz / stride
        if self.antennas is not None and isinstance(batch, ArrayBatch):
            paths, delays = self._paths(math.prod(batch.frames), steps, rate_hz, generator)
        else:
            paths, delays = self._paths(math.prod(batch), steps, rate_hz, generator)
            paths = paths[:, 0, 0]
            delays = delays[:, 0, 0]
        if doppler is not None:
            paths = paths @ _fit(doppler, stride, like=paths)
        gains = self._taps(paths, delays, grid)
        return TapRealisation(grid, gains.view(*batch, *gains.shape[-2:]), self.lags(grid), doppler)

    def lags(self, grid: Grid) -> range:
        return lag_window(self.longest_ns, grid, self.min_lag, self.max_lag)

    def covariance(self, grid: Grid) -> np.ndarray:
        """Estimated from 1,024 draws."""
        paths, delays = self._paths(1024, 1, grid.sample_rate_hz, torch.Generator())
        taps = self._taps(paths, delays, grid).flatten(0, -2).cpu().numpy().astype(complex)
        return taps.T @ taps.conj() / len(taps)

    def _stated_power(self, grid: Grid) -> float:
        return self._power

    def _measured_power(self) -> float:
        """The mean power of the model's paths; exactly 1 where the draws cannot tell it from 1."""
        if isinstance(self._model[0], _Standard):
            return 1.0  # its antennas are omnidirectional
        generator = torch.Generator()
        powers = torch.empty(0)
        for _ in range(MAX_SURVEYS):
            gains, _ = self._paths(SURVEY_FRAMES, 1, 1e3, generator)
            powers = torch.cat([powers, abs2(gains).sum(-2).flatten(1).mean(1).cpu()])
            power = float(powers.mean())
            error = float(powers.std()) / len(powers) ** 0.5
            if error < POWER_PRECISION * power:
                break
        require(power > 0, "the model's paths have no power: check its antennas' polarisations")
        if abs(power - 1) < 4 * error + 1e-4:
            return 1.0
        return power

    def _taps(self, paths: Tensor, delays: Tensor, grid: Grid) -> Tensor:
        taps = drawn_pulse_taps(delays * grid.sample_rate_hz, self.lags(grid), grid)
        if self._amplitude != 1:
            taps = taps * self._amplitude
        return paths.mT @ taps.to(paths.dtype)

    def _call_model(
        self, model: Any, count: int, steps: int, rate_hz: float
    ) -> tuple[Tensor, Tensor]:
        """Call the model. It holds every ray in memory, so a GPU's batch takes several calls."""
        if self.anchor.is_cpu:
            return model(count, steps, rate_hz)
        pairs = math.prod(self.antennas or ())
        frames = max(1, GPU_INSTANTS // (steps * pairs))
        parts = [model(min(frames, left), steps, rate_hz) for left in range(count, 0, -frames)]
        gains, delays = (torch.cat(each) for each in zip(*parts, strict=True))
        return gains, delays

    def _paths(
        self, count: int, steps: int, rate_hz: float, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """Gains ``[count, rx, tx, paths, steps]``, and delays ``[count, 1, 1, paths]``."""
        like = self.anchor
        device = generator.device if generator else "cpu"
        seed = int(torch.randint(2**62, (), generator=generator, device=device))
        with SIONNA_LOCK:
            [model] = self._model
            if isinstance(model, _Standard):
                model = _built(model, str(like.device) if like.is_cuda else "cpu")
            source = sionna_module().config.torch_rng(model.device)
            state = source.get_state()
            source.manual_seed(seed)
            try:
                gains, delays = self._call_model(model, count, steps, rate_hz)
            finally:
                source.set_state(state)
        require(
            gains.shape[1] == gains.shape[3] == 1, "the model must have one sender and one receiver"
        )
        return gains[:, 0, :, 0].to(like.device, like.dtype.to_complex()), delays.to(like)


@constant
def _fit(doppler: Doppler, stride: int) -> np.ndarray:
    """The least-squares fit of the Doppler modes to every ``stride``-th sample."""
    return np.linalg.pinv(frame_modes(doppler)[:, ::stride]) + 0j


def sionna_channel(
    model: Literal["cdl", "tdl"] = "cdl",
    profile: str = "C",
    delay_spread_ns: float = 100.0,
    speed_kmh: float = 120.0,
    carrier_ghz: float = 28.0,
    *,
    min_lag: int = -SINC_MARGIN,
    max_lag: int | None = None,
    tx_antennas: int = 1,
    rx_antennas: int = 1,
) -> SionnaChannel:
    """Sionna's CDL or TDL. It draws on the link's device, also after ``.to(device)``.

    The CDL is a downlink between horizontal rows of omnidirectional, vertically polarised
    antennas, half a wavelength apart. The pairs of the TDL are independent. For other arrays,
    build Sionna's model and pass it to `SionnaChannel`.

    Args:
        model: ``cdl`` or ``tdl``.
        profile: ``A`` to ``E``, of TR 38.901.
        delay_spread_ns: the RMS delay spread, in ns.
        speed_kmh: of the receiver, in km/h.
        carrier_ghz: the carrier, in GHz.
        min_lag: the first tap that is kept, in samples.
        max_lag: the last one; by default 6 samples beyond the last path.
        tx_antennas: in the transmitter's row.
        rx_antennas: in the receiver's row.
    """
    require_choice("model", model, ("cdl", "tdl"))
    letter = profile_letter(profile, model.upper())
    source = _Standard(
        model, letter, delay_spread_ns, speed_kmh, carrier_ghz, tx_antennas, rx_antennas
    )
    channel = SionnaChannel(source, speed_kmh, carrier_ghz, min_lag=min_lag, max_lag=max_lag)
    channel._factory = functools.partial(
        sionna_channel, **vars(source), min_lag=min_lag, max_lag=max_lag
    )
    return channel


def _refuse_to_vary(**changes: Any) -> Channel:
    raise ValueError(
        f"{', '.join(changes)} cannot vary, since Sionna's model is built already: give it "
        "min_speed and max_speed, or use sionna_channel(...)"
    )


def sim_ber_model(link: Link, seed: int = 0) -> Callable[..., tuple[Tensor, Tensor]]:
    """The ``mc_fun`` that ``sionna.phy.utils.sim_ber`` wants. Its blocks are our frames.

    Args:
        link: is run on its own device.
        seed: of the bits, the channels and the noise.
    """
    check_measurable(link)
    calls = iter(range(2**62))

    @torch.no_grad()
    def model(batch_size: int, ebno_db: Tensor | float) -> tuple[Tensor, Tensor]:
        draw = link.draw(int(batch_size), seed, "sim_ber", next(calls))
        with strict_float32():
            decisions = link.decide(draw, link.noise_var(ebn0_db=float(ebno_db)))
        if decisions.isnan().any():
            raise FloatingPointError(f"NaN or Inf in the link's output at ebno_db={float(ebno_db)}")
        return draw.bits, decisions

    return model
