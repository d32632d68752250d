"""The LMMSE estimate of a channel's coefficients from the pilots, with the data as noise."""

import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.constants import cast
from torchlink._core.seeds import seeded_generator
from torchlink._core.tensors import (
    Layer,
    abs2,
    as_complex,
    as_real,
    complex_dtype,
    lookup,
    take,
)
from torchlink.receivers.estimation.expansion import FEWER_COEFFICIENTS, MAX_COEFFICIENTS, Expansion
from torchlink.receivers.estimation.sent_pilots import SentPilots, data_places
from torchlink.receivers.estimation.sources import source_count
from torchlink.receivers.solvers.dense import inverse_factor
from torchlink.waveforms import Waveform
from torchlink.waveforms.streams import by_antenna

MAX_ENTRIES = 2**26
LOADING = 1e-6  # of the diagonal; keeps a Cholesky factor from breaking down in float32
STEP_DB = 1.0


class PilotStage(Layer):
    """Solves (I + ΦᴴN⁻¹Φ)·c = ΦᴴN⁻¹y for the pilots' Φ and a diagonal N.

    N is the noise plus the data's mean interference. It is taken to be diagonal among the bins
    or, with ``among_symbols``, among the waveform's symbols. Places whose interference lies
    within 1 dB share a level, so that one stored Gram matrix serves them all.
    """

    grams: Tensor
    levels: Tensor
    level_of: Tensor
    by_level: Tensor

    @torch.no_grad()
    def __init__(self, expansion: Expansion, sent: SentPilots, among_symbols: bool) -> None:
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
        layers = sent.layers
        self.among_symbols = among_symbols
        self.data_power = layers.data_power
        is_data = by_antenna(data_places(layers, waveform.blocks), sent.antennas.tx).mean(0)
        powers = is_data * self.data_power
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
        self.store_index("grams", self._grams(expansion, waveform, sent()))

    def for_pilots(
        self, expansion: Expansion, waveform: Waveform, sent: Tensor, data_power: Tensor | float
    ) -> Self:
        """A copy for other values and another energy in the same places, with their gradients."""
        other = copy.copy(self)
        dropped = expansion.dropped
        other._buffers = self._buffers | {
            "grams": self._grams(expansion, waveform, sent),
            "levels": (self.levels - dropped) * (data_power / self.data_power) + dropped,
        }
        return other

    def gram(self, noise_var: Tensor) -> Tensor:
        """ΦᴴN⁻¹Φ, ``[..., count, count]``, for ``noise_var`` ``[..., 1, 1]``."""
        weights = (noise_var[..., 0] + self.levels).reciprocal() + 0j
        return (weights @ as_complex(self.grams).flatten(1)).unflatten(-1, self.grams.shape[1:3])

    def weigh(self, waveform: Waveform, bins: Tensor, noise_var: Tensor) -> Tensor:
        """N⁻¹y, as bins."""
        weighted = self._in_domain(waveform, bins) / (
            noise_var + lookup(self.levels, self.level_of)
        )
        return waveform.to_bins(weighted) if self.among_symbols else weighted

    def _grams(self, expansion: Expansion, waveform: Waveform, sent: Tensor) -> Tensor:
        """ΦᴴΦ over the places of each level."""
        units = torch.eye(expansion.count, dtype=sent.dtype, device=sent.device)
        responses = torch.cat(
            [
                self._in_domain(waveform, expansion(part).apply_bins(source))
                for source in sent
                for part in units.split(32)
            ]
        ).flatten(1)
        members = take(responses, self.by_level).split(self.sizes, 1)
        return as_real(torch.stack([each.conj() @ each.T for each in members]))

    def _in_domain(self, waveform: Waveform, bins: Tensor) -> Tensor:
        """The bins, or the symbols if N is diagonal among those."""
        return waveform.from_bins(bins) if self.among_symbols else bins

    def _interference(self, expansion: Expansion, waveform: Waveform, powers: Tensor) -> Tensor:
        """The mean power that data of these ``powers`` put into each received bin or symbol."""
        shape = waveform.blocks, waveform.size
        if not self.among_symbols:
            in_bins = waveform.bin_average(powers).expand(shape)
            gains = cast(expansion.gains, powers.device, powers.dtype)
            return in_bins * gains + expansion.leakage * in_bins.mean(-1, keepdim=True)

        def normal(*size: int) -> Tensor:
            values = torch.randn(size, dtype=torch.cfloat, generator=generator)
            return values.to(powers.device, complex_dtype(powers))

        # No formula serves every waveform, and an error of 10% in a weight costs next to nothing.
        generator = seeded_generator("interference")
        frames = max(32, 2**18 // (waveform.blocks * waveform.size))
        data = waveform.to_bins(normal(frames, *powers.shape) * powers.sqrt())
        arrived = expansion(normal(frames, expansion.count)).apply_bins(data)
        mean = abs2(waveform.from_bins(arrived)).mean(0)
        alike = bool((powers == powers[:1]).all())
        return mean.mean(0).expand(mean.shape) if alike else mean


def solve(gram: Tensor, gradient: Tensor, precision: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """Σ times each row of ``gradient``, and F with Fᴴ·F = Σ = (diag(precision) + gram)⁻¹."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real.detach()
    factor = inverse_factor(gram, precision + LOADING * diagonal)
    half = gradient @ factor.mT
    return (half.conj().resolve_conj() @ factor).conj().resolve_conj(), factor


def variances_of(factor: Tensor) -> Tensor:
    """The diagonal of Fᴴ·F."""
    parts = as_real(factor).flatten(-2).square().sum(-2)
    return parts[..., ::2] + parts[..., 1::2]
