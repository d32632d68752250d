"""A link's amplifier under the link's own signal: its levels, its gain and its distortion."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlink._core.tensors import MIN_VARIANCE, abs2
from torchlink.frontend.amplifier import Drive, Levels, PowerAmplifier
from torchlink.frontend.stages import Signal, Step, run_stages
from torchlink.transforms.fourier import dft, idft
from torchlink.waveforms import Waveform

MAX_BANDS = 64  # of bins that share one measured gain
NUDGE = 0.1  # the RMS change of the input by which the sensitivity is measured
KEPT_SAMPLES = 2**12


class KnownData(NamedTuple):
    """The data symbols of the frames that calibrated an amplifier, in the mapper's units.

    Attributes:
        bits: those that the mapper got, ``[frames, ...]``.
        errors: the distortion of each symbol after the linear gain, complex and in the same order.
        noise_gain: the variance that a unit of white noise on the samples has on a symbol.
    """

    bits: Tensor
    errors: Tensor
    noise_gain: Tensor


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """What a link knows of its amplifier. `Transmitter.operating_point` gives it.

    Bussgang's decomposition splits the output into a gain on each bin and an uncorrelated rest.

    Attributes:
        levels: the back-offs and the ACLR.
        steps: the transmit stages up to the amplifier, which is the last.
        response: the linear gain of each bin, complex ``[size]``.
        noise_gain: by how much dividing by ``response`` raises the noise.
        distortion_var: the power of the rest after that division, over the signal's.
        own_share: the part of it that falls on its own user's symbols, and not on another's.
        evm_db: the error of the symbols after one complex gain, over their power.
        known: a few frames of the clean signal, as a receiver would get them for a fit.
        waveform: that of the link.
        sent: the bins of all frames of the calibration, ``[frames, users, tx, blocks, size]``.
        rest: their distortion, after the division by ``response``.
        data: that distortion on the data symbols.
        fits: where receivers keep the models that they have fitted to this amplifier.
    """

    levels: Levels
    steps: tuple[Step, ...]
    response: Tensor
    noise_gain: Tensor
    distortion_var: Tensor
    own_share: Tensor | float
    evm_db: Tensor
    known: Signal
    waveform: Waveform
    sent: Tensor
    rest: Tensor
    data: KnownData | None = None
    fits: dict[Any, Any] = field(default_factory=dict)

    @property
    def drive(self) -> Drive:
        """The amplifier's own step."""
        drive = self.steps[-1]
        assert isinstance(drive, Drive)
        return drive

    @functools.cached_property
    def sensitivity(self) -> Tensor:
        """The power by which the rest changes, over that of a small change of the input."""
        frames = 4 * len(self.known.samples)
        some = self.sent[:frames]
        # The differences between frames hold no pilots, as a receiver's errors hold none.
        nudge = NUDGE * (some.roll(1, 0) - some.roll(2, 0)) / 2**0.5
        change = self.distortion(some + nudge, self.steps) - self.rest[:frames]
        nudge_power = abs2(_symbols_of(nudge, self.waveform)).mean().clamp(min=MIN_VARIANCE)
        return abs2(_symbols_of(change, self.waveform)).mean() / nudge_power

    def distortion(self, bins: Tensor, steps: Sequence[Step], advance: int = 0) -> Tensor:
        """What some steps add to each sender's bins, after the division by ``response``.

        Args:
            bins: complex ``[..., users, tx, blocks, size]``.
            steps: the true ``steps``, or a model of them.
            advance: how early the receiver opens its windows. The distortion at the end of a block
                differs from that in its prefix, since other samples follow it.
        """
        clean = self.known.with_samples(self.known.grid.add_prefix(idft(bins)))
        stream = run_stages(steps, clean).samples.roll(advance, -1)
        return dft(clean.grid.receive(stream, advance)) / self.response - bins


def operating_point(
    before: Sequence[Step], amplifier: PowerAmplifier, clean: Signal, waveform: Waveform
) -> OperatingPoint:
    """Calibrate an amplifier on many ``clean`` frames, which pass the stages ``before`` it."""
    incoming = run_stages(before, clean)
    drive, levels, emitted = amplifier.calibrate(incoming)
    sent = dft(clean.blocks())
    amplified = dft(drive.shaping.match(emitted).blocks())
    bin_powers = abs2(sent).flatten(0, -2).mean(0)
    response = _response(amplified * sent.conj(), bin_powers)
    rest = amplified / response - sent
    symbols = _symbols_of(sent, waveform)
    power = abs2(symbols).mean()
    distorted = _symbols_of(amplified, waveform)
    gain = (distorted * symbols.conj()).mean() / power
    error = abs2(distorted / gain - symbols).mean() / power
    frames = max(2, -(-KEPT_SAMPLES // (waveform.blocks * waveform.size)))
    return OperatingPoint(
        levels,
        (*before, drive),
        response,
        noise_gain=(bin_powers / abs2(response)).sum() / bin_powers.sum(),
        distortion_var=abs2(_symbols_of(rest, waveform)).mean() / power,
        own_share=_own_share(rest, waveform),
        evm_db=10 * error.clamp(min=MIN_VARIANCE).log10(),
        known=replace(clean[:frames], generator=None),
        waveform=waveform,
        sent=sent,
        rest=rest,
    )


def _symbols_of(bins: Tensor, waveform: Waveform) -> Tensor:
    """Users add up, so that what one spills onto another's carriers counts."""
    if not waveform.is_unitary:  # Its symbols interfere even without an amplifier.
        return bins.sum(-4)
    return waveform.from_bins(bins.sum(-4))


def _own_share(rest: Tensor, waveform: Waveform) -> Tensor | float:
    if waveform.users == 1 or not waveform.is_unitary:
        return 1.0
    powers = abs2(waveform.from_bins(rest)).unflatten(-1, (waveform.users, -1))
    own = powers.diagonal(dim1=-5, dim2=-2)
    return own.mean() / (waveform.users * powers.mean()).clamp(min=MIN_VARIANCE)


def _response(products: Tensor, bin_powers: Tensor) -> Tensor:
    """The least-squares gain of each band of bins. An empty band gets the mean gain."""
    size = len(bin_powers)
    correlations = products.flatten(0, -2).mean(0)
    bins = torch.arange(size, device=products.device)
    # No band reaches across the edge of the spectrum.
    band = (bins + size // 2) % size * min(size, MAX_BANDS) // size

    def by_band(values: Tensor) -> Tensor:
        return values.new_zeros(MAX_BANDS).index_add(0, band, values).index_select(0, band)

    loading = 1e-4 * bin_powers.mean()
    mean_gain = correlations.sum() / bin_powers.sum()
    return (by_band(correlations) + loading * mean_gain) / (by_band(bin_powers) + loading)
