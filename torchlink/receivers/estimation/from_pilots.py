"""The Bayesian estimate of a channel's coefficients from the pilots, with the data as noise."""

import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchlink._checks import require
from torchlink._constants import cast
from torchlink._streams import stream
from torchlink._tensors import (
    Layer,
    abs2,
    complex_dtype,
    from_pairs,
    lookup,
    pairs,
    take,
)
from torchlink.receivers.estimation.expansion import MAX_COEFFICIENTS, Expansion
from torchlink.receivers.solvers.dense import inverse_factor
from torchlink.waveforms import PilotPattern, Waveform

MAX_ENTRIES = 2**26
LOADING = 1e-6  # of the diagonal; keeps a Cholesky factor from breaking down in float32
STEP_DB = 1.0


class PilotStage(Layer):
    """Solves (I + ΦᴴN⁻¹Φ)·c = ΦᴴN⁻¹y for the pilots' Φ and a diagonal N.

    N is the noise plus the data's mean interference. It is diagonal among the bins or, where
    empty symbols guard the pilots, among the symbols. Places whose interference lies within
    1 dB share a level, so that one stored Gram matrix serves them all.
    """

    grams: Tensor
    levels: Tensor
    level_of: Tensor
    by_level: Tensor

    @torch.no_grad()
    def __init__(
        self, expansion: Expansion, waveform: Waveform, pilots: PilotPattern, sent: Tensor
    ) -> None:
        """``pilots`` are those of one antenna; ``sent`` is ``[sources, blocks, size]``."""
        super().__init__()
        count, samples = len(sent) * expansion.count, waveform.blocks * waveform.size
        require(
            count <= MAX_COEFFICIENTS and count * samples <= MAX_ENTRIES,
            f"{count} coefficients on {samples} samples exceed the limits, {MAX_COEFFICIENTS} and "
            "2^26 for their product: use fewer waveform.blocks, or a larger csi.tolerance",
        )
        self.among_symbols = not waveform.per_bin and not (pilots.mask | pilots.data_mask).all()
        like = waveform.anchor
        self.data_power = pilots.data_power
        powers = data_places(waveform, pilots) * self.data_power
        of_data = self._interference(expansion, waveform, powers)
        interference = (of_data + expansion.dropped).flatten().double().cpu().numpy()
        steps = np.rint(10 * np.log10(interference + 1e-8) / STEP_DB)
        _, level_of = np.unique(steps, return_inverse=True)
        self.sizes = np.bincount(level_of).tolist()
        levels = np.bincount(level_of, interference) / self.sizes
        self.store_index("levels", torch.from_numpy(levels).to(like))
        self.store_index("level_of", torch.from_numpy(level_of).view(waveform.blocks, -1))
        self.store_index("by_level", torch.from_numpy(level_of.argsort(kind="stable")))
        self.to(like.device)
        self.store_index("grams", self._grams(expansion, waveform, sent))

    def for_pilots(
        self, expansion: Expansion, waveform: Waveform, sent: Tensor, data_power: Tensor | float
    ) -> Self:
        """A copy for other values and another energy in the same places, with their gradients."""
        other, dropped = copy.copy(self), expansion.dropped
        other._buffers = self._buffers | {
            "grams": self._grams(expansion, waveform, sent),
            "levels": (self.levels - dropped) * (data_power / self.data_power) + dropped,
        }
        return other

    def gram(self, noise_var: Tensor) -> Tensor:
        """ΦᴴN⁻¹Φ, ``[..., count, count]``, for ``noise_var`` ``[..., 1, 1]``."""
        weights = (noise_var[..., 0] + self.levels).reciprocal() + 0j
        return (weights @ from_pairs(self.grams).flatten(1)).unflatten(-1, self.grams.shape[1:3])

    def weigh(self, waveform: Waveform, bins: Tensor, noise_var: Tensor) -> Tensor:
        """N⁻¹y, as bins."""
        weighted = self._view(waveform, bins) / (noise_var + lookup(self.levels, self.level_of))
        return waveform.to_bins(weighted) if self.among_symbols else weighted

    def _grams(self, expansion: Expansion, waveform: Waveform, sent: Tensor) -> Tensor:
        """ΦᴴΦ over the places of each level."""
        units = torch.eye(expansion.count, dtype=sent.dtype, device=sent.device)
        responses = torch.cat(
            [
                self._view(waveform, expansion(part).apply_bins(source))
                for source in sent
                for part in units.split(32)
            ]
        ).flatten(1)
        members = take(responses, self.by_level).split(self.sizes, 1)
        return pairs(torch.stack([each.conj() @ each.T for each in members]))

    def _view(self, waveform: Waveform, bins: Tensor) -> Tensor:
        return waveform.from_bins(bins) if self.among_symbols else bins

    def _interference(self, expansion: Expansion, waveform: Waveform, powers: Tensor) -> Tensor:
        shape = waveform.blocks, waveform.size
        if not self.among_symbols:
            in_bins = waveform.bin_average(powers).expand(shape)
            gains = cast(expansion.gains, powers.device, powers.dtype)
            return in_bins * gains + expansion.leakage * in_bins.mean(-1, keepdim=True)

        def normal(*size: int) -> Tensor:
            values = torch.randn(size, dtype=torch.cfloat, generator=generator)
            return values.to(powers.device, complex_dtype(powers))

        # No formula serves every waveform; a tenth of error in a weight costs next to nothing.
        generator, frames = stream("interference"), max(32, 2**18 // (shape[0] * shape[1]))
        data = waveform.to_bins(normal(frames, *powers.shape) * powers.sqrt())
        arrived = expansion(normal(frames, expansion.count)).apply_bins(data)
        mean = abs2(waveform.from_bins(arrived)).mean(0)
        alike = bool((powers == powers[:1]).all())
        return mean.mean(0).expand(mean.shape) if alike else mean


def solve(gram: Tensor, gradient: Tensor, precision: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """Σ times each row of ``gradient``, and the diagonal of Σ = (diag(precision) + gram)⁻¹."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real.detach()
    factor = inverse_factor(gram, precision + LOADING * diagonal)
    half = gradient @ factor.mT
    step = (half.conj().resolve_conj() @ factor).conj().resolve_conj()
    parts = pairs(factor).flatten(-2).square().sum(-2)
    return step, parts[..., ::2] + parts[..., 1::2]


def pilot_bins(waveform: Waveform, pilots: PilotPattern) -> Tensor:
    """``[blocks, size]``."""
    return waveform.to_bins(pilots(waveform.anchor.new_zeros(waveform.blocks, pilots.bits)))


def data_places(waveform: Waveform, pilots: PilotPattern) -> Tensor:
    """1 for data and 0 elsewhere, ``[blocks, symbols]``."""
    places = np.broadcast_to(1.0 * pilots.data_mask, (waveform.blocks, waveform.symbols))
    return cast(places, waveform.anchor.device, waveform.anchor.dtype)
