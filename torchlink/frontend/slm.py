"""Selected mapping."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require_range
from torchlink._core.memory import slice_values
from torchlink._core.seeds import fixed_rng
from torchlink._core.tensors import Layer, abs2, lookup, put
from torchlink.frontend.measures import MAX_OVERSAMPLING, interpolate
from torchlink.transforms.fourier import dft
from torchlink.waveforms.placement import Placement

WORKING_SAMPLES = 2**18  # oversampled at once, on a CPU


class SLM(Layer):
    """Scrambles each block in several ways and keeps the one with the lowest peak.

    The first candidate starts as the block itself. The choice is not differentiable; gradients
    pass through the chosen candidate. In a link, each user and antenna chooses for itself.

    Args:
        symbols: what one user sends from one antenna in a block. The pilots of a comb do not
            count, and other pilots do, though they are not scrambled.
        candidates: how many scramblings.
        phases: the phases are drawn from this many equal steps; 4 gives ±1 and ±j.
        permute: each candidate also permutes the symbols.
        blind: the receiver finds the candidate itself. Otherwise it is told without error, and
            a link charges those side bits to Eb/N0.
        oversampling: the factor by which the candidates are interpolated to compare their peaks.
        trainable: make the table of phases a parameter.
        seed: of the phases and the permutations.

    Method args:
        choice: the number of each block's scrambling, integers ``[...]``.
    """

    angles: Tensor
    orders: Tensor
    _fixed = ("symbols", "candidates", "permute", "blind")

    def __init__(
        self,
        symbols: int,
        candidates: int = 8,
        *,
        phases: int = 4,
        permute: bool = False,
        blind: bool = False,
        oversampling: int = 4,
        trainable: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_range("candidates", candidates, 1, 1024)
        require_range("phases", phases, 1, 2**16)
        require_range("oversampling", oversampling, 1, MAX_OVERSAMPLING)
        self.symbols = symbols
        self.candidates = candidates
        self.permute = permute
        self.blind = blind
        self.oversampling = oversampling
        self.side_bits = 0 if blind else math.ceil(math.log2(candidates))
        rng = fixed_rng(seed, "slm")
        angles = 2 * np.pi / phases * rng.randint(phases, size=(candidates, symbols))
        angles[0] = 0
        orders = np.tile(np.arange(symbols), (candidates, 1))
        if permute:
            for order in orders[1:]:
                order[:] = rng.permutation(symbols)
        self.store("angles", torch.from_numpy(angles), trainable)
        self.register_buffer("orders", torch.from_numpy(orders))
        self._constants |= {"orders"}

    def forward(
        self, symbols: Tensor, modulate: Callable[[Tensor], Tensor], is_data: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Scramble each block in the way that gives the lowest peak.

        Args:
            symbols: complex ``[..., symbols]``.
            modulate: maps all candidates, on a new first axis, to their samples.
            is_data: booleans that broadcast against ``symbols``. The others stay in their places.

        Returns:
            The scrambled symbols ``[..., symbols]``, and the number of each choice ``[...]``.
        """
        with torch.no_grad():
            candidates = among_data(self.all_candidates(symbols.ndim), is_data)
            bins = dft(modulate(candidates.apply(symbols)))
            width = bins.shape[-1] * self.oversampling
            rows = max(1, slice_values(bins, WORKING_SAMPLES) // width)
            peaks = [
                abs2(interpolate(part, self.oversampling)).contiguous().amax(-1)
                for part in bins.flatten(0, -2).split(rows)
            ]
            choice = torch.cat(peaks).view(bins.shape[:-1]).argmin(0)
        return among_data(self.placement(choice), is_data).apply(symbols), choice

    def inverse(self, symbols: Tensor, choice: Tensor) -> Tensor:
        """Undo the scrambling.

        Args:
            symbols: scrambled, complex ``[..., symbols]``.
        """
        return self.placement(choice).adjoint(symbols)

    def placement(self, choice: Tensor) -> Placement:
        """The chosen scramblings, as a linear map."""
        phases = torch.complex(self.angles.cos(), self.angles.sin())
        return Placement(self.symbols, lookup(self.orders, choice), lookup(phases, choice))

    def all_candidates(self, ndim: int) -> Placement:
        """Every scrambling, on a new first axis.

        Args:
            ndim: the axes of the tensor that they will be applied to.
        """
        choices = torch.arange(self.candidates, device=self.angles.device)
        return self.placement(choices.view(-1, *[1] * (ndim - 1)))


def among_data(scrambling: Placement, is_data: Tensor | None) -> Placement:
    """The scrambling with the data kept on the places of data, in the order that it gives them."""
    if is_data is None:
        return scrambling
    size = scrambling.size
    behind_the_data = size + torch.arange(size, device=is_data.device)
    order = torch.where(is_data, scrambling.positions, behind_the_data).argsort(-1)
    places = torch.where(is_data, behind_the_data - size, behind_the_data).argsort(-1)
    return Placement(size, put(places, order, size), scrambling.phases)
