"""What a receiver knows of the symbols before it looks at the signal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlink._core.bits import hard_bits
from torchlink._core.constants import constant
from torchlink._core.frames import PerFrame, own_axes
from torchlink._core.tensors import as_tensor, put, take
from torchlink.mapping.base import Mapper

UNINFORMATIVE_VARIANCE = 1e12  # an estimate with this much noise says nothing
MIN_RELATIVE_VARIANCE = 1e-3  # a symbol of variance 0 would count as known, and get no estimate
SCALE_FREE = ("anchor", "bits_per_group", "bits_per_symbol")  # attributes that pilots leave true


@dataclass(frozen=True)
class DataPositions:
    """Which symbols of a frame carry data, where the pilots leave the blocks unequal shares.

    Attributes:
        mask: the bytes of booleans ``[blocks, symbols]``, true for data.
        blocks: of a frame.
        senders: the users and antennas that share the symbols. The data fill each share in turn.
        power: gives that of a data symbol, which changes while the pilots' energy is trained.
    """

    mask: bytes
    blocks: int
    senders: int
    power: Callable[[], Tensor | float]

    def powers(self, like: Tensor) -> Tensor:
        """Of each symbol, ``[blocks, symbols]``."""
        return _ones_at(self.mask, self.blocks, like=like) * self.power()

    def indices(self, like: Tensor) -> Tensor:
        """Of the data in the flattened frame, in the order of the bits."""
        return _indices(self.mask, self.blocks, self.senders, like=like)


def symbol_powers(mapper: Mapper) -> Tensor | None:
    """`SymbolPrior.powers` of a prior or of a plain mapper, which may declare some too."""
    return getattr(mapper, "powers", None)


def _plus_white(variance: Tensor, added: Tensor) -> Tensor:
    """A variance as `Mapper.llr` takes it, with independent errors of the variance ``added``."""
    if not variance.is_complex():
        return variance + added
    identity = torch.eye(variance.shape[-1], dtype=added.dtype, device=added.device)
    return variance + added[..., None, None] * identity


class SymbolPrior(Mapper, PerFrame):
    """The distribution of a frame's symbols: a mapper, its place among the pilots, and bit LLRs.

    It is a `Mapper` itself, so a detector needs to know nothing of pilots or of a decoder. Symbols
    without data are a certain 0. Under ``decoder_llr``, `Mapper.llr` is extrinsic, while the
    posterior and the decisions include the decoder's knowledge.

    A detector gets the plain mapper where nothing else is known; `SymbolPrior.of` takes either.

    Args:
        mapper: of the data. Its owner moves, trains and stores it.
        positions: of the data among the pilots, if not all symbols carry data. The bits of a frame
            are then one row, ``[..., 1, bits]``.
        sections: the mapper works on each of so many equal parts of a row by itself, which keeps
            its groups within one user's or antenna's symbols.
        symbols: the data symbols of a row, for a mapper that has `Mapper.sparse_powers`.

    Attributes:
        mapper: of the data, at a power of 1.
        is_sparse: whether the mapper gives its symbols unequal powers.

    >>> from torchlink import QAM
    >>> prior = SymbolPrior.of(QAM(2)).given(torch.tensor([[30.0, 0.0]]))
    >>> prior.moments()[1]
    tensor([[0., 1.]])
    """

    mapper: Mapper
    _offset: Tensor | None = None  # has been subtracted from the symbols
    _variances: Tensor | None = None  # replace those that follow from the positions
    _distortion: Tensor | None = None  # is added to the variance of each estimate
    _weighted: Tensor | None = None  # a second estimate of each symbol, times its precision
    _precision: Tensor | None = None
    _per_frame = own_axes(
        decoder_llr=2, _offset=2, _variances=2, _distortion=2, _weighted=2, _precision=2
    )

    def __init__(
        self,
        mapper: Mapper,
        positions: DataPositions | None = None,
        sections: int = 1,
        symbols: int | None = None,
    ) -> None:
        super().__init__()
        del self.anchor
        vars(self)["mapper"] = mapper
        self.positions = positions
        self.sections = sections
        self._symbols = symbols
        self.is_sparse = symbols is not None and mapper.sparse_powers(symbols) is not None

    @staticmethod
    def of(mapper: Mapper) -> "SymbolPrior":
        """What a detector or an estimator was given, as a prior.

        Args:
            mapper: a prior, or a plain mapper. Its ``powers`` count, if it has any.
        """
        if isinstance(mapper, SymbolPrior):
            return mapper
        return SymbolPrior(mapper)

    def given(self, decoder_llr: Tensor | None) -> Self:
        """This prior under a decoder's LLRs.

        Args:
            decoder_llr: ln P(1)/P(0), shaped like a detector's LLRs.
        """
        return self._replace(decoder_llr=decoder_llr)

    def distorted(self, variance: Tensor) -> Self:
        """This prior for symbols that leave the transmitter with an error of their own.

        A linear detector estimates the symbols with that error, which adds to its own.

        Args:
            variance: of the error; broadcasts as ``[..., blocks, 1]``.
        """
        return self._replace(_distortion=variance)

    def observed(self, weighted: Tensor, precision: Tensor) -> Self:
        """This prior under a second estimate of each symbol, with an independent Gaussian error.

        Args:
            weighted: that estimate times ``precision``, complex ``[..., blocks, symbols]``.
            precision: one over the variance of its error, of the same shape.
        """
        return self._replace(_weighted=weighted, _precision=precision)

    def __getattr__(self, name: str) -> Any:
        """The mapper's own attributes, unless pilots have changed the scale of its symbols."""
        is_own = name.startswith("_") or "positions" not in vars(self)
        if not is_own and (self.positions is None or name in SCALE_FREE):
            return getattr(self.mapper, name)
        return super().__getattr__(name)

    @property
    def group_size(self) -> int:  # type: ignore[override]
        return self.mapper.group_size

    @property
    def antennas(self) -> int:  # type: ignore[override]
        return self.mapper.antennas

    @property
    def index_bits(self) -> int:  # type: ignore[override]
        return self.mapper.index_bits

    @property
    def footprint(self) -> int:  # type: ignore[override]
        return self.mapper.footprint

    @property
    def overlapping_users(self) -> int | None:  # type: ignore[override]
        return self.mapper.overlapping_users

    @property
    def uses_covariance(self) -> bool:  # type: ignore[override]
        knows_more = self.decoder_llr is not None or self._precision is not None
        return self.mapper.uses_covariance and self.positions is None and not knows_more

    @property
    def powers(self) -> Tensor | None:
        """The variance of each symbol, ``[..., blocks, symbols]``; None stands for 1 everywhere.

        It is 0 where there is no data. ``decoder_llr`` enters only `SymbolPrior.moments`.
        """
        if self._variances is not None:
            return self._variances
        if self.is_sparse:
            return self._placed_sparse_powers()
        if self.positions is not None:
            return self.positions.powers(self.mapper.anchor)
        return symbol_powers(self.mapper)

    @property
    def decides_by_ml(self) -> bool:  # type: ignore[override]
        return self.mapper.decides_by_ml

    @property
    def separates(self) -> bool:  # type: ignore[override]
        return self.mapper.separates and self._offset is None and self._precision is None

    def as_mapper(self) -> Mapper:
        """What a detector is given: the plain mapper if this adds nothing to it, or else itself."""
        additions = self.positions, self.decoder_llr, self._distortion, self._precision
        if self.sections == 1 and not self.is_sparse and all(each is None for each in additions):
            return self.mapper
        return self

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each symbol under ``decoder_llr``."""
        assert self.decoder_llr is not None, "without bit LLRs, the variances are the powers"
        nothing = torch.zeros_like(self(torch.zeros_like(self.decoder_llr)))
        return self.posterior(nothing, UNINFORMATIVE_VARIANCE)

    def centred(self) -> tuple[Tensor, Self]:
        """The symbols' means under ``decoder_llr``, and the prior of their deviations from those.

        The deviations have their variances for ``powers``, which is what a linear detector needs.
        """
        mean, variance = self.moments()
        floor: Tensor | float = MIN_RELATIVE_VARIANCE
        if (powers := self.powers) is not None:
            floor = MIN_RELATIVE_VARIANCE * powers
        return mean, self._replace(_offset=mean, _variances=variance + floor)

    def forward(self, bits: Tensor) -> Tensor:
        return self._placed(self.mapper(self._in_sections(bits)))

    def llr(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        if self.decoder_llr is not None:
            return self.llr_given(estimate, variance, self.decoder_llr)
        return self._joined(self.mapper.llr(*self.for_mapper(estimate, variance)))

    def decide(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        if self.decoder_llr is not None:
            return hard_bits(self.llr(estimate, variance) + self.decoder_llr)
        return self._joined(self.mapper.decide(*self.for_mapper(estimate, variance)))

    def posterior(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        if self.decoder_llr is not None:
            return self.posterior_given(estimate, variance, self.decoder_llr)
        return self._placed_moments(*self.mapper.posterior(*self.for_mapper(estimate, variance)))

    def axis_posterior(
        self, axes: Tensor, variance: Tensor, prior: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        if prior is None:
            prior = self.decoder_llr
        if prior is not None:
            prior = self._in_sections(prior)
        data = self.for_mapper(axes, variance)
        return self._placed_moments(*self.mapper.axis_posterior(*data, prior))

    def llr_given(self, estimate: Tensor, variance: Tensor | float, prior: Tensor) -> Tensor:
        data = self.for_mapper(estimate, variance)
        return self._joined(self.mapper.llr_given(*data, self._in_sections(prior)))

    def posterior_given(
        self, estimate: Tensor, variance: Tensor | float, prior: Tensor
    ) -> tuple[Tensor, Tensor]:
        data = self.for_mapper(estimate, variance)
        return self._placed_moments(*self.mapper.posterior_given(*data, self._in_sections(prior)))

    def codebook(self, start: int = 0, stop: int | None = None) -> Tensor:
        return self._at_data_power(self.mapper.codebook(start, stop))

    def user_codebooks(self) -> Tensor:
        return self._at_data_power(self.mapper.user_codebooks())

    def occupancy(self) -> np.ndarray:
        return self.mapper.occupancy()

    def group(self, symbols: Tensor) -> Tensor:
        groups = self.mapper.group(self._in_sections(self.data(symbols)))
        if self.sections == 1:
            return groups
        return groups.flatten(-3, -2)

    def data(self, symbols: Tensor) -> Tensor:
        """The entries that belong to data, with a row for each row of bits.

        Args:
            symbols: any values ``[..., blocks, symbols]``.
        """
        if self.positions is None:
            return symbols
        indices = self.positions.indices(self.mapper.anchor)
        return take(symbols.flatten(-2), indices).unsqueeze(-2)

    def for_mapper(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        """The data's part of an estimate and of its variance, as ``mapper`` takes them."""
        if not isinstance(variance, Tensor):
            variance = as_tensor(variance, estimate)
        if self._distortion is not None:
            variance = _plus_white(variance, self._distortion)
        if self._offset is not None:
            estimate = estimate + self._offset
        if self._weighted is not None and self._precision is not None:
            share = (1 + self._precision * variance).reciprocal()
            variance = share * variance
            estimate = share * estimate + variance * self._weighted
        if self.positions is not None:
            if any(size > 1 for size in variance.shape[-2:]):
                variance = self.data(variance.expand(estimate.shape))
            power = self.positions.power()
            estimate = self.data(estimate) * power**-0.5
            variance = as_tensor(variance, estimate) / power
        if self.sections > 1:
            estimate = self._in_sections(estimate)
            variance = self._variance_in_sections(variance)
        return estimate, variance

    def _at_data_power(self, codewords: Tensor) -> Tensor:
        if self.positions is None:
            return codewords
        return codewords * self.positions.power() ** 0.5

    def _placed_sparse_powers(self) -> Tensor:
        assert self._symbols is not None
        powers = self.mapper.sparse_powers(self._symbols // self.sections)
        assert powers is not None
        powers = powers.tile(self.sections)
        if self.positions is None:
            return powers.unsqueeze(0)
        return self._among_pilots(powers.unsqueeze(0) * self.positions.power(), self.positions)

    def _placed(self, data: Tensor) -> Tensor:
        """The mapper's symbols as those of the frame."""
        symbols = self._joined(data)
        if self.positions is not None:
            symbols = self._among_pilots(symbols * self.positions.power() ** 0.5, self.positions)
        if self._offset is not None:
            symbols = symbols - self._offset
        return symbols

    def _placed_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        variance = self._joined(variance)
        if self.positions is not None:
            variance = self._among_pilots(variance * self.positions.power(), self.positions)
        return self._placed(mean), variance

    def _among_pilots(self, data: Tensor, positions: DataPositions) -> Tensor:
        """The adjoint of `SymbolPrior.data`."""
        frame = put(data.squeeze(-2), positions.indices(self.mapper.anchor), len(positions.mask))
        return frame.unflatten(-1, (positions.blocks, -1))

    def _in_sections(self, values: Tensor) -> Tensor:
        if self.sections == 1:
            return values
        return values.unflatten(-1, (self.sections, -1))

    def _variance_in_sections(self, variance: Tensor) -> Tensor:
        if variance.is_complex():  # one covariance matrix for each group
            return variance.unflatten(-3, (self.sections, -1))
        if variance.ndim == 0 or variance.shape[-1] == 1:
            return variance.unsqueeze(-1)
        return self._in_sections(variance)

    def _joined(self, values: Tensor) -> Tensor:
        if self.sections == 1:
            return values
        return values.flatten(-2)


@constant
def _ones_at(mask: bytes, blocks: int) -> np.ndarray:
    return np.frombuffer(mask, bool).reshape(blocks, -1).astype(float)


@constant
def _indices(mask: bytes, blocks: int, senders: int) -> np.ndarray:
    symbols = len(mask) // blocks
    positions = np.flatnonzero(np.frombuffer(mask, bool))
    sender = positions % symbols * senders // symbols
    return positions[sender.argsort(kind="stable")]
