"""Comb pilots for OFDM, plain or carrying index bits."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlink._core.bits import to_labels
from torchlink._core.checks import (
    MAX_DENSE,
    require,
    require_choice,
    require_power_of_two,
    require_range,
)
from torchlink._core.tensors import as_complex, lookup, put, take
from torchlink.transforms.hadamard import sylvester
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.pilot_pattern import (
    MaskedPilots,
    PilotLayers,
    PilotPattern,
    in_turn,
    random_qpsk,
    require_room,
)
from torchlink.waveforms.placement import Placement


class Pilots(MaskedPilots):
    """Pilots on the carriers ``offset::spacing`` of every OFDM block.

    Several transmit antennas take the pilots in turn, so each has a comb of a wider spacing.

    Args:
        waveform: an `OFDM`.
        spacing: from pilot to pilot, in carriers.
        offset: the first pilot's carrier; by default ``spacing - 1``.
        values: ``ones``, or a fixed random ``qpsk`` sequence. Equal pilots add up to an impulse
            in time, so use ``qpsk`` wherever peaks matter.

    Attributes:
        count: pilots in a block.
        code_length: pilots in one code; 1 for plain pilots.
    """

    positions: Tensor
    data_positions: Tensor
    code_length = 1

    def __init__(
        self,
        waveform: Waveform,
        spacing: int = 4,
        offset: int | None = None,
        *,
        values: Literal["ones", "qpsk"] = "ones",
    ) -> None:
        require(
            waveform.per_bin,
            f"comb pilots need waveform=ofdm, not {waveform.title}: use pilots=scattered",
        )
        require_room(waveform.symbols)
        require_range("spacing", spacing, 2, waveform.symbols)
        require_choice("values", values, ("ones", "qpsk"))
        if offset is None:
            offset = spacing - 1
        require_range("offset", offset, 0, spacing - 1)
        carriers = np.arange(offset, waveform.symbols, spacing)
        count = len(carriers)
        require(count <= MAX_DENSE, f"{count} pilots exceed {MAX_DENSE}: raise spacing")
        table = np.zeros((1, waveform.symbols), complex)
        table[0, carriers] = random_qpsk(count, 0) if values == "qpsk" else 1
        super().__init__(table, table == 0, None)
        self.size = waveform.symbols
        self.spacing = spacing
        self.carriers = carriers
        self.peaky = values == "ones"
        self._is_real = values == "ones"
        self.store_index("positions", torch.from_numpy(carriers))
        self.store_index("data_positions", torch.from_numpy(np.flatnonzero(self.data_mask)))

    @property
    def placement(self) -> Placement:
        return Placement(self.size, self.data_positions)

    def values(self, bits: Tensor) -> Tensor:
        """The pilots of each block, ``[..., blocks, count]``; real unless ``qpsk``."""
        signs = self._signs(bits)
        return signs if self._is_real else signs * self._sequence()

    def descramble(self, at_pilots: Tensor) -> Tensor:
        """Take the ``qpsk`` sequence off, which leaves the code.

        Args:
            at_pilots: the pilots' carriers, complex ``[..., count]``.
        """
        return at_pilots if self._is_real else at_pilots * self._sequence().conj()

    def forward(self, bits: Tensor) -> Tensor:
        return put(self.values(bits) + 0j, self.positions, self.size)

    def _sequence(self) -> Tensor:
        return take(as_complex(self.table[0]), self.positions)

    def _signs(self, bits: Tensor) -> Tensor:
        return self.anchor.new_ones(*bits.shape[:-1], self.count)


class PilotCodes(Pilots):
    """Pilots that carry bits in the choice of a row of the Sylvester matrix.

    Several transmit antennas take the pilots in turn, and each sends shorter codes of its own.

    Args:
        subblock: carriers for each code (SOPC-IM); by default one code for the block (OPC-IM).
        values: with ``qpsk``, each code is multiplied by one fixed random sequence.

    The other arguments are those of `Pilots`.
    """

    codes: Tensor

    def __init__(
        self,
        waveform: Waveform,
        spacing: int = 4,
        offset: int | None = None,
        *,
        subblock: int | None = None,
        values: Literal["ones", "qpsk"] = "ones",
    ) -> None:
        super().__init__(waveform, spacing, offset, values=values)
        if subblock is None:
            subblock = self.size
        require(
            subblock >= 2 * spacing and self.size % subblock == 0 and subblock % spacing == 0,
            f"subblock={subblock} must divide the {self.size} carriers and be two or more "
            f"whole times spacing={spacing}",
        )
        self.code_length = subblock // spacing
        require_power_of_two("pilots in a code", self.code_length, "the size of a Hadamard matrix")
        self.bits = self.size // subblock * _log2(self.code_length)
        self.store_index("codes", torch.from_numpy(sylvester(self.code_length)).to(self.anchor))

    def for_antennas(self, count: int) -> PilotPattern:
        if count == 1:
            return self
        require(
            self.code_length % (2 * count) == 0,
            f"{count} transmit antennas cannot divide a code of {self.code_length} pilots, since "
            "each needs a Hadamard code of 2, 4, 8 or more: use 2, 4 or 8 antennas, with a smaller "
            "pilots.spacing or a larger pilots.subblock if need be",
        )
        return _CodeLayers(self, count)

    def _signs(self, bits: Tensor) -> Tensor:
        bits = bits.to(self.anchor.dtype).unflatten(-1, (self.count // self.code_length, -1))
        return lookup(self.codes, to_labels(bits)).flatten(-2)


class _CodeLayers(PilotLayers):
    """Each layer has a code of its own on its pilots. The bits are those of layer after layer."""

    def __init__(self, pattern: PilotCodes, layers: int) -> None:
        super().__init__(pattern, in_turn(pattern.mask, layers))
        self.subblocks = pattern.count // pattern.code_length
        self.bits = layers * self.subblocks * _log2(pattern.code_length // layers)

    def _unweighted(self, bits: Tensor) -> Tensor:
        by_layer = bits.unflatten(-1, (self.layers, self.subblocks, -1)).transpose(-4, -3)
        # The last bits of a row's number give all of one layer's pilots the same sign, which a
        # receiver could not tell from the sign of that layer's channel.
        return self.pattern(pad(by_layer, (0, _log2(self.layers))).flatten(-2))


def _log2(power_of_two: int) -> int:
    return power_of_two.bit_length() - 1
