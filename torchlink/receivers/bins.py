"""The channel as a gain in each bin, or as a small matrix: what one tap can see of it."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchlink._tensors import abs2, spectrum_of
from torchlink.waveforms.streams import by_antenna, side_by_side

Matrix = list[list[Tensor]]  # a Hermitian matrix's entries up to the diagonal, each for all bins

MIN_SIGNAL = 1e-3  # over the noise: a weaker stream's gain would be lost in 1 − missed


class Equalisation(ABC):
    """W = (H·diag(power)·Hᴴ + noise)⁻¹ in each bin.

    Attributes:
        gain, missed: hᴴ·W·h, and 1 − power·gain, for each sent bin ``[..., blocks, tx * size]``.
    """

    gain: Tensor
    missed: Tensor

    @abstractmethod
    def whiten(self, received: Tensor) -> Tensor:
        """W·y."""

    @abstractmethod
    def match(self, received: Tensor) -> Tensor:
        """Hᴴ·W·y."""


class Bins(ABC):
    """The mean response H of each bin. A ``power`` broadcasts as ``[..., blocks, tx * size]``."""

    @abstractmethod
    def arriving(self, power: Tensor) -> Tensor:
        """The power in each bin of a receive antenna, ``[..., blocks, size]``."""

    @abstractmethod
    def equalisation(self, power: Tensor, noise: Tensor) -> Equalisation:
        """For white ``noise`` that broadcasts as ``[..., blocks, 1]``."""


class ScalarBins(Bins):
    """For one antenna at each end; ``response`` is ``[..., blocks, size]``."""

    def __init__(self, response: Tensor) -> None:
        self.response, self.gains = response, abs2(response).contiguous()

    def arriving(self, power: Tensor) -> Tensor:
        return power * self.gains

    def equalisation(self, power: Tensor, noise: Tensor) -> Equalisation:
        return _ScalarEqualisation(self, power, noise)


class _ScalarEqualisation(Equalisation):
    def __init__(self, bins: ScalarBins, power: Tensor, noise: Tensor) -> None:
        self.response, self.weights = bins.response, (bins.arriving(power) + noise).reciprocal()
        self.gain, self._noise = self.weights * bins.gains, noise

    @property
    def missed(self) -> Tensor:  # type: ignore[override]
        return self.weights * self._noise

    def whiten(self, received: Tensor) -> Tensor:
        return received * self.weights

    def match(self, received: Tensor) -> Tensor:
        return received * (self.response * self.weights).conj()


class MatrixBins(Bins):
    """For several antennas. The matrices are so small and so many that each entry is a tensor.

    Args:
        response: ``[..., rx, tx, blocks, any]``, of which each stream gets 1/tx of the power.
        size: bins in a block.
    """

    def __init__(self, response: Tensor, size: int) -> None:
        self.rx, self.tx, self.size = response.shape[-4], response.shape[-3], size
        self.columns = response.unbind(-3)
        self.conjugates = [column.conj().resolve_conj() for column in self.columns]
        # Of tx·HᴴH; the factor goes into the noise, which is one number a block.
        self.gram: Matrix = [
            [_inner(conjugate, column) for column in self.columns[: row + 1]]
            for row, conjugate in enumerate(self.conjugates)
        ]
        for row in self.gram:
            row[-1] = row[-1].real.contiguous()
        self.trace = sum((row[-1] for row in self.gram[1:]), self.gram[0][0])

    def arriving(self, power: Tensor) -> Tensor:
        parts = [row[-1] * each for row, each in zip(self.gram, self.streams(power), strict=True)]
        return sum(parts[1:], parts[0]) / (self.rx * self.tx)

    def equalisation(self, power: Tensor, noise: Tensor) -> "MatrixEqualisation":
        return MatrixEqualisation(self, power, noise)

    def matched(self, received: Tensor) -> list[Tensor]:
        """√tx·Hᴴ·y of each stream."""
        antennas = by_antenna(received, self.rx)
        return [_inner(conjugate, antennas) for conjugate in self.conjugates]

    def inverse(self, loading: list[Tensor]) -> Matrix:
        """(tx·HᴴH + diag(loading))⁻¹, by adding one row and column at a time."""
        result: Matrix = []
        for row, load in zip(self.gram, loading, strict=True):
            border = [entry.conj() for entry in row[:-1]]
            solved = times(result, border)
            pivot = row[-1] + load
            for entry, value in zip(row, solved, strict=False):
                pivot = pivot - (entry * value).real
            # Dependent columns leave only rounding of the diagonal.
            floor = load + torch.finfo(pivot.dtype).eps * row[-1].detach()
            corner = torch.maximum(pivot, floor).reciprocal()
            edge = [value.conj() * corner for value in solved]
            for i, value in enumerate(solved):
                updates = [value * each for each in edge[: i + 1]]
                updates[-1] = updates[-1].real
                result[i] = [a + b for a, b in zip(result[i], updates, strict=True)]
            result.append([*(-each for each in edge), corner])
        return result

    def eigenvalues(self) -> Tensor:
        """Of HᴴH, ``[..., blocks, any, tx]``."""
        if self.tx == 1:
            return self.trace.unsqueeze(-1)
        if self.tx == 2:
            (first,), (across, second) = self.gram
            reach = (
                abs2(across) + (first - second).square() / 4 + 1e-12 * self.trace.square() + 1e-30
            ).sqrt()
            return (
                torch.stack([self.trace / 2 - reach, self.trace / 2 + reach], -1).clamp(min=0) / 2
            )
        rows = [
            torch.stack([_entry(self.gram, i, j) + 0j for j in range(self.tx)], -1)
            for i in range(self.tx)
        ]
        return spectrum_of(torch.stack(rows, -2)) / self.tx

    def streams(self, values: Tensor) -> list[Tensor]:
        """Each stream's part of ``[..., blocks, tx * size]``."""
        return [values] * self.tx if values.shape[-1] == 1 else list(values.chunk(self.tx, -1))

    def stacked(self, streams: list[Tensor]) -> Tensor:
        """The inverse of `streams`."""
        streams = list(torch.broadcast_tensors(*streams))
        return torch.cat([each.expand(*each.shape[:-1], self.size) for each in streams], -1)


