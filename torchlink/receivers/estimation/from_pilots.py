"""The LMMSE estimate of a channel's coefficients from the pilots, with the data as noise."""

import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import Layer, as_complex, as_real, lookup, take
from torchlink.receivers.estimation.expansion import FEWER_COEFFICIENTS, MAX_COEFFICIENTS, Expansion
from torchlink.receivers.estimation.interference import interference_of
from torchlink.receivers.estimation.sent_pilots import SentPilots
from torchlink.receivers.estimation.sources import source_count
from torchlink.receivers.solvers.dense import column_powers, inverse_factor

MAX_ENTRIES = 2**26
MAX_GRAM_ENTRIES = 2**24  # of all levels together
LOADING = 8  # machine epsilons of the diagonal; they keep a Cholesky factor from breaking down
STEP_DB = 1.0


class PilotStage(Layer):
    """Solves (I + ΦᴴN⁻¹Φ)·c = ΦᴴN⁻¹y for the pilots' Φ.

    N is the covariance of the noise and the data, which is diagonal in the basis of an
    `Interference`. Its entries within 1 dB share a level, and so one stored Gram matrix.
    """

    grams: Tensor
    levels: Tensor
    level_of: Tensor
    by_level: Tensor

    @torch.no_grad()
    def __init__(self, expansion: Expansion, sent: SentPilots) -> None:
        super().__init__()
        waveform = sent.waveform
        like = waveform.anchor
        count = source_count(sent.antennas) * expansion.count
        samples = waveform.blocks * waveform.size
        require(
            count <= MAX_COEFFICIENTS and count * samples <= MAX_ENTRIES,
            f"{count} coefficients on {samples} samples exceed the limits, {MAX_COEFFICIENTS} and "
            f"2^26 for their product: {FEWER_COEFFICIENTS}",
        )
        self.data_power = sent.layers.data_power
        self.interference = interference_of(expansion, sent)
        powers = (self.interference.powers + expansion.dropped).flatten().double().cpu().numpy()
        level_of = _levels_of(powers, MAX_GRAM_ENTRIES // count**2)
        self.sizes = np.bincount(level_of).tolist()
        levels = np.bincount(level_of, powers) / self.sizes
        self.store_index("levels", torch.from_numpy(levels).to(like))
        self.store_index("level_of", torch.from_numpy(level_of).view(waveform.blocks, -1))
        self.store_index("by_level", torch.from_numpy(level_of.argsort(kind="stable")))
        self.to(like)
        self.store_index("grams", self._grams(expansion, sent()))

    def for_pilots(self, expansion: Expansion, sent: Tensor, data_power: Tensor | float) -> Self:
        """A copy for other values and another energy in the same places, with their gradients."""
        other = copy.copy(self)
        dropped = expansion.dropped
        other._buffers = self._buffers | {
            "grams": self._grams(expansion, sent),
            "levels": (self.levels - dropped) * (data_power / self.data_power) + dropped,
        }
        return other

    def gram(self, noise_var: Tensor) -> Tensor:
        """ΦᴴN⁻¹Φ, ``[..., count, count]``, for ``noise_var`` ``[..., 1, 1]``."""
        weights = (noise_var[..., 0] + self.levels).reciprocal() + 0j
        return (weights @ as_complex(self.grams).flatten(1)).unflatten(-1, self.grams.shape[1:3])

    def weigh(self, bins: Tensor, noise_var: Tensor) -> Tensor:
        """N⁻¹y, as bins."""
        variances = noise_var + lookup(self.levels, self.level_of)
        return self.interference.synthesise(self.interference.analyse(bins) / variances)

    def _grams(self, expansion: Expansion, sent: Tensor) -> Tensor:
        """ΦᴴΦ over the places of each level."""
        units = torch.eye(expansion.count, dtype=sent.dtype, device=sent.device)
        responses = torch.cat(
            [
                self.interference.analyse(expansion(part).apply_bins(source))
                for source in sent
                for part in units.split(32)
            ]
        ).flatten(1)
        members = take(responses, self.by_level).split(self.sizes, 1)
        return as_real(torch.stack([each.conj() @ each.T for each in members]))


def _levels_of(powers: np.ndarray, most: int) -> np.ndarray:
    """The number of each power's level. The steps widen until there are at ``most`` so many."""
    steps = 10 * np.log10(powers + 1e-8) / STEP_DB
    while len(np.unique(np.rint(steps))) > most:
        steps = steps / 1.5
    return np.unique(np.rint(steps), return_inverse=True)[1]


def covariance_factor(gram: Tensor, precision: Tensor | float = 1.0) -> Tensor:
    """F with Fᴴ·F = Σ = (diag(precision) + gram)⁻¹."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real.detach()
    return inverse_factor(gram, precision + LOADING * torch.finfo(diagonal.dtype).eps * diagonal)


def times_covariance(rows: Tensor, factor: Tensor) -> Tensor:
    """Σ times each of the ``rows``."""
    half = rows @ factor.mT
    return (half.conj().resolve_conj() @ factor).conj().resolve_conj()


def variances_of(factor: Tensor) -> Tensor:
    """The diagonal of Fᴴ·F."""
    return column_powers(factor)
