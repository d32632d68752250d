"""What the two ends of a link agree on."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.constants import constant
from torchlink._core.settings import Configured
from torchlink._core.tensors import abs2
from torchlink.coding import Code
from torchlink.frontend import SLM
from torchlink.frontend.scrambling import Scrambler, scrambled_symbols
from torchlink.layout.framing import Framing
from torchlink.mapping import Mapper
from torchlink.mapping.prior import DataPositions, SymbolPrior
from torchlink.operators.antennas import Antennas
from torchlink.operators.modulation import ToBins
from torchlink.operators.overlap import Overlap
from torchlink.operators.sending import sending_map
from torchlink.precoding import Precoder
from torchlink.sync import Preamble
from torchlink.transforms.fourier import idft
from torchlink.waveforms import PilotPattern, Waveform
from torchlink.waveforms.placement import Placement
from torchlink.waveforms.streams import Streams, side_by_side


class Layout(Configured):
    """The timing, the antennas, the pilots, and where each bit goes.

    Parts that do not fit together are refused here. A *stream* is what one antenna of a user sends.

    Args:
        mapper: turns bits into symbols.
        waveform: turns symbols into samples.
        pilots: known symbols among the data, if any.
        slm: selected mapping, if any.
        code: the channel code, if any.
        code_index_bits: let the code protect the index bits too, not only the symbol bits.
        interleave: spread the coded bits over the frame at random.
        shared_channel: all users see one channel, not one each.
        tx_antennas: transmit antennas of each user. Without a precoder, each sends a layer.
        rx_antennas: receive antennas.
        sync: the preamble before each frame. Without one, the receiver knows the timing.
        overlapping_users: how many users send on the same resources, each with the whole waveform
            and a draw of the channel. By default it follows from ``user_powers_db`` or from the
            mapper. Pilots, a preamble and an estimator take ``tx_antennas`` times this number
            for their own ``tx_antennas``.
        user_powers_db: the mean received power of each of those, in dB against any common level.
            The SNR is that of their sum.
        precoder: sends its layers over all transmit antennas, if there is one.

    Attributes:
        bits: the information bits of a frame.
        channel_bits: the bits of a frame that go on the air.
        symbol_prior: the mapper, together with where the frame has no data.
        prior: that as a detector gets it, which is the mapper itself if there is no more to know.
        placement: of the data among the symbols, if the detector leaves the pilots' symbols out.
        antennas: who has a channel to whom, as the receiver sees it. Its tx counts the layers of
            all overlapping users.
        physical_antennas: the same, with the antennas behind the precoder.
        overlap: those users.
        streams: the waveform of all layers side by side.
        stream_pilots: their pilots, likewise.
        power: the nominal mean power of a sample. Pilots share it; empty carriers lower it.
        sample_power: the same, over the samples that are not zero padding.

    >>> from torchlink import OFDM, QAM
    >>> from torchlink.waveforms import Pilots
    >>> waveform = OFDM(size=8, blocks=1, guard=2)
    >>> layout = Layout(QAM(4), waveform, pilots=Pilots(waveform, spacing=3))
    >>> layout.pilot_mask.int(), layout.data_mask.int()
    (tensor([[0, 0, 1, 0, 0, 0, 0, 1]], ...), tensor([[1, 1, 0, 0, 0, 1, 1, 0]], ...))
    """

    _fixed = ("mapper", "waveform", "pilots", "slm", "sync", "interleave", "precoder")

    def __init__(
        self,
        mapper: Mapper,
        waveform: Waveform,
        *,
        pilots: PilotPattern | None = None,
        slm: SLM | None = None,
        code: Code | None = None,
        code_index_bits: bool = False,
        interleave: bool = False,
        shared_channel: bool = False,
        tx_antennas: int = 1,
        rx_antennas: int = 1,
        sync: Preamble | None = None,
        overlapping_users: int | None = None,
        user_powers_db: Sequence[float] | None = None,
        precoder: Precoder | None = None,
    ) -> None:
        super().__init__()
        waveform.check()
        require(code is not None or not interleave, "interleave needs a code: choose code=ldpc")
        self.mapper = mapper
        self.waveform = waveform
        self.pilots = pilots
        self.slm = slm
        self.sync = sync
        self.precoder = precoder
        self.overlap = Overlap.of(mapper, overlapping_users, user_powers_db, shared_channel)
        users = 1 if shared_channel else waveform.users
        layers = self.overlap.all_antennas(tx_antennas)
        self.physical_antennas = Antennas(rx_antennas, layers, users)
        if precoder is not None:
            precoder.check(rx_antennas, tx_antennas)
            layers = self.overlap.all_antennas(precoder.layers)
        if sync is not None:
            sync.check(waveform, layers)
        self.interleave = interleave
        self.antennas = Antennas(rx_antennas, layers, users)
        self.channel_axes = self.antennas.axes
        block_energy = waveform.symbols * waveform.symbol_energy
        self.power = block_energy / waveform.size
        self.sample_power = block_energy / (waveform.size - waveform.grid.padding)
        self.streams = waveform if layers == 1 else Streams(waveform, layers)
        self.stream_pilots = None if pilots is None else pilots.for_antennas(layers)
        self._data_at = self._data_of_all_streams()
        self._data_places = self._data_at[:, : waveform.symbols].tobytes()
        positions = self._data_positions()
        # Where the blocks have unequal shares of data, the bits of a frame are one row.
        rows = waveform.blocks if positions is None else 1
        self.data_symbols = int(self._data_at.sum()) // rows
        self._check_groups("block" if positions is None else "frame")
        sections = self._mapper_sections()
        self.symbol_prior = SymbolPrior(mapper, positions, sections, self.data_symbols)
        self.scrambler = None if slm is None else self._scrambler(slm)
        self.framing = Framing(
            mapper,
            code,
            blocks=rows,
            users=self.streams.users // mapper.antennas,
            groups=self.data_symbols // mapper.group_size,
            pilot_bits=self.stream_pilots.bits if self.stream_pilots else 0,
            code_index_bits=code_index_bits,
            interleave=interleave,
        )
        self.bits = self.framing.bits
        self.channel_bits = self.framing.channel_bits
        self.to(mapper.anchor.device, mapper.anchor.dtype)

    @property
    def prior(self) -> Mapper:
        return self.symbol_prior.as_mapper()

    @property
    def preamble_samples(self) -> int:
        """The samples that are sent before each frame."""
        return 0 if self.sync is None else self.sync.grid.samples

    def senders(self) -> tuple[np.ndarray, np.ndarray]:
        """The user and the transmit antenna of each stream, as NumPy integers ``[streams]``.

        Antennas that the mapper spans share one stream of bits.
        """
        own_antennas = self.antennas.tx // self.overlap.users // self.mapper.antennas
        shape = self.overlap.users, own_antennas, self.waveform.users
        overlapping_user, antenna, share = np.indices(shape).reshape(3, -1)
        return overlapping_user * self.waveform.users + share, antenna

    def with_prior(self, prior: Mapper) -> Self:
        """A view whose ``prior`` is another, as an estimator gets it in a turbo pass.

        Args:
            prior: that of the symbols, with what the decoder has found.
        """
        view = copy.copy(self)
        view._modules = self._modules | {"symbol_prior": SymbolPrior.of(prior)}
        return view

    @property
    def placement(self) -> Placement | None:
        return None if self.stream_pilots is None else self.stream_pilots.placement

    @property
    def pilot_bins(self) -> Tensor:
        """What the pilots alone put into each DFT bin, complex ``[blocks, size]``; 0 elsewhere.

        With several antennas at either end it is ``[tx, blocks, size]``. Pilots that carry bits
        are given for bits of 0.
        """
        return self.antennas.without_antenna_axis(self._pilots_of_each_sender().sum(-4))

    @property
    def pilot_samples(self) -> Tensor | None:
        """The pilots alone, with the prefixes: complex ``[channels, samples]``.

        There is a row for each transmit antenna of each user who has a channel of their own. It is
        None without pilots, and if they carry bits.
        """
        if self.stream_pilots is None or self.stream_pilots.bits:
            return None
        return self.waveform.grid.add_prefix(idft(self._pilots_of_each_sender())).flatten(0, 1)

    @property
    def pilot_mask(self) -> Tensor:
        """The bins that hold pilots, booleans ``[blocks, size]``."""
        by_antenna = self.antennas.with_antenna_axis(self.pilot_bins)
        return (abs2(by_antenna) > 1e-8).any(0)

    @property
    def data_mask(self) -> Tensor:
        """The bins that hold data, booleans ``[blocks, size]``."""
        waveform = self.waveform
        is_data = _ones_at(self._data_places, waveform.blocks, like=self.mapper.anchor)
        powers = waveform.bin_average(is_data)
        return powers.expand(waveform.blocks, waveform.size) > 1e-8

    def at_data(self, values: Tensor) -> Tensor:
        """One entry for each data symbol of the frame, ``[..., data]``, in the order of the bits.

        Args:
            values: ``[..., blocks, size]`` on the bins for OFDM, and ``[..., blocks, symbols]`` on
                the symbols for a waveform that spreads them. With several antennas at either end,
                an axis of the transmit antennas comes before the blocks.
        """
        if self.waveform.per_bin:
            values = self.waveform.from_bins(values)
        values = side_by_side(self.antennas.with_antenna_axis(values))
        values = self.symbol_prior.data(values)
        if self.placement is not None:
            values = self.placement.adjoint(values)
        return values.flatten(-2)

    def spectral_efficiency(self, charge_prefix: bool = False) -> float:
        """Information bits per sample, less SLM's side bits.

        Args:
            charge_prefix: count the samples of the prefixes and of the preamble too.
        """
        grid = self.waveform.grid
        side_bits = self.streams.users * grid.blocks * (self.slm.side_bits if self.slm else 0)
        bits = self.bits / (1 + side_bits / self.channel_bits)
        if not charge_prefix:
            return bits / (grid.blocks * grid.size)
        return bits / (grid.samples + self.preamble_samples)

    def _pilots_of_each_sender(self) -> Tensor:
        """Their bins, ``[users, tx, blocks, size]``."""
        like = self.mapper.anchor
        blocks = self.waveform.blocks
        symbols = like.new_zeros(blocks, self.streams.symbols) + 0j
        if self.stream_pilots is not None:
            symbols = symbols + self.stream_pilots(like.new_zeros(blocks, self.stream_pilots.bits))
        return sending_map(ToBins(self.waveform), self.antennas).apply(symbols)

    def _data_of_all_streams(self) -> np.ndarray:
        """Booleans ``[blocks, tx * symbols]``."""
        shape = self.streams.blocks, self.streams.symbols
        pilots = self.stream_pilots
        if pilots is None:
            return np.ones(shape, bool)
        require(
            pilots.mask.shape in (shape, (1, self.streams.symbols)),
            f"the pilots were built for {list(pilots.mask.shape)} blocks and symbols, and the "
            f"waveform has {list(shape)}: build them from this waveform",
        )
        return np.broadcast_to(pilots.data_mask, shape).astype(bool)

    def _data_positions(self) -> DataPositions | None:
        """None if every symbol that the detector sees carries data."""
        pilots = self.stream_pilots
        if pilots is None or pilots.placement is not None:
            return None
        mask = self._data_at.tobytes()
        return DataPositions(mask, self.streams.blocks, self.streams.users, pilots.live_data_power)

    def _check_groups(self, unit: str) -> None:
        users = self.streams.users
        n = self.mapper.group_size // self.mapper.antennas
        layers = self.antennas.tx // self.overlap.users
        require(
            self.mapper.antennas in (1, layers),
            f"the mapper was built for {self.mapper.antennas} antennas, and the link sends "
            f"{layers} layers: pass it tx_antennas={layers}",
        )
        shares = {int(each.sum()) for each in np.split(self._data_at, users, axis=1)}
        require(
            len(shares) == 1 and self.data_symbols > 0,
            f"the pilots leave {' and '.join(map(str, sorted(shares)))} data symbols in a frame: "
            "each user needs some, and equally many; change the pilots, as to one whole block "
            "of several with pilots=grid pilots.blocks=[0]",
        )
        share = self.data_symbols // users
        self.mapper.check_share(share)
        require(
            share % n == 0,
            f"mapper.n={n} must divide the {share} data symbols that a user has in a {unit}: "
            "change mapper.n or waveform.size",
        )

    def _mapper_sections(self) -> int:
        """A mapper whose groups would mix the streams, as interleaved ones do, maps each apart."""
        if self.mapper.antennas > 1:  # Its groups are meant to span a user's antennas.
            return self.overlap.users
        streams = self.streams.users
        first_group = self.mapper.group(torch.arange(self.data_symbols))[0]
        mixes_streams = int(first_group[-1]) >= self.data_symbols // streams
        return streams if mixes_streams else 1

    def _scrambler(self, slm: SLM) -> Scrambler:
        require(
            self.mapper.antennas == 1 or not slm.permute,
            "slm=permutation would move each antenna's symbols by itself, so that other antennas "
            "are active together than the mapper chose: use slm=phase",
        )
        require(
            not self.waveform.spans_blocks,
            "slm needs blocks that are modulated one by one, since it chooses for each block, and "
            f"{self.waveform.title} spreads a symbol over all: use waveform.prefix=frame",
        )
        streams = self.streams.users
        symbols = scrambled_symbols(self.waveform, self.pilots)
        require(
            slm.symbols == symbols,
            f"slm has {slm.symbols} symbols, but a block has {symbols} for each user and antenna",
        )
        positions = self.symbol_prior.positions
        return Scrambler(slm, streams, None if positions is None else positions.mask)


@constant
def _ones_at(places: bytes, blocks: int) -> np.ndarray:
    return 1.0 * np.frombuffer(places, bool).reshape(blocks, -1)