class MatrixEqualisation(Equalisation):
    """Works with the inverse among the streams, which is smaller and better conditioned than W."""

    def __init__(self, bins: MatrixBins, power: Tensor, noise: Tensor) -> None:
        trace = bins.trace.mean(-1, keepdim=True)
        # Whitening subtracts what the streams explain, and must leave more than rounding.
        noise = noise + torch.finfo(trace.dtype).eps * 8 / bins.tx * trace.detach()
        self.bins, self.noise, strongest = bins, noise, trace + MIN_SIGNAL * noise
        self.powers = [
            torch.maximum(each, MIN_SIGNAL * noise / strongest) for each in bins.streams(power)
        ]
        loading = [bins.tx * noise / each for each in self.powers]
        self.inverse = bins.inverse(loading)
        missed = [load * row[-1] for load, row in zip(loading, self.inverse, strict=True)]
        self.missed = bins.stacked(missed)
        self.gain = bins.stacked(
            [(1 - each).clamp(min=0) / p for each, p in zip(missed, self.powers, strict=True)]
        )

    def match(self, received: Tensor) -> Tensor:
        scale = self.bins.tx**0.5
        solved = times(self.inverse, self.bins.matched(received))
        return self.bins.stacked(
            [z * (scale / p) for z, p in zip(solved, self.powers, strict=True)]
        )

    def whiten(self, received: Tensor) -> Tensor:
        rest = by_antenna(received, self.bins.rx)
        solved = times(self.inverse, self.bins.matched(received))
        for column, value in zip(self.bins.columns, solved, strict=True):
            rest = torch.addcmul(rest, column, value.unsqueeze(-3), value=-1)
        return side_by_side(rest) / self.noise


def times(matrix: Matrix, vector: list[Tensor]) -> list[Tensor]:
    """The product with a Hermitian matrix."""
    products = [
        [_entry(matrix, i, j) * each for j, each in enumerate(vector)] for i in range(len(matrix))
    ]
    return [sum(row[1:], row[0]) for row in products]


def _entry(matrix: Matrix, row: int, column: int) -> Tensor:
    return matrix[row][column] if column <= row else matrix[column][row].conj()


def _inner(left: Tensor, right: Tensor) -> Tensor:
    """The sum of the products over the receive antennas."""
    if left.shape[-3] > 4:
        return (left * right).sum(-3)
    (a, b), *others = zip(left.unbind(-3), right.unbind(-3), strict=True)
    total = a * b
    for a, b in others:
        total = torch.addcmul(total, a, b)
    return total
