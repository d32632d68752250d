"""Each block as a frame of its own, so that an iteration drops the blocks that have finished."""

from torch import Tensor

from torchlink.channels import Realisation
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.receivers.operator import Operator


def flat_blocks(values: Tensor, like: Tensor) -> Tensor:
    """What broadcasts as ``[..., blocks, any]`` against ``like``, as ``[all blocks, 1, any]``."""
    values = values.expand(*like.shape[:-1], values.shape[-1])
    return values.flatten(0, -2).unsqueeze(-2)


def operator_of_blocks(operator: Operator, like: Tensor) -> Operator:
    """For `flat_blocks`. It has no placement, and only its channel holds if it spans blocks."""
    batch = like.shape[:-2]
    terms = operator.expand(batch).channel.terms
    terms = terms.expand(*terms.shape[:-2], like.shape[-2], -1)
    terms = terms.movedim(-2, len(batch)).flatten(0, len(batch)).unsqueeze(-2)
    channel = Realisation(terms, operator.channel.basis)
    return Operator(channel, operator.waveform, antennas=operator.antennas)


class PriorOfBlocks(SymbolPrior):
    """A prior for `flat_blocks`, which only gives its ``powers`` and `Mapper.axis_posterior`.

    The posterior of a symbol without data has no meaning.

    Args:
        mapper: one that this class `suits`.
        like: ``[..., blocks, any]``.
    """

    def __init__(self, mapper: Mapper, like: Tensor) -> None:
        prior = SymbolPrior.of(mapper)
        super().__init__(prior.mapper)
        self.data_power = 1.0 if prior.positions is None else prior.positions.power()
        if prior.powers is not None:
            self._variances = flat_blocks(prior.powers, like)

    @staticmethod
    def suits(mapper: Mapper) -> bool:
        """Whether all data symbols have one prior, which separates."""
        prior = SymbolPrior.of(mapper)
        knows_more = any(getattr(prior, name) is not None for name in prior._per_frame)
        has_equal_powers = SymbolPrior(prior.mapper).powers is None and not prior.is_sparse
        return prior.separates and has_equal_powers and not knows_more

    def axis_posterior(
        self, axes: Tensor, variance: Tensor, prior: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        if self._variances is None:
            return self.mapper.axis_posterior(axes, variance)
        power = self.data_power
        mean, posterior_var = self.mapper.axis_posterior(axes * power**-0.5, variance / power)
        return mean * power**0.5, posterior_var * power
