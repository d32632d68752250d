"""Pilots among the own symbols of any waveform."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlink._checks import require, require_range
from torchlink._tensors import from_pairs, pairs, put
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.pilots import PilotPattern, random_qpsk

DATA, PILOT, EMPTY = 0, 1, 2


class MaskedPilots(PilotPattern):
    """Random QPSK where ``mask`` is true, and data where ``data_mask`` is.

    Args:
        mask: where the pilots are, booleans ``[blocks, symbols]``.
        data_mask: where the data are, likewise.
        energy: the pilots' share of a frame's energy. None gives them that of the symbols
            without data, so that a data symbol keeps a power of 1.
        seed: of the pilots' values.
        trainable: make the values and the energy parameters, ``points`` and ``energy_logit``.
            Whatever they become, a frame keeps its power of 1.
    """

    points: Tensor
    energy_logit: Tensor
    places: Tensor
    table: Tensor

    def __init__(
        self,
        mask: np.ndarray,
        data_mask: np.ndarray,
        energy: float | None,
        seed: int,
        *,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        require(bool(mask.any()), "no symbol is a pilot: choose some")
        require(bool(data_mask.any()), "no symbol is left for data: choose fewer pilots")
        share = 1 - data_mask.mean() if energy is None else energy
        require(0 < share < 1, f"energy={share} is a share of the frame's: use 0.1 for 10%")
        self.mask, self.data_mask, self.count = mask, data_mask, int(mask.sum())
        self._share, self._seed, self.trainable = float(share), seed, trainable
        self._data_fraction = float(data_mask.mean())
        values = random_qpsk(mask.size, seed).reshape(mask.shape) * mask
        if trainable:
            self.store("points", pairs(torch.from_numpy(values[mask])), trainable=True)
            self.store("energy_logit", torch.tensor(self._share).logit(), trainable=True)
            self.store_index("places", torch.from_numpy(np.flatnonzero(mask)))
        else:
            table = values * np.sqrt(share / mask.mean())
            self.store_index("table", pairs(torch.from_numpy(table)).to(self.anchor))

    @property
    def share(self) -> float:
        """The pilots' share of a frame's energy."""
        return float(self.energy_logit.detach().sigmoid()) if self.trainable else self._share

    @property
    def data_power(self) -> float:  # type: ignore[override]
        return (1 - self.share) / self._data_fraction

    def live_data_power(self) -> Tensor | float:
        if not self.trainable:
            return self.data_power
        return torch.sigmoid(-self.energy_logit) / self._data_fraction

    def forward(self, bits: Tensor) -> Tensor:
        if not self.trainable:
            return from_pairs(self.table)
        energy = self.energy_logit.sigmoid() * self.mask.size
        points = from_pairs(self.points * (energy / self.points.square().sum()).sqrt())
        return put(points, self.places, self.mask.size).view(self.mask.shape)

    def for_antennas(self, count: int) -> PilotPattern:
        """Each antenna has the same places, and random values of its own."""
        if count == 1 or isinstance(self, ImpulsePilots):
            return super().for_antennas(count)
        require(not self.trainable, "pilots.trainable=true needs tx_antennas=1")
        mask, data_mask = (np.tile(each, count) for each in (self.mask, self.data_mask))
        return MaskedPilots(mask, data_mask, self._share, self._seed).to(self.anchor)

    def extra_repr(self) -> str:
        return f"count={self.count}, data_power={self.data_power:.3g}"


class ScatteredPilots(MaskedPilots):
    """Pilots on the symbols k of block b with (k + shift·b) mod spacing = 0.

    Args:
        waveform: any waveform.
        spacing: from pilot to pilot, in symbols. One symbol in ``spacing`` is lost to the data.
        shift: by how many symbols the pattern moves down from block to block.
        energy: the pilots' share of a frame's energy, between 0 and 1.
        seed: of the pilots' values, which are random QPSK.
        trainable: learn the values and the energy, starting from these.

    >>> from torchlink import WHTDM
    >>> ScatteredPilots(WHTDM(size=8, blocks=2), spacing=4).mask.astype(int)
    array([[1, 0, 0, 0, 1, 0, 0, 0],
           [0, 1, 0, 0, 0, 1, 0, 0]])
    """

    def __init__(
        self,
        waveform: Waveform,
        spacing: int = 8,
        *,
        shift: int = 3,
        energy: float = 0.1,
        seed: int = 0,
        trainable: bool = False,
    ) -> None:
        require_range("spacing", spacing, 2, waveform.symbols * waveform.blocks)
        block, symbol = _places(waveform)
        mask = (symbol + shift * block) % spacing == 0
        super().__init__(mask, ~mask, energy, seed, trainable=trainable)


class SuperimposedPilots(MaskedPilots):
    """A weak pilot added to every data symbol, at no loss of rate.

    The data are the estimator's noise until they are found, so this suits QPSK on a waveform
    that spreads. OFDM and denser constellations have an error floor.

    Args:
        waveform: any waveform.

    The other arguments are those of `ScatteredPilots`.
    """

    def __init__(
        self, waveform: Waveform, *, energy: float = 0.1, seed: int = 0, trainable: bool = False
    ) -> None:
        everywhere = np.ones((waveform.blocks, waveform.symbols), bool)
        super().__init__(everywhere, everywhere, energy, seed, trainable=trainable)


class ImpulsePilots(MaskedPilots):
    """One strong symbol with empty ones around it: one a frame, or for AFDM one a block.

    The guard covers every Doppler bin, as shifts between the bins need.

    Args:
        waveform: OTFS, OTSM or AFDM.
        guard: on each side, in samples of delay. It keeps ``guard + 1`` taps clear of the data.
            On AFDM each sample takes 2·alpha + 1 symbols.
        energy: the impulses' share of a frame's energy; by default what the guard has saved.
    """

    def __init__(self, waveform: Waveform, guard: int = 7, *, energy: float | None = None) -> None:
        native = waveform.native
        stride = native.symbols_per_lag
        require(
            stride > 0,
            f"an impulse needs waveform=otfs, otsm or afdm, not {waveform.title}: "
            "use pilots=scattered",
        )
        reach, centre = (guard + 1) * stride - 1, native.symbols // 2
        require(
            guard >= 0 and 2 * reach + 1 < native.symbols,
            f"guard={guard} takes {2 * reach + 1} of a block's {native.symbols} symbols: "
            f"use 0 to {centre // stride - 1}, or a larger waveform.size",
        )
        block, symbol = _places(waveform)
        mask = (symbol == centre) & ((block == 0) | (not native.spans_blocks))
        super().__init__(mask, abs(symbol - centre) > reach, energy, 0)
        self.guard, self.peaky = guard, native.spans_blocks


class GridPilots(MaskedPilots):
    """Pilots where chosen blocks and chosen symbols cross, or on any mask.

    Args:
        waveform: any. On OTFS and OTSM, a "block" of symbols is one Doppler bin.
        blocks: the numbers of the blocks with pilots, from 0; by default all.
        symbols: the numbers of the symbols in those that are pilots, from 0; by default all.
        comb: in place of ``symbols``, those whose spectrum lies on every ``comb``-th DFT bin.
            Such are OFDM's carriers, and the Walsh functions of WHTDM with that period.
        mask: in place of those three, ``[blocks, symbols]`` with 0 for data, 1 for a pilot and
            2 for an empty symbol. A smaller mask is repeated.
        energy: the pilots' share of a frame's energy; by default, that of the symbols they take.
        seed: of the pilots' values.
        trainable: learn the values and the energy, starting from these.

    >>> from torchlink import OFDM, WHTDM
    >>> GridPilots(OFDM(blocks=14), blocks=[2, 11]).count, GridPilots(WHTDM(), comb=8).count
    (128, 128)
    """

    def __init__(
        self,
        waveform: Waveform,
        blocks: Sequence[int] | None = None,
        symbols: Sequence[int] | None = None,
        *,
        comb: int | None = None,
        mask: Sequence[Sequence[int]] | None = None,
        energy: float | None = None,
        seed: int = 0,
        trainable: bool = False,
    ) -> None:
        native = waveform.native
        shape = native.blocks, native.symbols
        by_lists = any(each is not None for each in (blocks, symbols, comb))
        require(
            by_lists != (mask is not None) and (symbols is None or comb is None),
            "give blocks, symbols or comb, such as pilots.blocks=[2,11]; or a mask alone",
        )
        if mask is not None:
            kinds = _tiled(mask, shape)
        else:
            columns = _chosen("symbols", symbols, shape[1]) if comb is None else _comb(native, comb)
            kinds = PILOT * np.outer(_chosen("blocks", blocks, shape[0]), columns)
        kinds = waveform.from_native(kinds)
        super().__init__(kinds == PILOT, kinds == DATA, energy, seed, trainable=trainable)


def _places(waveform: Waveform) -> list[np.ndarray]:
    """The block of each symbol and its number there, as people count them."""
    native = waveform.native
    return [waveform.from_native(each) for each in np.indices((native.blocks, native.symbols))]


def _chosen(name: str, numbers: Sequence[int] | None, count: int) -> np.ndarray:
    numbers = range(count) if numbers is None else list(numbers)
    require(set(numbers) <= set(range(count)), f"{name}={numbers} must lie in 0 to {count - 1}")
    return np.isin(np.arange(count), numbers)


def _comb(waveform: Waveform, spacing: int) -> np.ndarray:
    require_range("comb", spacing, 1, waveform.size)
    teeth = torch.arange(waveform.size) % spacing == 0
    shares = waveform.symbol_average(teeth[None].to(waveform.anchor)).detach().cpu().numpy()
    inside = np.broadcast_to(shares[0] > 0.999, waveform.symbols)
    require(
        bool(inside.any()),
        f"comb={spacing}: no symbol of {waveform.title} keeps to those bins; "
        "list the symbols, or use pilots=scattered",
    )
    return inside


def _tiled(mask: Sequence[Sequence[int]], shape: tuple[int, int]) -> np.ndarray:
    rows = [[int(entry) for entry in row] for row in mask]
    require(
        len({len(row) for row in rows}) == 1 and set().union(*rows) <= {DATA, PILOT, EMPTY},
        "mask must have rows of one length, with 0 for data, 1 for a pilot and 2 for empty",
    )
    tile = np.array(rows)
    require(
        tile.size > 0 and not (shape[0] % tile.shape[0] or shape[1] % tile.shape[1]),
        f"mask has shape {list(tile.shape)}, which does not divide the {list(shape)} blocks and "
        "symbols of a frame",
    )
    return np.tile(tile, np.array(shape) // tile.shape)
