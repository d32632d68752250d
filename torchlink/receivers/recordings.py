"""Checking and scaling samples that were recorded elsewhere."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlink._core.checks import require
from torchlink._core.tensors import as_tensor, complex_dtype
from torchlink._core.tracing import has_values
from torchlink.layout import Layout

# The signal is taken to have at least this share of the recording's power.
MIN_SIGNAL_SHARE = 0.01


def frames_of(stream: Tensor, layout: Layout, start: int, advance: int) -> Tensor:
    """The frames ``[..., rx, samples]`` of a recording, each from ``advance`` samples early."""
    length = layout.waveform.grid.samples
    like = layout.mapper.anchor
    stream = torch.as_tensor(stream)
    require(stream.is_complex() and stream.ndim > 0, "the stream must be complex: I + 1j·Q")
    rx = layout.antennas.rx
    if layout.antennas.receive_axes:
        require(
            stream.shape[-2:-1] == (rx,),
            f"the stream has shape {list(stream.shape)}: give [..., {rx}, samples], a row for "
            "each receive antenna",
        )
    else:
        stream = stream.unsqueeze(-2)
    require(
        start >= 0 and length <= stream.shape[-1] - start < 2 * length,
        f"the stream has {stream.shape[-1] - start} samples from start={start} on, and a frame "
        f"has {length}: give one frame in each row, as stream.view(-1, {length})",
    )
    # The first window may open before the recording does, where silence is taken to be.
    frames = pad(stream, (advance, 0)).narrow(-1, start, length)
    return frames.to(like.device, complex_dtype(like))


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


def _too_noisy(noise_var: Tensor, power: Tensor) -> str:
    return (
        f"noise_var={float(noise_var):.3g} is above the recording's power of {float(power):.3g}, "
        "which includes the noise: give the variance in the units of the stream"
    )
