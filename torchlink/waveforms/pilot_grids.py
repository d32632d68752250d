"""Ways to write pilots among the own symbols of any waveform."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_range
from torchlink._core.tensors import as_complex, as_real, put
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.pilot_pattern import (
    MaskedPilots,
    PilotLayers,
    PilotPattern,
    random_qpsk,
    require_room,
)

DATA, PILOT, EMPTY = range(3)


class RandomPilots(MaskedPilots):
    """Random QPSK on a mask. Transmit antennas share the places, and have values of their own.

    Args:
        mask: where the pilots are, booleans ``[blocks, symbols]``.
        seed: of the pilots' values.
        trainable: make the values and the energy parameters, ``points`` and ``energy_logit``.
            Whatever they become, each antenna keeps its power.
        tx_antennas: how many antennas have trained values of their own.

    The other arguments are those of ``MaskedPilots``.
    """

    points: Tensor
    energy_logit: Tensor
    places: Tensor

    def __init__(
        self,
        mask: np.ndarray,
        data_mask: np.ndarray,
        energy: float | None,
        seed: int,
        *,
        trainable: bool = False,
        tx_antennas: int = 1,
        waveform: Waveform | None = None,
    ) -> None:
        require_range("tx_antennas", tx_antennas, 1, 1024)
        values = _random_layers(mask, tx_antennas if trainable else 1, seed)
        super().__init__(values[0], data_mask, energy, waveform)
        self._trained_layers = len(values)
        self._seed = seed
        self.trainable = trainable
        if trainable:
            points = torch.from_numpy(values[:, mask].flatten())
            self.store("points", as_real(points), trainable=True)
            self.store("energy_logit", torch.tensor(self._share).logit(), trainable=True)
            self.store_index("places", torch.from_numpy(np.flatnonzero(mask)))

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
        return self._trained_values()[0] if self.trainable else super().forward(bits)

    def for_antennas(self, count: int) -> PilotPattern:
        """Each antenna has the same places, and random values of its own."""
        if count == 1 == self._trained_layers:
            return self
        if count == self._trained_layers:
            return _TrainedLayers(self, np.stack([self.mask] * count))
        require(
            self._trained_layers == 1,
            f"the pilots are trained for {self._trained_layers} transmit antennas: pass them "
            f"tx_antennas={count}",
        )
        own, first = (_random_layers(self.mask, layers, self._seed) for layers in (count, 1))
        # From one QPSK point to another is a whole number of quarter turns.
        turns = (own * first.conj()).round()
        return PilotLayers(self, turns * np.sqrt(self._table_gains(first) / self._table_gains(own)))

    def _trained_values(self) -> Tensor:
        """The pilots of each layer, ``[layers, blocks, symbols]``."""
        points = self.points.view(self._trained_layers, -1, 2)
        energy = self.energy_logit.sigmoid() * self.mask.size
        gains = (energy / points.square().sum((1, 2), keepdim=True)).sqrt()
        placed = put(as_complex(points * gains), self.places, self.mask.size)
        values = placed.unflatten(-1, self.mask.shape)
        return values * self._gains(values) ** -0.5


class _TrainedLayers(PilotLayers):
    """Each layer has trained values of its own."""

    pattern: RandomPilots

    def _unweighted(self, bits: Tensor) -> Tensor:
        return self.pattern._trained_values()


class ScatteredPilots(RandomPilots):
    """Pilots on the symbols k of block b with (k + shift·b) mod spacing = 0.

    Args:
        waveform: any waveform.
        spacing: from pilot to pilot, in symbols. One symbol in ``spacing`` is lost to the data.
        shift: by how many symbols the pattern moves down from block to block.
        energy: the pilots' share of a frame's energy, between 0 and 1.
        seed: of the pilots' values, which are random QPSK.
        trainable: learn the values and the energy, starting from these.
        tx_antennas: those of the link, so that each learns values of its own. With 1, all of a
            link's antennas send the same trained values, under fixed random phases.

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
        tx_antennas: int = 1,
    ) -> None:
        require_room(waveform.symbols * waveform.blocks)
        require_range("spacing", spacing, 2, waveform.symbols * waveform.blocks)
        block, symbol = native_places(waveform)
        mask = (symbol + shift * block) % spacing == 0
        super().__init__(
            mask,
            ~mask,
            energy,
            seed,
            trainable=trainable,
            tx_antennas=tx_antennas,
            waveform=waveform,
        )


class SuperimposedPilots(RandomPilots):
    """A weak pilot added to every data symbol, at no loss of rate.

    The data are the estimator's noise until they are found, so this suits QPSK on a waveform
    that spreads. OFDM and denser constellations have an error floor.

    Args:
        waveform: any waveform.

    The other arguments are those of `ScatteredPilots`.
    """

    def __init__(
        self,
        waveform: Waveform,
        *,
        energy: float = 0.1,
        seed: int = 0,
        trainable: bool = False,
        tx_antennas: int = 1,
    ) -> None:
        everywhere = np.ones((waveform.blocks, waveform.symbols), bool)
        super().__init__(
            everywhere,
            everywhere,
            energy,
            seed,
            trainable=trainable,
            tx_antennas=tx_antennas,
            waveform=waveform,
        )


