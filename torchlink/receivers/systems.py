"""A batch of frames as a list of linear systems, so that a detector can work on some of them."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchlink._core.frames import PerFrame, own_axes
from torchlink._core.tensors import take
from torchlink.channels import Realisation
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.receivers.operator import Operator
from torchlink.waveforms import Waveform
from torchlink.waveforms.placement import Placement
from torchlink.waveforms.streams import Streams


@dataclass(frozen=True)
class Systems(PerFrame):
    """The arguments of `Equaliser.equalise`, on one batch axis.

    Each block counts as a frame of its own, unless the waveform or the prior spans the blocks.
    """

    received: Tensor
    operator: Operator
    noise_var: Tensor
    mapper: Mapper

    @property
    def _per_frame(self) -> dict[str, int]:  # type: ignore[override]
        fields = dict(own_axes(received=2, operator=0, noise_var=2))
        if isinstance(self.mapper, SymbolPrior):
            fields["mapper"] = 0
        return fields

    @classmethod
    def of(cls, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper) -> Self:
        """Results ``[systems, any, symbols]`` can be reshaped to ``[..., blocks, symbols]``.

        Args:
            received: with all batch axes, to which the other arguments broadcast.
        """
        batch = received.shape[:-2] or torch.Size([1])
        frames = cls(received, operator, noise_var, mapper).expand(batch)
        if len(batch) > 1:
            index = torch.arange(batch.numel(), device=received.device)
            frames = frames[torch.unravel_index(index, batch)]
        of_blocks = _prior_of_blocks(mapper, received)
        if operator.waveform.spans_blocks or of_blocks is None:
            return frames
        return frames._by_block(of_blocks)

    def __len__(self) -> int:
        return len(self.received)

    @property
    def is_symbolwise(self) -> bool:
        """Whether `only` applies: the prior and the waveform tie no symbol to another block."""
        is_plain = isinstance(self.mapper, _Scaled) or _is_plain(self.mapper)
        return is_plain and self.mapper.group_size == 1 and not self.operator.waveform.spans_blocks

    def only(self, symbols: Tensor, others: Tensor, added_noise: Tensor) -> Self:
        """The systems in some of their symbols, once the others have been cancelled.

        Args:
            symbols: indices ``[systems, 1, count]``.
            others: the values to cancel, ``[systems, 1, symbols]``, with 0 at those indices.
            added_noise: the variance that the errors of these values leave, ``[systems, 1, 1]``.
        """
        operator = self.operator
        placement = Placement(operator.symbols, symbols, layers_alike=False)
        if (outer := operator.placement) is not None:
            phases = None if outer.phases is None else take(outer.phases, symbols)
            placement = replace(placement.inside(outer), phases=phases)
        mapper = self.mapper
        if isinstance(mapper, _Scaled):
            mapper = _Scaled(mapper.mapper, take(mapper.powers, symbols))
        return type(self)(
            self.received - operator.apply(others),
            Operator(operator.channel, operator.waveform, placement, operator.antennas),
            self.noise_var + added_noise,
            mapper,
        )

    def _by_block(self, mapper: Mapper) -> Self:
        frames, blocks, _ = self.received.shape

        def split(values: Tensor) -> Tensor:
            values = values.expand(frames, blocks, -1)
            return values.reshape(frames * blocks, 1, -1)

        operator = self.operator
        terms = operator.channel.terms
        terms = terms.expand(*terms.shape[:-2], blocks, -1).movedim(-2, 1)
        channel = Realisation(terms.flatten(0, 1).unsqueeze(-2), operator.channel.basis)
        placement = operator.placement
        if placement is not None:
            # A placement without the axis of the blocks serves them all.
            fields = {"positions": placement.positions, "phases": placement.phases}
            own = {
                name: each for name, each in fields.items() if each is not None and each.ndim > 1
            }
            placement = placement._replace(**{name: split(each) for name, each in own.items()})
        if isinstance(mapper, _Scaled):
            mapper = _Scaled(mapper.mapper, split(mapper.powers))
        operator = Operator(channel, _one_block(operator.waveform), placement, operator.antennas)
        return type(self)(split(self.received), operator, split(self.noise_var), mapper)


class _Scaled(SymbolPrior):
    """Independent symbols of the given ``powers``. Those of power 0 are a certain 0."""

    _variances: Tensor

    def __init__(self, mapper: Mapper, powers: Tensor) -> None:
        super().__init__(mapper)
        self._variances = powers

    @property
    def powers(self) -> Tensor:
        return self._variances

    def for_mapper(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        powers = self._positive_powers()
        return estimate * powers.rsqrt(), variance / powers

    def _placed(self, data: Tensor) -> Tensor:
        return data * (self.powers * self._positive_powers().rsqrt())

    def _placed_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return self._placed(mean), variance * self.powers

    def _positive_powers(self) -> Tensor:
        return self.powers.masked_fill(self.powers == 0, 1)


def _prior_of_blocks(mapper: Mapper, like: Tensor) -> Mapper | None:
    """The same prior for rows of any block, if there is one."""
    if _is_plain(mapper):
        return mapper
    prior = SymbolPrior.of(mapper)
    if (
        prior.positions is None
        or prior.group_size > 1
        or prior.is_sparse
        or _knows_the_frame(prior)
    ):
        return None
    return _Scaled(prior.mapper, prior.positions.powers(like.real))


def _is_plain(mapper: Mapper) -> bool:
    prior = SymbolPrior.of(mapper)
    return prior.powers is None and not _knows_the_frame(prior)


def _knows_the_frame(prior: SymbolPrior) -> bool:
    return any(getattr(prior, name) is not None for name in prior._per_frame)


def _one_block(waveform: Waveform) -> Waveform:
    """It shares its weights and tables with the ``waveform``, which treats all blocks alike."""
    if isinstance(waveform, Streams):
        return Streams(_one_block(waveform.single), waveform.count)
    single = copy.copy(waveform)
    vars(single)["blocks"] = 1
    return single
