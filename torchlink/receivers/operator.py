"""The linear map that a detector has to undo."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

from torch import Tensor
from torch.nn.functional import pad

from torchlink._checks import MAX_DENSE, require
from torchlink._frames import Frames
from torchlink._released.moved import names_moved_from
from torchlink._tensors import put, spectrum_of, take
from torchlink.channels import Realisation
from torchlink.channels.realisation import unit_vectors
from torchlink.receivers.bins import Bins, ScalarBins
from torchlink.transforms.fourier import dft
from torchlink.waveforms import Waveform
from torchlink.waveforms.placement import Placement
from torchlink.waveforms.users import own_shares as own_shares
from torchlink.waveforms.users import separate as separate


class Operator:
    """The linear map from the data symbols to the received bins, which a detector has to undo.

    $$ G = F H U $$

    Every receiver starts with the unitary DFT F of each block. That loses nothing, keeps the
    noise white, and leaves H nearly diagonal.

    Args:
        channel: H, true or estimated.
        waveform: U.
        placement: where the data sit among the waveform's symbols, if pilots or SLM move them.

    Method args:
        symbols: data symbols, complex ``[..., blocks, symbols]``.
        bins: complex ``[..., blocks, size]``; for `adjoint` and `outputs`, those of all receive
            antennas side by side.

    >>> import torch
    >>> from torchlink import OFDM, Rayleigh
    >>> waveform = OFDM(size=8, cp=2, blocks=1)
    >>> operator = Operator(Rayleigh(taps=3)(waveform.grid), waveform)
    >>> torch.allclose(operator.apply(torch.ones(1, 8)), operator.frequency_response())
    True
    """

    has_antennas = False

    def __init__(
        self, channel: Realisation, waveform: Waveform, placement: Placement | None = None
    ) -> None:
        self.channel, self.waveform, self.placement = channel, waveform, placement
        self.symbols = waveform.symbols if placement is None else placement.positions.shape[-1]

    @property
    def rows(self) -> int:
        """The bins that arrive in a block, over all receive antennas."""
        return self.waveform.size

    @property
    def nominal_power(self) -> float | None:
        """The mean of `power` over the channel's model, if that is known."""
        return self.channel.nominal_power

    def arrive(self, symbols: Tensor) -> Tensor:
        """`apply`, with an axis before the blocks if there are several antennas."""
        return self.apply(symbols)

    def bins(self) -> Bins:
        """What one tap sees of the channel."""
        return ScalarBins(self.frequency_response())

    def apply(self, symbols: Tensor) -> Tensor:
        """G·x, complex ``[..., blocks, rx * size]``."""
        return self.channel.apply_bins(self.to_bins(symbols))

    def adjoint(self, bins: Tensor) -> Tensor:
        """Gᴴ·y, complex ``[..., blocks, symbols]``."""
        return self.from_bins(self.channel.adjoint_bins(bins))

    def matrix(self) -> Tensor:
        """G of each block, ``[..., blocks, size, symbols]``; ``blocks`` is 1 if they are alike.

        For a waveform that spans blocks this is F·H, whose input is ``waveform.spread(x)``.
        """
        size = self.waveform.size
        require(size <= MAX_DENSE, f"size={size}: a dense operator is limited to {MAX_DENSE}")
        response = self.frequency_response()
        inputs = unit_vectors(self.symbols, response.ndim, response)
        if self.waveform.spans_blocks:
            samples = pad(inputs, (0, size - self.symbols))
            return self.channel.apply_bins(dft(samples)).movedim(0, -1)
        return self.apply(inputs).movedim(0, -1)

    def gram(self) -> Tensor:
        """Mᴴ·M for M = `matrix`."""
        columns = self.matrix().mT.contiguous()
        return columns.conj().resolve_conj() @ columns.mT

    def frequency_response(self) -> Tensor:
        """The mean response of each block, ``[..., blocks, size]``; an axis is 1 if constant."""
        return self.channel.frequency_response()

    def leakage(self) -> Tensor:
        """The interference power ``[..., blocks, 1]`` that the response leaves out."""
        return self.channel.leakage()

    def power(self) -> Tensor:
        """The channel's power in each frame, ``[..., 1, 1]``."""
        return self.channel.power()

    def scaled(self, factor: Tensor) -> Self:
        """G times a factor for each frame.

        Args:
            factor: real ``[..., 1, 1]``.
        """
        return self._with(self.channel.scaled(factor))

    def expand(self, batch: Sequence[int]) -> Self:
        """A view whose batch axes are broadcast.

        Args:
            batch: their new shape.
        """
        return self._with(self.channel.expand(batch), lambda part: part.expand(*batch, -1, -1))

    def __getitem__(self, frames: Frames) -> Self:
        """The ``frames`` of the first batch axis: a slice, or a tensor of indices."""
        return self._with(self.channel[frames], lambda part: part[frames])

    @property
    def can_merge(self) -> bool:
        """Whether one channel can stand for those of all users."""
        return True

    def merged(self) -> "Operator":
        """The same G with one channel for all symbols, if `can_merge`."""
        return self

    def is_white(self, variance: Tensor) -> bool:
        """Whether independent symbols give independent bins of one variance, by the shapes alone.

        Args:
            variance: of the symbols; broadcasts as ``[..., blocks, symbols]``.
        """
        uniform = all(variance.shape[axis] == 1 for axis in self.axes)
        return uniform and self.symbols == self.waveform.size

    @property
    def is_diagonal(self) -> bool:
        """Whether the frequency response alone diagonalises GᴴG."""
        return self.channel.rank == 1 and self._fills_its_bins

    @property
    def keeps_symbols_apart(self) -> bool:
        """Whether GᴴG itself is diagonal, so that no symbol interferes with another."""
        is_flat = self.frequency_response().shape[-2:] == (1, 1)
        return self.is_diagonal and (self.waveform.per_bin or is_flat)

    @property
    def system_size(self) -> int:
        """The symbols of one linear system; see `axes`."""
        return self.symbols * (self.waveform.blocks if self.waveform.spans_blocks else 1)

    @property
    def has_known_spectrum(self) -> bool:
        """Whether `eigenvalues` needs no matrix."""
        return self._fills_its_bins

    def eigenvalues(self) -> Tensor:
        """Values ``[..., blocks, any]`` distributed as the eigenvalues of GᴴG."""
        if not self.has_known_spectrum:
            return spectrum_of(self.gram())
        gains, size = self._local_gains(), self.waveform.size
        if self.symbols == size or self.frequency_response().shape[-1] == 1:
            return gains
        instants = gains.unflatten(-1, (-1, size)).movedim(-2, 0)
        return self.symbol_average(instants).movedim(0, -2).flatten(-2)

    def to_bins(self, symbols: Tensor) -> Tensor:
        """F·U·x."""
        placed = symbols if self.placement is None else self.placement.apply(symbols)
        return self.waveform.to_bins(placed)

    def from_bins(self, bins: Tensor) -> Tensor:
        """Uᴴ·Fᴴ·y."""
        symbols = self.waveform.from_bins(bins)
        return symbols if self.placement is None else self.placement.adjoint(symbols)

    def outputs(self, bins: Tensor) -> Tensor:
        """What the demodulator makes of the bins: `Waveform.to_outputs` of each antenna."""
        return self.waveform.to_outputs(bins)

    def symbol_average(self, per_bin: Tensor) -> Tensor:
        """As `Waveform.symbol_average`, for the data symbols.

        Args:
            per_bin: real ``[..., blocks, size]``.
        """
        average = self.waveform.symbol_average(per_bin)
        if self.placement is None or average.shape[-1] == 1:
            return average
        return take(average, self.placement.positions)

    def bin_average(self, per_symbol: Tensor) -> Tensor:
        """As `Waveform.bin_average`, for the data symbols.

        Args:
            per_symbol: powers, real ``[..., blocks, symbols]``.
        """
        if self.placement is not None and per_symbol.shape[-1] > 1:
            per_symbol = put(per_symbol, self.placement.positions, self.placement.size)
        return self.waveform.bin_average(per_symbol)

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes of one linear system: a block, or the frame if the waveform spans it."""
        return (-2, -1) if self.waveform.spans_blocks else (-1,)

    def mean(self, values: Tensor) -> Tensor:
        """The mean over each linear system, with the axes kept.

        Args:
            values: ``[..., blocks, any]``.
        """
        return values.mean(self.axes, keepdim=True)

    def _with(self, channel: Realisation, change: Callable[[Tensor], Tensor] | None = None) -> Self:
        """A copy with ``channel``, and with ``change`` made to the placement of each frame."""
        result = copy.copy(self)
        result.channel = channel
        if change is not None and self.placement is not None:
            parts = {name: getattr(self.placement, name) for name in ("positions", "phases")}
            changed = {n: change(p) for n, p in parts.items() if p is not None and p.ndim > 2}
            result.placement = dataclasses.replace(self.placement, **changed)  # type: ignore[arg-type]
        return result

    def _local_gains(self) -> Tensor:
        return self.channel.local_gains()

    @property
    def _fills_its_bins(self) -> bool:
        return self.waveform.per_bin or self.symbols == self.waveform.size


def spectrum_footprint(operator: Operator) -> int:
    """Working values for each received sample, in a detector that needs the eigenvalues."""
    if not operator.has_known_spectrum:
        return operator.symbols
    return max(4, operator.channel.instants // 2)


__getattr__ = names_moved_from(__name__)