class ImpulsePilots(MaskedPilots):
    """One strong symbol with empty ones around it: one a frame, or for AFDM one a block.

    The guard covers every Doppler bin, as shifts between the bins need. Several transmit antennas
    have an impulse each, with one guard between neighbours.

    Args:
        waveform: OTFS, OTSM or AFDM.
        guard: on each side, in samples of delay. It keeps ``guard + 1`` taps clear of the data.
            On AFDM each sample takes 2·alpha + 1 symbols.
        energy: the impulses' share of a frame's energy; by default what the guard has saved.
    """

    def __init__(self, waveform: Waveform, guard: int = 7, *, energy: float | None = None) -> None:
        require(
            waveform.native.symbols_per_lag > 0,
            f"an impulse needs waveform=otfs, otsm or afdm, not {waveform.title}: "
            "use pilots=scattered",
        )
        super().__init__(*_impulses(waveform, guard, 1), energy)
        vars(self)["_waveform"] = waveform
        self._energy = energy
        self.guard = guard
        self.peaky = waveform.native.spans_blocks

    def for_antennas(self, count: int) -> PilotPattern:
        """Each antenna has an impulse of its own, and none sends data within reach of any."""
        if count == 1:
            return self
        layers = MaskedPilots(*_impulses(vars(self)["_waveform"], self.guard, count), self._energy)
        layers.peaky = self.peaky
        return layers.to(self.anchor)


class GridPilots(RandomPilots):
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
        tx_antennas: those of the link, so that each learns values of its own. With 1, all of a
            link's antennas send the same trained values, under fixed random phases.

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
        tx_antennas: int = 1,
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
            rows = _chosen("blocks", blocks, native.blocks)
            columns = _chosen("symbols", symbols, native.symbols)
            if comb is not None:
                columns = _comb(native, comb)
            kinds = PILOT * np.outer(rows, columns)
        kinds = waveform.from_native(kinds)
        super().__init__(
            kinds == PILOT,
            kinds == DATA,
            energy,
            seed,
            trainable=trainable,
            tx_antennas=tx_antennas,
            waveform=waveform,
        )


def native_places(waveform: Waveform) -> list[np.ndarray]:
    """The block of each symbol and its number there, as people count them."""
    native = waveform.native
    return [waveform.from_native(each) for each in np.indices((native.blocks, native.symbols))]


def _random_layers(mask: np.ndarray, layers: int, seed: int) -> np.ndarray:
    """Random QPSK on the mask, ``[layers, blocks, symbols]``."""
    values = random_qpsk(layers * mask.size, seed).reshape(len(mask), layers, -1)
    return values.swapaxes(0, 1) * mask


def _impulses(waveform: Waveform, guard: int, layers: int) -> tuple[np.ndarray, np.ndarray]:
    """The values and the data mask of the layers, side by side."""
    native = waveform.native
    distance = (guard + 1) * native.symbols_per_lag
    taken = (layers + 1) * distance - 1
    longest = native.symbols // (layers + 1) // native.symbols_per_lag - 1
    require(
        guard >= 0 and taken < native.symbols,
        f"guard={guard} takes {taken} of a block's {native.symbols} symbols with "
        f"tx_antennas={layers}: use 0 to {longest}, or a larger waveform.size",
    )
    first = native.symbols // 2 - ((layers - 1) * distance + 1) // 2
    centres = first + distance * np.arange(layers)
    block, symbol = native_places(waveform)
    has_impulse = (block == 0) | (not native.spans_blocks)
    mask = np.hstack([(symbol == centre) & has_impulse for centre in centres])
    data_mask = (symbol <= centres[0] - distance) | (symbol >= centres[-1] + distance)
    return _random_layers(mask, 1, 0)[0], np.tile(data_mask, layers)


def _chosen(name: str, numbers: Sequence[int] | None, count: int) -> np.ndarray:
    numbers = range(count) if numbers is None else list(numbers)
    require(set(numbers) <= set(range(count)), f"{name}={numbers} must lie in 0 to {count - 1}")
    return np.isin(np.arange(count), numbers)


def _comb(waveform: Waveform, spacing: int) -> np.ndarray:
    require_range("comb", spacing, 1, waveform.size)
    teeth = torch.arange(waveform.size) % spacing == 0
    on_teeth = teeth[None].to(waveform.anchor)
    energies = waveform.symbol_average(torch.ones_like(on_teeth))
    shares = (waveform.symbol_average(on_teeth) / energies).detach().cpu().numpy()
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
