"""The interface of pilots, and comb pilots for OFDM, plain or carrying index bits."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlink._bits import to_labels
from torchlink._checks import (
    MAX_DENSE,
    require,
    require_choice,
    require_power_of_two,
    require_range,
)
from torchlink._streams import fixed_rng
from torchlink._tensors import Layer, from_pairs, lookup, pairs, put
from torchlink.transforms.hadamard import sylvester
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.placement import Placement


class PilotPattern(Layer, ABC):
    """Known symbols among a waveform's own. With the data, a frame keeps its mean power of 1.

    Method args:
        bits: the index bits that the pilots carry, ``[..., blocks, bits]``; plain pilots take 0 of
            them.

    Attributes:
        mask: where the pilots are, NumPy booleans ``[blocks, symbols]``; one row if all blocks are
            alike.
        data_mask: where the data are, likewise. A symbol may be in both masks, or in neither.
        data_power: of each data symbol.
        bits: index bits that the pilots carry in a block.
        peaky: whether they add up to high peaks in time.
        trainable: whether their values and ``data_power`` can change, so that nothing derived
            from them may be stored.
    """

    mask: np.ndarray
    data_mask: np.ndarray
    data_power = 1.0
    bits = 0
    peaky = False
    trainable = False
    _fixed: tuple[str, ...] = (
        "spacing",
        "count",
        "size",
        "values",
        "bits",
        "data_power",
        "trainable",
    )

    @abstractmethod
    def forward(self, bits: Tensor) -> Tensor:
        """The pilots without data, complex; they broadcast as ``[..., blocks, symbols]``."""

    def live_data_power(self) -> Tensor | float:
        """``data_power`` as a forward pass takes it: a tensor, if the pilots' energy is trained."""
        return self.data_power

    def for_antennas(self, count: int) -> "PilotPattern":
        """The pilots of several transmit antennas side by side, which must tell them apart.

        Args:
            count: how many antennas.
        """
        require(
            count == 1,
            f"{type(self).__name__} cannot tell {count} transmit antennas apart: "
            "use pilots=scattered, superimposed or grid",
        )
        return self

    @property
    def placement(self) -> Placement | None:
        """Of the data, if a detector can leave the pilots' symbols out of every block."""
        return None


def random_qpsk(count: int, seed: int) -> np.ndarray:
    return np.exp(0.5j * np.pi * (fixed_rng(seed, "pilots").randint(4, size=count) + 0.5))


class Pilots(PilotPattern):
    """Pilots on the carriers ``offset::spacing`` of every OFDM block.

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
    sequence: Tensor | None
    code_length = 1

    def __init__(
        self,
        waveform: Waveform,
        spacing: int = 4,
        offset: int | None = None,
        *,
        values: Literal["ones", "qpsk"] = "ones",
    ) -> None:
        super().__init__()
        require(
            waveform.per_bin,
            f"comb pilots need waveform=ofdm, not {waveform.title}: use pilots=scattered",
        )
        require_range("spacing", spacing, 2, waveform.symbols)
        require_choice("values", values, ("ones", "qpsk"))
        offset = spacing - 1 if offset is None else offset
        require_range("offset", offset, 0, spacing - 1)
        self.size, self.spacing, self.peaky = waveform.symbols, spacing, values == "ones"
        self.carriers = np.arange(offset, self.size, spacing)
        self.count = len(self.carriers)
        require(self.count <= MAX_DENSE, f"{self.count} pilots exceed {MAX_DENSE}: raise spacing")
        self.mask = np.isin(np.arange(self.size), self.carriers)[None]
        self.data_mask = ~self.mask
        self.store_index("positions", torch.from_numpy(self.carriers))
        self.store_index("data_positions", torch.from_numpy(np.flatnonzero(self.data_mask)))
        sequence = pairs(torch.from_numpy(random_qpsk(self.count, 0))).to(self.anchor)
        self.store_index("sequence", sequence if values == "qpsk" else None)

    @property
    def placement(self) -> Placement:
        return Placement(self.size, self.data_positions)

    def values(self, bits: Tensor) -> Tensor:
        """The pilots of each block, ``[..., blocks, count]``; real unless ``qpsk``."""
        signs = self._signs(bits)
        return signs if self.sequence is None else signs * from_pairs(self.sequence)

    def descramble(self, at_pilots: Tensor) -> Tensor:
        """Take the ``qpsk`` sequence off, which leaves the code.

        Args:
            at_pilots: the pilots' carriers, complex ``[..., count]``.
        """
        return at_pilots if self.sequence is None else at_pilots * from_pairs(self.sequence).conj()

    def forward(self, bits: Tensor) -> Tensor:
        return put(self.values(bits) + 0j, self.positions, self.size)

    def _signs(self, bits: Tensor) -> Tensor:
        return self.anchor.new_ones(*bits.shape[:-1], self.count)


class PilotCodes(Pilots):
    """Pilots that carry bits in the choice of a row of the Sylvester matrix.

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

    def _signs(self, bits: Tensor) -> Tensor:
        bits = bits.to(self.anchor.dtype).unflatten(-1, (self.count // self.code_length, -1))
        return lookup(self.codes, to_labels(bits)).flatten(-2)
