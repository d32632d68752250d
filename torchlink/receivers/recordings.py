"""Checking and scaling samples that were recorded elsewhere."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlink._core.checks import require, require_range
from torchlink._core.tensors import abs2, as_tensor, complex_dtype
from torchlink._core.tracing import has_values
from torchlink.layout import Layout
from torchlink.sync import Alignment, Preamble
from torchlink.sync.bursts import find_bursts, on_best_instants

# The signal is taken to have at least this share of the recording's power.
MIN_SIGNAL_SHARE = 0.01
MIN_NOISE_SHARE = 1e-6  # and an estimate of the noise this share
FIRST_NOISE = 0.03  # the share that is assumed before the noise has been measured


def complex_stream(stream: Tensor, like: Tensor) -> Tensor:
    """A tensor or an array, on the device and at the precision of ``like``."""
    stream = torch.as_tensor(stream)
    require(stream.is_complex() and stream.ndim > 0, "the stream must be complex: I + 1j·Q")
    return stream.to(like.device, complex_dtype(like))


def frames_of(stream: Tensor, layout: Layout, start: int, advance: int) -> Tensor:
    """The frames ``[..., rx, samples]`` of a recording, each from ``advance`` samples early."""
    length = layout.waveform.grid.samples
    stream = _by_antenna(stream, layout)
    require(
        start >= 0 and length <= stream.shape[-1] - start < 2 * length,
        f"the stream has {stream.shape[-1] - start} samples from start={start} on, and a frame "
        f"has {length}: give one frame in each row, as stream.view(-1, {length})",
    )
    # The first window may open before the recording does, where silence is taken to be.
    return pad(stream, (advance, 0)).narrow(-1, start, length)


def found_frames(
    stream: Tensor, layout: Layout, sync: Preamble, start: int
) -> tuple[Tensor, Alignment, Tensor]:
    """All frames ``[frames, rx, samples]`` from ``start`` on, their places, and their noise."""
    rows = _by_antenna(stream, layout)
    require_range("start", start, 0, rows.shape[-1])
    rows = rows[..., start:].reshape(-1, rows.shape[-2], rows.shape[-1] - start)
    require(bool(rows.isfinite().all()), "the stream holds NaN or Inf: leave those samples out")
    bursts, first = find_bursts(rows, sync)
    level = abs2(bursts.detach()).mean().sqrt()
    bursts = bursts / level
    # The search needs the levels, and the levels need a first search.
    found = sync.locate(bursts, FIRST_NOISE)
    bursts, delay = on_best_instants(bursts, sync, found)
    noise_var, power = (each.mean() for each in sync.levels(bursts, found))
    noise_var = noise_var.clamp(MIN_NOISE_SHARE * power, (1 - MIN_SIGNAL_SHARE) * power)
    nominal_power = layout.sample_power * sync.prior.nominal_power(layout.waveform.grid)
    scale = (nominal_power / (power - noise_var)).sqrt()
    bursts = bursts * scale
    found = sync.locate(bursts, noise_var * scale**2)
    frames, found = sync.align(bursts, found, noise_var * scale**2, layout.pilot_samples)
    starts = start + first + (found.start + delay).double()
    return frames * (level / scale), Alignment(starts, found.offset_hz), noise_var * level**2


def checked_noise(noise_var: Tensor | float, power: Tensor, samples: int) -> Tensor:
    """``noise_var`` as a tensor, if frames whose ``samples`` have this mean power can hold it."""
    noise_var = as_tensor(noise_var, power)
    batch = power.shape
    require(
        noise_var.ndim <= len(batch)
        and all(n in (1, m) for n, m in zip(noise_var.shape[::-1], batch[::-1], strict=False)),
        f"noise_var has shape {list(noise_var.shape)}: give a number, or {list(batch)} with one "
        "value for each frame",
    )
    if not has_values(power):
        return noise_var
    require(bool(power.isfinite().all()), "the stream holds NaN or Inf: leave those frames out")
    require(bool((power > 0).any()), "the stream holds only zeros: check the recording and start")
    require(
        bool((noise_var.isfinite() & (noise_var >= 0)).all()),
        "noise_var must be a finite variance, not below 0 and not in dB: give 10 ** (dB / 10)",
    )
    # Noise alone has a mean power this far below its variance less than once in a billion frames.
    chance = math.exp(6 / math.sqrt(samples) + 20 / samples)
    exceeds = noise_var > chance * power
    if exceeds.any():
        raise ValueError(_too_noisy(noise_var.expand(batch)[exceeds][0], power[exceeds][0]))
    return noise_var


def amplitude_scale(
    gain: float | None, power: Tensor, noise_var: Tensor, nominal_power: float
) -> Tensor | float:
    """The factor that brings the signal in a recording to its nominal power."""
    if gain is not None:
        require(0 < abs(gain) < math.inf, f"gain={gain} must be the amplitude that stands for 1")
        return 1 / gain
    total = power.mean()
    noise = noise_var.mean()
    if has_values(total) and noise >= total:
        raise ValueError(f"{_too_noisy(noise, total)}, or pass gain= if the signal is that weak")
    return (nominal_power / torch.maximum(total - noise, MIN_SIGNAL_SHARE * total)).sqrt()


def _by_antenna(stream: Tensor, layout: Layout) -> Tensor:
    """``[..., rx, samples]``."""
    stream = complex_stream(stream, layout.mapper.anchor)
    rx = layout.antennas.rx
    if not layout.antennas.receive_axes:
        return stream.unsqueeze(-2)
    require(
        stream.shape[-2:-1] == (rx,),
        f"the stream has shape {list(stream.shape)}: give [..., {rx}, samples], a row for "
        "each receive antenna",
    )
    return stream


def _too_noisy(noise_var: Tensor, power: Tensor) -> str:
    return (
        f"noise_var={float(noise_var):.3g} is above the recording's power of {float(power):.3g}, "
        "which includes the noise: give the variance in the units of the stream"
    )
