"""The banded approximation of the channel between the symbols."""

import torch
from torch import Tensor

from torchlink._core.tensors import diagonal
from torchlink.channels.realisation import unit_vectors
from torchlink.receivers.operator import Operator


class Banded:
    """Uᴴ·H·U with every entry more than ``bandwidth`` off the diagonal dropped.

    Its outputs are mapped back to bins, so that it stands in for the operator.
    """

    def __init__(self, operator: Operator, bandwidth: int) -> None:
        self.operator = operator
        response = operator.frequency_response()
        blocks = operator.waveform.blocks if operator.waveform.spans_blocks else 1
        count = blocks * operator.symbols
        self.reach = min(bandwidth, count - 1)
        inputs = unit_vectors(count, response.ndim - 1, response).unflatten(-1, (blocks, -1))
        matrix = self._system(operator.from_bins(operator.apply(inputs))).movedim(0, -1)
        self.rows = self._band(matrix)
        self.columns = self._band(matrix.mH)

    def apply(self, symbols: Tensor) -> Tensor:
        return self.operator.to_bins(self._multiply(self.rows, symbols))

    def adjoint(self, bins: Tensor) -> Tensor:
        return self._multiply(self.columns, self.operator.from_bins(bins))

    def _system(self, symbols: Tensor) -> Tensor:
        """The symbols of each linear system on the last axis."""
        if self.operator.waveform.spans_blocks:
            return symbols.flatten(-2).unsqueeze(-2)
        return symbols

    def _band(self, matrix: Tensor) -> list[Tensor]:
        """The diagonals, each padded to line up with the rows."""
        return [
            torch.nn.functional.pad(
                diagonal(matrix, offset), (max(0, -offset), max(0, offset))
            ).resolve_conj()
            for offset in range(-self.reach, self.reach + 1)
        ]

    def _multiply(self, band: list[Tensor], symbols: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(self._system(symbols), (self.reach, self.reach))
        total = symbols.new_zeros(())
        for start, entries in enumerate(band):
            total = torch.addcmul(total, entries, padded.narrow(-1, start, entries.shape[-1]))
        return total.reshape(*total.shape[:-2], *symbols.shape[-2:])
