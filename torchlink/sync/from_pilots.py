"""What is left of the frequency offset, from the pilots of a whole frame.

A frame lasts much longer than its preamble, so even weak pilots tell the frequency more precisely.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlink._core.tensors import MIN_VARIANCE, abs2, circular_average

POINTS_PER_BIN = 16  # of the frame's DFT, at which the likelihood is evaluated


def pilot_responses(pilots: Tensor, shapes: Tensor, first_lag: int) -> Tensor:
    """The pilots ``[streams, samples]`` behind each of the taps ``[shapes, lags]``.

    Args:
        first_lag: that of the first tap, against the first sample of the received frame.
    """
    last_lag = first_lag + shapes.shape[-1] - 1
    delayed = pad(pilots, (last_lag, -first_lag)).unfold(-1, shapes.shape[-1], 1)
    return (delayed @ shapes.flip(-1).T).mT.flatten(0, 1)


def remaining_offset(
    frames: Tensor, responses: Tensor, prior_variance: Tensor, doppler: float, segment: int
) -> Tensor:
    """The posterior mean ``[...]`` of the offset, in cycles a sample. The data count as noise.

    Args:
        frames: complex ``[..., rx, samples]``.
        responses: from `pilot_responses`, each with a standard Gaussian weight.
        prior_variance: of the offset before the pilots are looked at, ``[...]``.
        doppler: the largest Doppler shift, in cycles a sample.
        segment: so many samples are summed before the DFT. The offset must turn them little.
    """
    samples = frames.shape[-1]
    filling = (0, -samples % segment)
    received = pad(frames, filling).unflatten(-1, (-1, segment))
    known = pad(responses, filling).unflatten(-1, (-1, segment))
    matched = torch.einsum("...st,rst->...rs", received, known.conj())
    points = POINTS_PER_BIN * matched.shape[-1]
    periodogram = abs2(torch.fft.fft(matched, points))

    # Fading spreads each response's energy evenly over so many bins of the frame's DFT.
    bins = 1 + 2 * doppler * samples
    noise = abs2(frames).mean((-2, -1))[..., None, None, None] + MIN_VARIANCE
    energies = abs2(responses).sum(-1, keepdim=True)
    likelihood = (periodogram / noise * (bins / (bins * noise + energies))).sum((-3, -2))
    reach = min(round(doppler * segment * points), (points - 1) // 2)
    offsets = torch.fft.fftfreq(points, segment, dtype=noise.dtype, device=noise.device)
    prior = offsets.square() / (2 * prior_variance.unsqueeze(-1) + MIN_VARIANCE**2)
    return ((circular_average(likelihood, reach) - prior).softmax(-1) * offsets).sum(-1)
