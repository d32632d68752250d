"""Finding the frames in a long recording."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, warn
from torchlink._core.tensors import mean_power, phasor
from torchlink.sync.preamble import Preamble, window_of
from torchlink.sync.search import Alignment

FALSE_ALARM = (
    1e-10  # a bound on the chance that noise passes for a preamble at one start and offset
)
SCAN_VALUES = 2**22  # working values of one step of the scan
MISSING = 4  # samples at a frame's end that the recording may lack
INSTANTS = 32  # in a sample, among which a frame's are chosen
SIGNIFICANCE = 5.0  # the gain in log-likelihood for which a frame is sampled anew
OVERLAP = 0.9  # two frames lie at least this share of their length apart


class Bursts(NamedTuple):
    """The parts of a recording that hold a preamble and its frame.

    Attributes:
        samples: complex ``[frames, rx, samples]``, as `Preamble.align` takes them.
        first: the sample of its row at which each begins, ``[frames]``.
    """

    samples: Tensor
    first: Tensor


def find_bursts(rows: Tensor, sync: Preamble) -> Bursts:
    """All whole frames of the recordings ``[rows, rx, samples]``, in their order."""
    from scipy.signal import find_peaks  # slow to import, and only recordings need it

    _, rx, samples = rows.shape
    burst = sync.grid.samples + sync.frame_grid.samples
    require(
        samples >= burst,
        f"the recording has {samples} samples, and a frame with its preamble has {burst}: "
        "record for longer, or check the sample rate",
    )
    threshold = _threshold(sync.search.coarse_weights, sync.length, rx)
    lead = sync.max_delay // 2
    pieces = []
    firsts = []
    best = 0.0
    for row in rows:
        scores = _scores(row, sync)
        best = max(best, scores.max())
        peaks, _ = find_peaks(np.pad(scores, 1), threshold, distance=OVERLAP * burst)
        for start in (peaks - 1).tolist():
            if start + burst > samples + MISSING:
                warn(f"the recording ends inside the frame at sample {start}, which is left out")
                continue
            firsts.append(start - lead)
            pieces.append(window_of(row, start - lead, burst + sync.max_delay + sync.length))
    require(
        bool(pieces),
        f"the recording holds no whole frame: the preamble explains at most {best:.0%} of its "
        f"power, and {threshold:.0%} count. Check the transmitter's sync keys and sample rate, "
        f"whether I and Q are swapped, and that the offset is within sync.max_offset_hz="
        f"{sync.max_offset_hz:g}",
    )
    return Bursts(torch.stack(pieces), torch.tensor(firsts, device=rows.device))


def on_best_instants(bursts: Tensor, sync: Preamble, found: Alignment) -> tuple[Tensor, Tensor]:
    """The bursts, each advanced by a fraction of a sample where that helps; and those fractions.

    A sinc that is sampled between its instants has long tails, which no estimator's prior holds.
    The fraction is the one that leaves least of the preamble unexplained, if noise cannot be why.
    """
    if sync.grid.has_pulse:
        return bursts, torch.zeros_like(found.start)
    like = found.start
    fractions = torch.fft.fftfreq(INSTANTS, dtype=like.dtype, device=like.device)
    offset = found.offset_hz / sync.grid.sample_rate_hz
    spectra = torch.fft.fft(bursts)
    # The band's edge, where a delay's phase jumps, has moved with the carrier.
    cycles = torch.fft.fftfreq(bursts.shape[-1], dtype=like.dtype, device=like.device)
    cycles = (cycles - offset[:, None, None] + 0.5) % 1 - 0.5

    def advanced(fraction: Tensor) -> Tensor:
        return torch.fft.ifft(spectra * phasor(2 * math.pi * cycles * fraction[..., None, None]))

    misfits = torch.stack([sync.levels(advanced(each), found)[0] for each in fractions], -1)
    least, best = misfits.min(-1)
    dimensions = bursts.shape[-2] * sync.search.noise_space.shape[-1]
    is_better = misfits[:, 0] > least * (1 + SIGNIFICANCE / dimensions)
    fraction = fractions[best] * is_better
    return advanced(fraction), fraction


def _threshold(weights: np.ndarray, length: int, rx: int) -> float:
    """The lowest score t that white noise is unlikely to reach, by Chernoff's bound.

    It does so if Σ (weight − t)·energy > 0 over the window's dimensions, most with a weight of 0.
    """
    every = np.pad(weights, (0, length - len(weights)))
    thresholds = np.linspace(0, weights.max(), 256, endpoint=False)
    margins = every - thresholds[:, None]
    tilts = np.linspace(0, 1, 64, endpoint=False)[:, None, None] / margins.max(-1, keepdims=True)
    exponents = -rx * np.log1p(-tilts * margins).sum(-1)
    return float(thresholds[np.argmax(exponents.min(0) < math.log(FALSE_ALARM))])


@torch.no_grad()
def _scores(row: Tensor, sync: Preamble) -> np.ndarray:
    """The score of each start of a preamble in ``[rx, samples]``."""
    search = sync.search
    row = row * mean_power(row.flatten()).clamp(min=torch.finfo(row.dtype).tiny).rsqrt()
    step = max(1, SCAN_VALUES // (len(row) * (search.coarse.shape[-1] + sync.length)))
    step = min(step, row.shape[-1])
    parts = [
        search.scan(window_of(row, first + search.first, step + sync.length - 1))[0]
        for first in range(0, row.shape[-1], step)
    ]
    return torch.cat(parts)[: row.shape[-1]].cpu().numpy()
