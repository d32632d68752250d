"""The model of pilots: a mask and values for each layer, that is, for each transmit antenna."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.constants import cast
from torchlink._core.seeds import fixed_rng
from torchlink._core.tensors import Layer, abs2, as_complex, as_real
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.placement import Placement


class PilotPattern(Layer, ABC):
    """Known symbols among a waveform's own. With the data, a frame keeps its mean power of 1.

    A pattern is written for one transmit antenna, and `for_antennas` extends it to several.

    Method args:
        bits: the index bits that the pilots carry, ``[..., blocks, bits]``; plain pilots take 0 of
            them.

    Attributes:
        mask: where the pilots are, NumPy booleans ``[blocks, symbols]``; one row if all blocks are
            alike.
        data_mask: where the data are, likewise. A symbol may be in both masks, or in neither.
        data_power: the power of each data symbol.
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
        """The pilots of several transmit antennas, side by side on the axis of the symbols.

        By default the antennas take the pilots in turn. Each sends its own with ``count`` times
        the power, and is silent on the others.

        Args:
            count: how many antennas.
        """
        if count == 1:
            return self
        require(
            not self.bits,
            f"the bits that {type(self).__name__} carries are not divided among {count} transmit "
            "antennas: write its for_antennas, or use tx_antennas=1",
        )
        return PilotLayers(self, in_turn(self.mask, count))

    @property
    def placement(self) -> Placement | None:
        """Where the data are, if a detector can leave the pilots' symbols out of every block."""
        return None


class MaskedPilots(PilotPattern):
    """A pattern that is given as a table.

    Args:
        values: complex ``[blocks, symbols]``, of modulus 1 at the pilots and 0 elsewhere.
        data_mask: where the data are, booleans ``[blocks, symbols]``.
        energy: the pilots' share of a frame's energy. None gives them that of the symbols
            without data, so that a data symbol keeps a power of 1.
        waveform: if it is not unitary, the shares are those of the energy in its samples.

    Attributes:
        count: how many pilots the mask holds.
    """

    table: Tensor

    def __init__(
        self,
        values: np.ndarray,
        data_mask: np.ndarray,
        energy: float | None,
        waveform: Waveform | None = None,
    ) -> None:
        super().__init__()
        # The link moves, trains and stores the waveform.
        self._weighing = None if waveform is None or waveform.is_unitary else (waveform,)
        self.mask = values != 0
        self.data_mask = data_mask
        self.count = int(self.mask.sum())
        require(self.count > 0, "no symbol is a pilot: choose some")
        require(bool(data_mask.any()), "no symbol is left for data: choose fewer pilots")
        self._data_fraction = float(np.mean(data_mask * self._symbol_weights()))
        share = 1 - self._data_fraction if energy is None else energy
        require(0 < share < 1, f"energy={share} is a share of the frame's: use 0.1 for 10%")
        self._share = float(share)
        vars(self)["data_power"] = (1 - self._share) / self._data_fraction
        table = values * np.sqrt(share / self.mask.mean() / self._table_gains(values)) + 0j
        self.store_index("table", as_real(torch.from_numpy(table)).to(self.anchor))

    @property
    def share(self) -> float:
        """The pilots' share of a frame's energy."""
        return self._share

    def forward(self, bits: Tensor) -> Tensor:
        return as_complex(self.table)

    def extra_repr(self) -> str:
        return f"count={self.count}, data_power={self.data_power:.3g}"

    def _gains(self, values: Tensor) -> Tensor | float:
        """The energy that pilots ``[..., blocks, symbols]`` send, over their nominal one."""
        if self._weighing is None:
            return 1.0
        [waveform] = self._weighing
        sent = abs2(waveform.modulate(values)).sum((-2, -1), keepdim=True)
        return sent / (abs2(values).sum((-2, -1), keepdim=True) * waveform.symbol_energy)

    @torch.no_grad()
    def _table_gains(self, values: np.ndarray) -> np.ndarray | float:
        if self._weighing is None:
            return 1.0
        like = self._weighing[0].anchor
        gains = self._gains(cast(values + 0j, like.device, like.dtype))
        return torch.as_tensor(gains).double().cpu().numpy()

    @torch.no_grad()
    def _symbol_weights(self) -> np.ndarray | float:
        """The energy of each symbol, over the mean."""
        if self._weighing is None:
            return 1.0
        [waveform] = self._weighing
        energies = waveform.symbol_average(waveform.anchor.new_ones(1, 1))
        return (energies / energies.mean()).double().cpu().numpy()


class PilotLayers(PilotPattern):
    """The pilots of several layers: each sends one pattern's values times weights of its own.

    All layers have their data in the pattern's places. `forward` and the masks have the layers
    side by side, as a detector sees them.

    Args:
        pattern: the pilots of one antenna. Its owner moves, trains and stores it.
        weights: ``[layers, blocks, symbols]``; 0 where a layer is silent.
    """

    pattern: PilotPattern
    weights: Tensor
    data_positions: Tensor

    def __init__(self, pattern: PilotPattern, weights: np.ndarray) -> None:
        super().__init__()
        vars(self)["pattern"] = pattern
        self.layers = len(weights)
        self.mask = np.hstack(list(weights != 0))
        self.data_mask = np.tile(pattern.data_mask, self.layers)
        self.peaky = pattern.peaky
        self.trainable = pattern.trainable
        self.store_index("weights", as_real(torch.from_numpy(weights + 0j)))
        self.store_index("data_positions", torch.from_numpy(np.flatnonzero(self.data_mask[0])))
        self.to(pattern.anchor)

    def forward(self, bits: Tensor) -> Tensor:
        by_layer = self._unweighted(bits) * as_complex(self.weights)
        return by_layer.transpose(-3, -2).flatten(-2)

    @property
    def data_power(self) -> float:  # type: ignore[override]
        return self.pattern.data_power

    def live_data_power(self) -> Tensor | float:
        return self.pattern.live_data_power()

    @property
    def placement(self) -> Placement | None:
        if self.pattern.placement is None:
            return None
        return Placement(self.mask.shape[1], self.data_positions)

    def _unweighted(self, bits: Tensor) -> Tensor:
        """The values before the weights; they broadcast as ``[..., layers, blocks, symbols]``."""
        return self.pattern(bits).unsqueeze(-3)


def in_turn(mask: np.ndarray, layers: int) -> np.ndarray:
    """Weights with which the layers take the pilots in turn, each with the energy of all."""
    count = int(mask.sum())
    require(
        count >= layers,
        f"{count} pilots cannot tell {layers} transmit antennas apart, since each needs its own: "
        "use more pilots (a smaller pilots.spacing), or fewer tx_antennas or overlapping_users",
    )
    owner = (mask.cumsum().reshape(mask.shape) - 1) % layers
    masks = mask & (owner == np.arange(layers)[:, None, None])
    return masks * np.sqrt(count / masks.sum((1, 2), keepdims=True))


def random_qpsk(count: int, seed: int) -> np.ndarray:
    return np.exp(0.5j * np.pi * (fixed_rng(seed, "pilots").randint(4, size=count) + 0.5))


def require_room(symbols: int) -> None:
    """Refuse to share a single symbol between pilots and data."""
    require(
        symbols > 1,
        "a single symbol has no room for pilots beside the data: raise waveform.blocks, and give "
        "whole blocks to the pilots, as with pilots=grid pilots.blocks=[0,1]",
    )
