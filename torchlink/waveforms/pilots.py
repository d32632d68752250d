"""Comb pilots for OFDM, plain or carrying index bits."""

import numpy as np
import torch
from torch import Tensor

from torchlink._bits import to_labels
from torchlink._checks import MAX_DENSE, require, require_power_of_two, require_range
from torchlink._tensors import Layer, lookup, put
from torchlink.transforms.hadamard import sylvester
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.placement import Placement


class Pilots(Layer):
    """Pilots of value +1 on the carriers ``offset::spacing`` of every block.

    Attributes:
        count: pilots in a block.
        bits: index bits that they carry in a block.
        code_length: pilots in one code; 1 for plain pilots.
    """

    positions: Tensor
    data_positions: Tensor
    bits = 0
    code_length = 1

    def __init__(self, waveform: Waveform, spacing: int = 4, offset: int | None = None) -> None:
        super().__init__()
        require(waveform.per_bin, f"pilots need waveform=ofdm, not {type(waveform).__name__}")
        require_range("spacing", spacing, 2, waveform.symbols)
        offset = spacing - 1 if offset is None else offset
        require_range("offset", offset, 0, spacing - 1)
        self.size, self.spacing = waveform.symbols, spacing
        self.carriers = np.arange(offset, self.size, spacing)
        self.count = len(self.carriers)
        require(self.count <= MAX_DENSE, f"{self.count} pilots exceed {MAX_DENSE}: raise spacing")
        data = np.setdiff1d(np.arange(self.size), self.carriers)
        self.store_index("positions", torch.from_numpy(self.carriers))
        self.store_index("data_positions", torch.from_numpy(data))

    @property
    def placement(self) -> Placement:
        """Of the data between the pilots."""
        return Placement(self.size, self.data_positions)

    def values(self, bits: Tensor) -> Tensor:
        """The real pilots ``[..., count]`` for the index bits ``[..., bits]``."""
        return self.anchor.new_ones(*bits.shape[:-1], self.count)

    def forward(self, bits: Tensor) -> Tensor:
        """A block ``[..., symbols]`` that holds the pilots and no data."""
        return put(self.values(bits) + 0j, self.positions, self.size)


class PilotCodes(Pilots):
    """Pilots that carry bits in the choice of a row of the Sylvester matrix.

    Args:
        subblock: carriers for each code (SOPC-IM); by default one code for the block (OPC-IM).
    """

    codes: Tensor

    def __init__(
        self,
        waveform: Waveform,
        spacing: int = 4,
        offset: int | None = None,
        *,
        subblock: int | None = None,
    ) -> None:
        super().__init__(waveform, spacing, offset)
        subblock = self.size if subblock is None else subblock
        require(
            subblock >= 2 * spacing and self.size % subblock == 0 and subblock % spacing == 0,
            f"subblock={subblock} must divide the {self.size} carriers and be two or more "
            f"whole times spacing={spacing}",
        )
        self.code_length = subblock // spacing
        require_power_of_two("pilots in a code", self.code_length, "the size of a Hadamard matrix")
        self.bits = self.size // subblock * (self.code_length.bit_length() - 1)
        self.store_index("codes", torch.from_numpy(sylvester(self.code_length)).to(self.anchor))

    def values(self, bits: Tensor) -> Tensor:
        bits = bits.to(self.anchor.dtype).unflatten(-1, (self.count // self.code_length, -1))
        return lookup(self.codes, to_labels(bits)).flatten(-2)
