"""Peak power, error vector magnitude and spectrum."""

import math

import torch
from torch import Tensor

from torchlink._core.checks import require_range
from torchlink._core.tensors import abs2, real_dtype
from torchlink.waveforms.grid import with_prefix

MAX_OVERSAMPLING = 64


def oversample(blocks: Tensor, factor: int) -> Tensor:
    """Periodic band-limited interpolation, to ``[..., factor * size]``.

    The bin at half the sample rate counts as a negative frequency, as an OFDM carrier does.

    Args:
        blocks: complex ``[..., size]``.
        factor: the new rate over the old, 1 to 64.
    """
    require_range("oversampling", factor, 1, MAX_OVERSAMPLING)
    return blocks if factor == 1 else interpolate(torch.fft.fft(blocks, norm="forward"), factor)


def interpolate(bins: Tensor, factor: int) -> Tensor:
    """The unscaled inverse DFT of ``bins``, with zeros above their band."""
    size = bins.shape[-1]
    empty = bins.new_zeros(()).expand(*bins.shape[:-1], (factor - 1) * size)
    low, high = bins.tensor_split([(size + 1) // 2], -1)
    return torch.fft.ifft(torch.cat([low, empty, high], -1), norm="forward")


def downsample(blocks: Tensor, factor: int) -> Tensor:
    """Drop what lies outside the band of `oversample`, and undo it."""
    if factor == 1:
        return blocks
    bins = torch.fft.fft(blocks, norm="forward")
    size = blocks.shape[-1] // factor
    low, _, high = bins.tensor_split([(size + 1) // 2, factor * size - size // 2], -1)
    return torch.fft.ifft(torch.cat([low, high], -1), norm="forward")


def resample(stream: Tensor, old_rate: int, new_rate: int) -> Tensor:
    """A periodic stream at another multiple of the sample rate, without any filter."""
    common = math.gcd(old_rate, new_rate)
    return oversample(stream, new_rate // common)[..., :: old_rate // common]


def papr_db(blocks: Tensor, oversampling: int = 4, cp: int = 0) -> Tensor:
    r"""The peak of each block over its own mean power, in dB: ``[...]``.

    $$ 10 \log_{10} \frac{\max_n |s[n]|^2}{\operatorname{mean}_n |s[n]|^2} $$

    Args:
        blocks: samples without prefixes, complex ``[..., size]``.
        oversampling: the factor by which they are interpolated first.
        cp: samples of a cyclic prefix to count in the mean power.

    >>> papr_db(torch.tensor([2j, 0, 0, 0]), oversampling=1)
    tensor(6.0206)
    """
    power = abs2(oversample(blocks, oversampling)).contiguous()
    power = with_prefix(power, cp * oversampling) if cp else power
    return 10 * torch.log10(power.amax(-1) / power.mean(-1))


def smooth_papr_db(blocks: Tensor, oversampling: int = 4, norm: float = 10.0) -> Tensor:
    """A PAPR for losses: a power mean of the sample powers stands in for their peak.

    It lies below `papr_db`, and tends to it as ``norm`` grows.

    Args:
        norm: the exponent of the power mean.

    The other arguments are those of `papr_db`.
    """
    power = abs2(oversample(blocks, oversampling))
    peak = power.detach().amax(-1, keepdim=True)
    soft_peak = (power / peak).pow(norm).mean(-1).pow(1 / norm) * peak.squeeze(-1)
    return 10 * torch.log10(soft_peak / power.mean(-1))


def with_idle_senders_filled(blocks: Tensor) -> Tensor:
    """``[..., senders, blocks, size]``, with ones where one sender rests while another sends.

    Such a block has no peak, so its PAPR counts as 0 dB, and not as 0/0.
    """
    is_silent = (blocks == 0).all(-1, keepdim=True)
    return blocks.masked_fill(is_silent & ~is_silent.all(-3, keepdim=True), 1)


def evm(signal: Tensor, reference: Tensor) -> Tensor:
    """The RMS error over the RMS reference along the last axis, as a ratio: ``[...]``.

    Args:
        signal: complex ``[..., n]``.
        reference: what it should be; broadcasts against it.
    """
    return (abs2(signal - reference).mean(-1) / abs2(reference).mean(-1)).sqrt()


def power_spectrum(stream: Tensor, bins: int = 256) -> Tensor:
    """Welch's estimate of the power spectrum, linear ``[bins]``, lowest frequency first.

    Hann windows overlap by half. The mean of the result is the mean power.

    Args:
        stream: complex ``[..., samples]``; all rows are averaged.
        bins: the length of each window, in samples.
    """
    require_range("bins", bins, 2, stream.shape[-1])
    window = torch.hann_window(bins, dtype=real_dtype(stream), device=stream.device)
    segments = torch.fft.fft(stream.unfold(-1, bins, bins // 2) * window).reshape(-1, bins)
    return torch.fft.fftshift(abs2(segments).mean(0)) / window.square().sum()
