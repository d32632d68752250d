"""The linear map that a detector has to undo."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

from torch import Tensor

from torchlink._core.checks import MAX_DENSE, require
from torchlink._core.frames import PerFrame, own_axes
from torchlink._core.tensors import put, spectrum_of, take
from torchlink._released.moved import names_moved_from
from torchlink.channels import Realisation
from torchlink.channels.realisation import unit_vectors
from torchlink.operators.antennas import Antennas
from torchlink.operators.channel import ChannelMap
from torchlink.operators.layers import Unstack
from torchlink.operators.modulation import ToBins, ZeroFilledDFT
from torchlink.operators.sending import sending_map
from torchlink.receivers.bins import Bins
from torchlink.transforms.linear_map import LinearMap, Product
from torchlink.waveforms import Waveform
from torchlink.waveforms.placement import Placement
from torchlink.waveforms.streams import Streams, by_antenna, side_by_side
from torchlink.waveforms.users import own_shares as own_shares
from torchlink.waveforms.users import separate as separate

SINGLE = Antennas()


class Operator(PerFrame):
    """The linear map from the data symbols to the received bins, which a detector has to undo.

    $$ G = F H U $$

    Every receiver starts with the unitary DFT F of each block. That loses nothing, keeps the
    noise white, and leaves H nearly diagonal. With several antennas G is still one linear system:
    it maps ``[..., blocks, tx * symbols]`` to ``[..., blocks, rx * size]``.

    Args:
        channel: H, true or estimated, with the last batch axes of a link's channels.
        waveform: U. With several transmit antennas it is ``layout.streams``.
        placement: where the data sit among the waveform's symbols, if pilots or SLM move them.
        antennas: ``layout.antennas``; by default there is one channel.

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

    def __init__(
        self,
        channel: Realisation,
        waveform: Waveform,
        placement: Placement | None = None,
        antennas: Antennas = SINGLE,
    ) -> None:
        self.channel = channel
        self.waveform = waveform
        self.placement = placement
        self.antennas = antennas
        self.has_antennas = antennas.pairs > 1
        self.single = waveform.single if isinstance(waveform, Streams) else waveform
        self.symbols = waveform.symbols if placement is None else placement.positions.shape[-1]

    @property
    def _stack_antennas(self) -> LinearMap:
        return Unstack(self.antennas.rx).H

    @property
    def _sending(self) -> LinearMap:
        return sending_map(ToBins(self.single), self.antennas)

    def _to_antennas(self) -> LinearMap:
        """From the data symbols to the bins ``[..., rx, blocks, size]``."""
        channel = ChannelMap(self.channel, self.antennas)
        if self.placement is None:
            return Product(channel, self._sending)
        return Product(channel, self._sending, self.placement)

    # The map itself.

    def apply(self, symbols: Tensor) -> Tensor:
        """G·x, complex ``[..., blocks, rx * size]``."""
        if self.antennas.is_single:  # the maps between the waveform and the channel are only views
            return self.channel.apply_bins(self.to_bins(symbols))
        return self._stack_antennas.apply(self._to_antennas().apply(symbols))

    def adjoint(self, bins: Tensor) -> Tensor:
        """Gᴴ·y, complex ``[..., blocks, symbols]``."""
        if self.antennas.is_single:
            return self.from_bins(self.channel.adjoint_bins(bins))
        return self._to_antennas().adjoint(self._stack_antennas.adjoint(bins))

    def arrive(self, symbols: Tensor) -> Tensor:
        """`apply`, with an axis before the blocks if there are several antennas."""
        if self.has_antennas:
            return self._to_antennas().apply(symbols)
        return self.apply(symbols)

    def matrix(self) -> Tensor:
        """G of each block, ``[..., blocks, rows, symbols]``; ``blocks`` is 1 if they are alike.

        For a waveform that spans blocks this is F·H, whose input is ``waveform.spread(x)``.
        """
        size = self.waveform.size
        require(size <= MAX_DENSE, f"size={size}: a dense operator is limited to {MAX_DENSE}")
        terms = self.channel.terms
        inputs = unit_vectors(self.symbols, terms.ndim - len(self.antennas.axes) - 1, terms)
        if not self.waveform.spans_blocks:
            return self.apply(inputs).movedim(0, -1)
        of_one_block = Product(
            self._stack_antennas,
            ChannelMap(self.channel, self.antennas),
            sending_map(ZeroFilledDFT(self.single), self.antennas),
        )
        return of_one_block.apply(inputs).movedim(0, -1)

    def gram(self) -> Tensor:
        """Mᴴ·M for M = `matrix`."""
        columns = self.matrix().mT.contiguous()
        return columns.conj().resolve_conj() @ columns.mT

    def scaled(self, factor: Tensor) -> Self:
        """G times a factor for each frame.

        Args:
            factor: real ``[..., 1, 1]``.
        """
        factor = factor.view(*factor.shape, *[1] * len(self.antennas.axes))
        return self._replace(channel=self.channel.scaled(factor))

    @property
    def _per_frame(self) -> Mapping[str, int]:  # type: ignore[override]
        return own_axes(channel=len(self.antennas.axes), placement=0)

    # The channel, as each bin sees it.

    def responses(self) -> Tensor:
        """The mean response of each block and pair of antennas, ``[..., rx, tx, blocks, size]``.

        In a bin that users share, their responses are weighted by their power there.
        """
        antennas = self.antennas
        by_user = antennas.with_channel_axes(self.channel.frequency_response(), 2)
        if antennas.users == 1:
            return by_user.squeeze(-5)
        return (by_user * self._user_weights()[:, None, None]).sum(-5)

    def responses_over_time(self, count: int) -> Tensor:
        """`responses` at several instants, ``[..., count, rx, tx, blocks, size]``, if `can_merge`.

        Args:
            count: into how many equal parts each block is cut.
        """
        merged = self.merged()
        responses = merged.channel.responses_over_time(count)
        return merged.antennas.with_channel_axes(responses, 3).squeeze(-6).movedim(-3, -5)

    def frequency_response(self) -> Tensor:
        """The mean response of each block, ``[..., blocks, size]``; an axis is 1 if constant.

        With several antennas it is ``[..., blocks, rx * tx * size]``: all pairs side by side.
        """
        if self.antennas.is_single:
            return self.channel.frequency_response()
        return side_by_side(self.responses().flatten(-4, -3), self.single.size)

    def bins(self) -> Bins:
        """What one tap sees of the channel."""
        return Bins(self.responses(), self.single.size)

    def leakage(self) -> Tensor:
        """The interference power ``[..., blocks, 1]`` that the response leaves out."""
        return self._mean_over_channels(self.channel.leakage())

    def power(self) -> Tensor:
        """The channel's power in each frame, ``[..., 1, 1]``."""
        return self._mean_over_channels(self.channel.power()) * self._array_gain

    @property
    def nominal_power(self) -> float | None:
        """The mean of `power` over the channel's model, if that is known."""
        power = self.channel.nominal_power
        return None if power is None else power * self._array_gain

    @property
    def can_merge(self) -> bool:
        """Whether one channel can stand for those of all users."""
        single = self.single
        return self.antennas.users == 1 or (single.is_unitary and not single.users_share_bins)

    def merged(self) -> "Operator":
        """The same G with one channel for all symbols, if `can_merge`."""
        if self.antennas.users == 1:
            return self
        terms = self.antennas.with_channel_axes(self.channel.terms, 3)
        of_owners = (terms * self._user_weights()[:, None, None, None]).sum(-6, keepdim=True)
        antennas = replace(self.antennas, users=1)
        channel = Realisation(antennas.without_channel_axes(of_owners, 3), self.channel.basis)
        return Operator(channel, self.waveform, self.placement, antennas)

    def _user_weights(self) -> Tensor:
        """Each user's share of the power in each bin, ``[users, 1, size]``."""
        single = self.single
        ones = self.channel.terms.new_ones(1, single.size)
        if self.can_merge:
            return single.to_bins(separate(single.from_bins(ones), single)).real > 0.5
        return single.bin_average(separate(ones.real[:, : single.symbols], single))

    def _mean_over_channels(self, values: Tensor) -> Tensor:
        if self.antennas.is_single:
            return values
        return self.antennas.with_channel_axes(values, 2).mean((-5, -4, -3))

    @property
    def _array_gain(self) -> float:
        return self.antennas.rx / self.antennas.tx

    # The structure, by which a detector chooses its solver.

    @property
    def rows(self) -> int:
        """The bins that arrive in a block, over all receive antennas."""
        return self.antennas.rx * self.single.size

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes of one linear system: a block, or the frame if the waveform spans it."""
        return (-2, -1) if self.waveform.spans_blocks else (-1,)

    @property
    def system_size(self) -> int:
        """The symbols of one linear system; see `axes`."""
        return self.symbols * (self.waveform.blocks if self.waveform.spans_blocks else 1)

    def mean(self, values: Tensor) -> Tensor:
        """The mean over each linear system, with the axes kept.

        Args:
            values: ``[..., blocks, any]``.
        """
        return values.mean(self.axes, keepdim=True)

    def is_white(self, variance: Tensor) -> bool:
        """Whether independent symbols give independent bins of one variance, by the shapes alone.

        Args:
            variance: of the symbols; broadcasts as ``[..., blocks, symbols]``.
        """
        is_uniform = all(variance.shape[axis] == 1 for axis in self.axes)
        return is_uniform and self.antennas.is_single and self._is_square_unitary

    @property
    def is_diagonal(self) -> bool:
        """Whether the frequency response alone diagonalises GᴴG."""
        return self.channel.rank == 1 and not self.has_antennas and self._fills_its_bins

    @property
    def keeps_symbols_apart(self) -> bool:
        """Whether GᴴG itself is diagonal, so that no symbol interferes with another."""
        is_flat = self.antennas.is_single and self.channel.terms.shape[-2:] == (1, 1)
        return self.is_diagonal and (self.waveform.per_bin or is_flat)

    @property
    def has_known_spectrum(self) -> bool:
        """Whether `eigenvalues` needs no matrix."""
        if self.has_antennas:
            return self.can_merge and self._is_square_unitary
        return self._fills_its_bins and (self.antennas.users == 1 or self.channel.rank == 1)

    def eigenvalues(self) -> Tensor:
        """Values ``[..., blocks, any]`` distributed as the eigenvalues of GᴴG."""
        if not self.has_known_spectrum:
            return spectrum_of(self.gram())
        size = self.single.size
        if self.has_antennas:
            bins = Bins(self.responses_over_time(self.channel.instants), size)
            return bins.eigenvalues().movedim(-4, -1).flatten(-3)
        channel = self.merged().channel
        gains = channel.local_gains()
        if self.symbols == size or channel.terms.shape[-1] == 1:
            return gains
        instants = gains.unflatten(-1, (-1, size)).movedim(-2, 0)
        return self.symbol_average(instants).movedim(0, -2).flatten(-2)

    @property
    def _fills_its_bins(self) -> bool:
        """Whether the symbols span the bins that they touch, each with one channel."""
        return self.can_merge and (self.waveform.per_bin or self._is_square_unitary)

    @property
    def _is_square_unitary(self) -> bool:
        """Whether U·Uᴴ = I for the data symbols."""
        return self.waveform.is_unitary and self.symbols == self.waveform.size

    # The waveform alone, for the data symbols.

    def to_bins(self, symbols: Tensor) -> Tensor:
        """F·U·x."""
        if self.placement is not None:
            symbols = self.placement.apply(symbols)
        return self.waveform.to_bins(symbols)

    def from_bins(self, bins: Tensor) -> Tensor:
        """Uᴴ·Fᴴ·y."""
        symbols = self.waveform.from_bins(bins)
        if self.placement is not None:
            symbols = self.placement.adjoint(symbols)
        return symbols

    def outputs(self, bins: Tensor) -> Tensor:
        """What the demodulator makes of the bins: `Waveform.to_outputs` of each antenna."""
        return side_by_side(self.single.to_outputs(by_antenna(bins, self.antennas.rx)))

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


def spectrum_footprint(operator: Operator) -> int:
    """Working values for each received sample, in a detector that needs the eigenvalues."""
    if not operator.has_known_spectrum:
        return operator.symbols
    return max(4, operator.channel.instants // 2)


__getattr__ = names_moved_from(__name__)
