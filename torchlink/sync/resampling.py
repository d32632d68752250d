"""Between a link's sample rate and that of a recording."""

import math
from fractions import Fraction

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlink._core.checks import require
from torchlink.sync.preamble import Preamble, window_of
from torchlink.sync.search import Alignment, turned_back
from torchlink.waveforms.grid import SINC

MAX_DENOMINATOR = 20000  # of the ratio of the two rates
MIN_FACTOR = 8  # of the high rate, at which a frame's sampling instants are chosen
MARGIN = 64  # samples on each side of a frame, in which a filter dies away


def rate_ratio(rate_hz: float, link_rate_hz: float) -> Fraction:
    """A recording's sample rate over the link's."""
    ratio = Fraction(rate_hz / link_rate_hz).limit_denominator(MAX_DENOMINATOR)
    require(
        1 <= ratio <= 1024,
        f"the recording has {rate_hz:g} samples a second, and the waveform {link_rate_hz:g}: "
        "record at 1 to 1024 times that rate, or check waveform.size and waveform.spacing_khz",
    )
    return ratio


def sent_stream(bursts: Tensor, sync: Preamble, gap: int, oversampling: int) -> Tensor:
    """``[frames, streams, samples]`` as one stream behind the pulse, with silence around each."""
    grid = sync.frame_grid
    if oversampling == 1 or not grid.pulse.is_periodic:
        stream = pad(pad(bursts, (gap, 0)).transpose(0, 1).flatten(1), (0, gap))
        if oversampling == 1:
            return stream
        return grid.pulse.shape(stream, grid, oversampling)
    # This pulse shapes whole blocks only, so the preambles go through a sinc.
    frames = grid.pulse.shape(bursts[..., sync.grid.samples :], grid, oversampling)
    preambles = pad(bursts[..., : sync.grid.samples], (gap, 0))
    shaped = torch.cat([SINC.shape(preambles, grid, oversampling), frames], -1)
    return pad(shaped.transpose(0, 1).flatten(1), (0, oversampling * gap))


def filtered(stream: Tensor, ratio: Fraction, sync: Preamble) -> Tensor:
    """``[..., samples]`` behind the receive filter, at the link's rate."""
    factor = max(2, math.ceil(ratio))
    return sync.grid.pulse.match(_resampled(stream, ratio, factor), sync.grid, factor)


def retimed(stream: Tensor, ratio: Fraction, sync: Preamble, found: Alignment) -> Tensor:
    """Each frame of ``[rx, samples]`` in a row, filtered at its own offset and its own instants.

    Its preamble then begins at sample ``MARGIN``. This spares the frame what a filter that is off
    in frequency cuts away, and the loss at the band's edge of sampling between the instants.

    Args:
        found: in samples of the link's rate.
    """
    factor = max(MIN_FACTOR, math.ceil(ratio))
    length = sync.grid.samples + sync.frame_grid.samples + 2 * MARGIN
    rows = []
    for start, offset_hz in zip(found.start.tolist(), found.offset_hz, strict=True):
        first = math.floor((start - MARGIN) * ratio)
        part = window_of(stream, first, math.ceil((length + 2) * ratio))
        part = turned_back(part, offset_hz / (sync.grid.sample_rate_hz * float(ratio)))
        late = round((start - MARGIN - first / ratio) * factor)
        high = window_of(_resampled(part, ratio, factor), late, factor * length)
        rows.append(sync.grid.pulse.match(high, sync.grid, factor))
    return torch.stack(rows)


def _resampled(stream: Tensor, ratio: Fraction, factor: int) -> Tensor:
    """From ``ratio`` to ``factor`` times the link's rate, which is no lower."""
    periods = math.ceil((stream.shape[-1] + 1) / ratio.numerator)
    old = periods * ratio.numerator
    new = periods * ratio.denominator * factor
    spectrum = torch.fft.fftshift(torch.fft.fft(stream, old, norm="forward"), -1)
    before = new // 2 - old // 2
    wider = pad(spectrum, (before, new - old - before))
    return torch.fft.ifft(torch.fft.ifftshift(wider, -1), norm="forward")
