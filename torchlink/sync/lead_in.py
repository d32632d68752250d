"""The channel during the preamble, given its draw for the frame.

The frame keeps the draw that a link without a preamble meets, so that the two can be compared
closely. The time before it is drawn conditionally: a second, independent draw spans both, and its
difference from the first is carried backwards by linear prediction. That is exact for Gaussian
taps, and right in its covariance for any.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlink._core.constants import cast
from torchlink._core.tensors import abs2
from torchlink.channels import Channel, TapRealisation
from torchlink.channels.base import survey
from torchlink.waveforms import Grid

ANCHORS = 16  # instants of the frame from which the earlier ones are predicted
RESOLUTION = 5e-3  # weaker modes of the anchors are not used, since a channel's draws may lack them
SURVEY_FRAMES = 128  # at least
PRECISION = 0.01  # of the power of the predicted taps
SURVEY_TAPS = 4  # the strongest; each gives a sample of the process in time
SURVEY_SAMPLES = 2**15  # of the frames that are drawn at once


class LeadIn:
    """Extends the taps of a moving channel by ``samples`` before the frame.

    Attributes:
        grid: on which the second draw is made.
    """

    def __init__(self, channel: Channel, grid: Grid, samples: int) -> None:
        period = grid.size + grid.cp
        span = min(grid.samples, 2 * samples)
        # Whole blocks lie before the second draw's frame, so that block fading stays in step.
        lead_blocks = math.ceil(samples / period)
        self.grid = replace(grid, blocks=max(grid.blocks, lead_blocks + math.ceil(span / period)))
        self.start = lead_blocks * period
        self.lead = slice(self.start - samples, self.start)
        step = math.ceil(span / ANCHORS)
        self.anchors = slice(0, span, step)
        self.later_anchors = slice(self.start, self.start + span, step)
        self.predictor = self._measure(channel)

    def __call__(self, taps: Tensor, other: TapRealisation) -> Tensor:
        """The taps ``[..., samples, lags]`` that come before ``taps``.

        Args:
            other: an independent draw on `grid`.
        """
        free = other.taps().expand(*taps.shape[:-2], self.grid.samples, -1)
        misfit = taps[..., self.anchors, :] - free[..., self.later_anchors, :]
        return free[..., self.lead, :] + cast(self.predictor, taps.device, taps.dtype) @ misfit

    def _measure(self, channel: Channel) -> np.ndarray:
        """The least-squares predictor ``[samples, anchors]``, from draws of the channel."""
        frames = min(SURVEY_FRAMES, max(1, SURVEY_SAMPLES // self.grid.samples))
        rows = []
        for index in itertools.count():
            taps = survey(channel, self.grid, frames, index).taps()
            taps = taps.expand(-1, self.grid.samples, -1)
            strongest = abs2(taps[:, 0]).sum(0).argsort(descending=True)[:SURVEY_TAPS]
            both = torch.cat([taps[:, self.lead], taps[:, self.later_anchors]], 1)[..., strongest]
            rows.append(both.mT.flatten(0, 1).cpu().numpy().astype(complex))
            drawn = frames * len(rows)
            if drawn < SURVEY_FRAMES or len(rows).bit_count() > 1:
                continue
            lead, known = np.split(np.vstack(rows), [self.lead.stop - self.lead.start], 1)
            predictor, *_ = np.linalg.lstsq(known, lead, RESOLUTION)
            # The worse the taps can be predicted, the more draws it takes to get their power right.
            misfit = np.linalg.norm(lead - known @ predictor) / np.linalg.norm(lead)
            if not misfit > PRECISION * math.sqrt(drawn):
                break
        return predictor.T
