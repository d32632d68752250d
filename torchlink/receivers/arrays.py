"""Operators of several channels: of users, and of antennas."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from torch import Tensor
from torch.nn.functional import pad

from torchlink._checks import MAX_DENSE, require
from torchlink._tensors import abs2, spectrum_of
from torchlink.antennas import Antennas
from torchlink.channels import Realisation
from torchlink.channels.realisation import unit_vectors
from torchlink.receivers.bins import MatrixBins
from torchlink.receivers.operator import Operator
from torchlink.transforms.fourier import dft
from torchlink.waveforms import Waveform
from torchlink.waveforms.placement import Placement
from torchlink.waveforms.streams import Streams, by_antenna, side_by_side
from torchlink.waveforms.users import separate


def operator_for(
    channel: Realisation, waveform: Waveform, antennas: Antennas, placement: Placement | None = None
) -> Operator:
    """G for a channel with the batch axes of ``antennas``; ``waveform`` is that of all streams."""
    if antennas.pairs > 1:
        return AntennaOperator(channel, waveform, placement, antennas)
    kind = MultiUserOperator if antennas.users > 1 else Operator
    return kind(channel, waveform, placement)


class ArrayOperator(Operator):
    """G = F·[Σₛ H(r, s)·U(s)] over the receive antennas r and the sources s.

    It maps ``[..., blocks, tx * symbols]`` to ``[..., blocks, rx * size]``.

    Args:
        channel: with the last batch axes ``antennas.axes``.
        waveform: that of one antenna, or `Streams` of it.
        antennas: by default one at each end, with a channel for each of the waveform's users.
    """

    def __init__(
        self,
        channel: Realisation,
        waveform: Waveform,
        placement: Placement | None = None,
        antennas: Antennas | None = None,
    ) -> None:
        super().__init__(channel, waveform, placement)
        self.antennas = antennas or Antennas(users=waveform.users)
        self.single = waveform.single if isinstance(waveform, Streams) else waveform

    @property
    def rows(self) -> int:
        return self.antennas.rx * self.single.size

    @property
    def nominal_power(self) -> float | None:
        return self.channel.nominal_power and self.channel.nominal_power * self._array_gain

    def apply(self, symbols: Tensor) -> Tensor:
        return side_by_side(self._propagate(symbols))

    def adjoint(self, bins: Tensor) -> Tensor:
        gathered = self.antennas.gather(self.channel, by_antenna(bins, self.antennas.rx))
        symbols = side_by_side(self.antennas.join(self.single.from_bins(gathered)))
        return symbols if self.placement is None else self.placement.adjoint(symbols)

    def matrix(self) -> Tensor:
        size = self.waveform.size
        require(size <= MAX_DENSE, f"size={size}: a dense operator is limited to {MAX_DENSE}")
        terms = self.channel.terms
        inputs = unit_vectors(self.symbols, terms.ndim - len(self.antennas.axes) - 1, terms)
        if not self.waveform.spans_blocks:
            return self.apply(inputs).movedim(0, -1)
        samples = self.antennas.split(inputs, self.single)
        bins = dft(pad(samples, (0, self.single.size - self.single.symbols)))
        return side_by_side(self.antennas.propagate(self.channel, bins)).movedim(0, -1)

    def outputs(self, bins: Tensor) -> Tensor:
        return side_by_side(self.single.to_outputs(by_antenna(bins, self.antennas.rx)))

    def leakage(self) -> Tensor:
        return self.channel.leakage().mean(self._own_axes)

    def power(self) -> Tensor:
        return self.channel.power().mean(self._own_axes) * self._array_gain

    def scaled(self, factor: Tensor) -> Self:
        return super().scaled(factor.view(*factor.shape, *[1] * len(self.antennas.axes)))

    def expand(self, batch: Sequence[int]) -> Self:
        channel = self.channel.expand((*batch, *self.antennas.axes))
        return self._with(channel, lambda part: part.expand(*batch, -1, -1))

    @property
    def can_merge(self) -> bool:
        return self.antennas.users == 1 or not self.single.users_share_bins

    def merged(self) -> Operator:
        """Each bin takes the terms of the user who owns it."""
        if self.antennas.users == 1:
            return self
        single, terms, antennas = self.single, self.channel.terms, self.antennas
        everywhere = single.from_bins(terms.new_ones(1, single.size))
        owned = single.to_bins(separate(everywhere, single)).real > 0.5
        owned = owned.view(antennas.users, *[1] * (len(antennas.axes) + 1), -1)
        channel = Realisation((terms * owned).sum(-owned.ndim), self.channel.basis)
        return operator_for(channel, self.waveform, replace(antennas, users=1), self.placement)

    def is_white(self, variance: Tensor) -> bool:
        return False

    def _propagate(self, symbols: Tensor) -> Tensor:
        placed = symbols if self.placement is None else self.placement.apply(symbols)
        sent = self.single.to_bins(self.antennas.split(placed, self.single))
        return self.antennas.propagate(self.channel, sent)

    @property
    def _own_axes(self) -> tuple[int, ...]:
        return tuple(range(-2 - len(self.antennas.axes), -2))

    @property
    def _array_gain(self) -> float:
        return self.antennas.rx / self.antennas.tx


class MultiUserOperator(ArrayOperator):
    """G = F·[H₁U₁, H₂U₂, …]: one antenna at each end, so each bin has one response."""

    def frequency_response(self) -> Tensor:
        """Each bin's response is that of the users in it, weighted by their power."""
        if self.can_merge and self.waveform.size > MAX_DENSE:  # bin_average has no table there
            return self.merged().frequency_response()
        responses = self.channel.frequency_response()
        everyone = responses.real.new_ones(1, self.symbols)
        return (responses * self.bin_average(separate(everyone, self.waveform))).sum(-3)

    @property
    def has_known_spectrum(self) -> bool:
        return self.is_diagonal

    def _local_gains(self) -> Tensor:
        return abs2(self.frequency_response())

    @property
    def _fills_its_bins(self) -> bool:
        return not self.waveform.users_share_bins and super()._fills_its_bins


class AntennaOperator(ArrayOperator):
    """Several antennas at one end or both, so each bin has a matrix."""

    has_antennas = True

    def arrive(self, symbols: Tensor) -> Tensor:
        return self._propagate(symbols)

    def responses(self) -> Tensor:
        """The mean response of each pair of antennas, ``[..., rx, tx, blocks, size]``."""
        return self.merged().channel.frequency_response()

    def frequency_response(self) -> Tensor:
        """`responses` side by side, ``[..., blocks, rx * tx * size]``."""
        return side_by_side(self.responses().flatten(-4, -3), self.single.size)

    def bins(self) -> MatrixBins:
        return MatrixBins(self.responses(), self.single.size)

    def bins_over_time(self, count: int) -> MatrixBins:
        """`bins` at ``count`` instants of each block, on a new first axis."""
        responses = self.merged().channel.responses_over_time(count)
        return MatrixBins(responses.movedim(-3, 0), self.single.size)

    @property
    def is_diagonal(self) -> bool:
        return False

    @property
    def has_known_spectrum(self) -> bool:
        return self.can_merge and self.symbols == self.waveform.size

    def eigenvalues(self) -> Tensor:
        if not self.has_known_spectrum:
            return spectrum_of(self.gram())
        values = self.bins_over_time(self.channel.instants).eigenvalues()
        return values.movedim(0, -1).flatten(-3)
