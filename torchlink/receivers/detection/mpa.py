"""Message passing on the factor graph of users and the resources that they share."""

import numpy as np
import torch
from torch import Tensor

from torchlink._core.bits import bit_llrs
from torchlink._core.checks import require, require_range
from torchlink._core.constants import constant
from torchlink._core.tensors import as_real, lookup, product
from torchlink._core.tracing import uncompiled
from torchlink.channels import Realisation
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.mapping.bit_priors import LARGEST_PRIOR, extrinsic_llrs, with_prior
from torchlink.mapping.exhaustive import quadratic_features
from torchlink.receivers.detection.base import Detector, per_frame, require_unitary
from torchlink.receivers.detection.ml_groups import GroupSearch, stream_columns
from torchlink.receivers.detection.sum_product import (
    Factor,
    Scope,
    elimination_order,
    on_junction_tree,
    on_loopy_graph,
)
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.scale import at_unit_scale
from torchlink.waveforms.streams import by_antenna

MAX_TABLE_BITS = 16
MAX_GROWTH_BITS = 6  # from the table of a resource to that of a clique
LOOPY_ITERATIONS = 10


class MPA(Detector):
    r"""The message passing algorithm of SCMA: sum-product in the log domain, with exact sums.

    Each resource k tells each of its users j how likely each codeword is, given the messages μ of
    its other users i:

    $$ μ_{k→j}(c_j) = \ln ∑_{c_i} \exp(∑_{i≠j} μ_{i→k}(c_i) − ‖y_k − ∑_i h_{ki} c_{ik}‖^2/σ^2) $$

    A user's message is its prior plus the messages of its other resources. The graph has loops, on
    which this iteration can settle on a wrong answer with overconfident LLRs, above all in AWGN. So
    by default the resources are merged into a junction tree, on which the messages are exact.

    It takes any mapper with short codewords. The resources must not interfere with each other,
    which holds on OFDM and on a flat channel. What a channel's motion moves between the carriers
    counts as noise, as far as it has not been cancelled.

    Args:
        iterations: iterate so often on the graph with its loops, as papers do; the resources take
            turns. By default the tree is used, unless its tables are over 64 times those of a
            resource or have over 2¹⁶ entries. Such graphs get 10 iterations.
        cancellations: on a channel that moves, how often the soft symbols' inter-carrier
            interference is subtracted, and the detection repeated.

    >>> from torchlink import AWGN, OFDM, SCMA, Link
    >>> link = Link(SCMA(), OFDM(size=4, cp=0, blocks=1), AWGN(), MPA())
    >>> draw = link.draw(5, 0)
    >>> draw.bits.shape, bool((link.decide(draw, 1e-3) == draw.bits).all())
    (torch.Size([5, 12]), True)
    """

    def __init__(self, iterations: int | None = None, *, cancellations: int = 4) -> None:
        super().__init__()
        if iterations is not None:
            require_range("iterations", iterations, 1, 1000)
        require_range("cancellations", cancellations, 0, 100)
        self.iterations = iterations
        self.cancellations = cancellations

    @uncompiled
    def forward(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        noise_var = per_frame(noise_var, received)
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        if operator.channel.rank == 1:
            return self._llr(received, operator, noise_var, mapper)
        at_rest = operator._replace(channel=Realisation(operator.channel.terms[..., :1, :, :]))
        llr = self._llr(received, at_rest, noise_var + operator.leakage(), mapper)
        for _ in range(self.cancellations):
            posterior = llr if mapper.decoder_llr is None else llr + mapper.decoder_llr
            mean, variance = SymbolPrior.of(mapper).given(posterior).moments()
            cleaned = received - operator.apply(mean) + at_rest.apply(mean)
            llr = self._llr(cleaned, at_rest, noise_var + _leakage_of(variance, operator), mapper)
        return llr

    def check(self, operator: Operator, mapper: Mapper) -> None:
        require_unitary(operator, "detector=mpa needs resources that do not interfere")
        require(
            _keeps_resources_apart(operator),
            "detector=mpa needs resources that do not interfere with each other, and here "
            f"{operator.single.title}, the channel or SLM's permutations mix them: use "
            "waveform=ofdm, or detector=ep",
        )
        bits = _bits_on_a_resource(operator, mapper)
        require(
            bits <= MAX_TABLE_BITS,
            f"detector=mpa would weigh 2^{bits} combinations on one resource (limit "
            f"2^{MAX_TABLE_BITS}): use fewer users or tx_antennas, a smaller mapper.order, or "
            "detector=ep",
        )

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        entries = 2 ** _bits_on_a_resource(operator, mapper)
        if order := self._tree(operator, mapper):
            entries = max(entries, 2 ** _clique_bits(order, mapper) // mapper.group_size)
        streams = operator.antennas.tx
        return max(streams, entries // (2 * streams))

    def _llr(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> Tensor:
        """On a channel at rest. The noise may differ between the blocks."""
        if mapper.antennas > 1:  # All codewords meet on one resource, whose table is that of ML.
            return GroupSearch(received, operator, noise_var.mean((-2, -1)), mapper).llr()
        streams = operator.antennas.tx
        matched, gram = _statistics(received, operator, noise_var, mapper)
        batch = matched.shape[2:]
        books = mapper.user_codebooks()
        books = books.repeat_interleave(streams // len(books), 0)
        factors = [
            _likelihood(books[..., k], matched[k].flatten(1), gram[k].flatten(2), scope)
            for k, scope in _streams_of_each_resource(operator, mapper).items()
        ]
        order = self._tree(operator, mapper)
        uniform = matched.real.new_zeros(books.shape[1], streams, 1)
        if mapper.decoder_llr is None:
            llrs = bit_llrs(self._evidence(factors, uniform, order), False)
        else:
            by_group = mapper.decoder_llr.unflatten(-1, (-1, mapper.bits_per_group))
            prior = _by_stream(by_group.expand(*batch[:-1], -1, -1), streams).flatten(2)
            prior = prior.clamp(-LARGEST_PRIOR, LARGEST_PRIOR)
            evidence = self._evidence(factors, with_prior(uniform, prior), order)
            llrs = extrinsic_llrs(evidence, prior, False)
        return torch.stack(llrs, -1).unflatten(1, batch).movedim(0, -3).flatten(-3)

    def _tree(self, operator: Operator, mapper: Mapper) -> list[tuple[int, Scope]] | None:
        """The cliques of the junction tree, if that is to be used."""
        if self.iterations is not None:
            return None
        order = elimination_order([*_streams_of_each_resource(operator, mapper).values()])
        limit = min(MAX_TABLE_BITS, _bits_on_a_resource(operator, mapper) + MAX_GROWTH_BITS)
        return order if _clique_bits(order, mapper) <= limit else None

    def _evidence(
        self, factors: list[Factor], priors: Tensor, order: list[tuple[int, Scope]] | None
    ) -> Tensor:
        """What the resources say of each codeword, ``[labels, streams, positions]``."""
        if order is not None:
            return torch.stack(on_junction_tree(factors, priors.unbind(1), order), 1)
        iterations = self.iterations or LOOPY_ITERATIONS
        return torch.stack(on_loopy_graph(factors, priors.unbind(1), iterations), 1)


def _keeps_resources_apart(operator: Operator) -> bool:
    """Whether a symbol meets only those at its own position, but for inter-carrier interference."""
    placement = operator.placement
    if operator.antennas.tx > 1 and placement is not None and not placement.layers_alike:
        return False
    is_flat = operator.channel.terms.shape[-3:] == (1, 1, 1) and operator.can_merge
    return operator.waveform.per_bin or is_flat


def _streams_of_each_resource(operator: Operator, mapper: Mapper) -> dict[int, Scope]:
    """The factor graph. A resource that nobody uses is left out."""
    if mapper.antennas > 1:
        return {0: tuple(range(operator.antennas.tx // mapper.antennas))}
    by_user = mapper.occupancy()
    by_stream = by_user.repeat(operator.antennas.tx // len(by_user), 0)
    return {
        resource: tuple(np.flatnonzero(used).tolist())
        for resource, used in enumerate(by_stream.T)
        if used.any()
    }


def _bits_on_a_resource(operator: Operator, mapper: Mapper) -> int:
    degree = max(map(len, _streams_of_each_resource(operator, mapper).values()))
    return degree * mapper.bits_per_group


def _clique_bits(order: list[tuple[int, Scope]], mapper: Mapper) -> int:
    return max(len(clique) for _, clique in order) * mapper.bits_per_group


def _leakage_of(variance: Tensor, operator: Operator) -> Tensor:
    """The inter-carrier interference ``[..., blocks, 1]`` of symbols with these variances."""
    antennas = operator.antennas
    of_streams = by_antenna(variance, antennas.tx).mean(-1, keepdim=True)
    of_channels = antennas.with_channel_axes(operator.channel.leakage(), 2)
    return (of_channels.mean((-5, -4)) * of_streams).mean(-3)


def _statistics(
    received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
) -> tuple[Tensor, Tensor]:
    """Gᴴy/σ² ``[resources, streams, ...]``, and GᴴG/σ² ``[resources, streams, streams, ...]``.

    The last axes are those of the frames, their rows, and the groups of one stream.
    """
    streams = operator.antennas.tx
    matched = operator.adjoint(received) / noise_var
    columns = (stream_columns(operator, matched) / noise_var).expand(-1, *matched.shape)
    return _by_stream(mapper.group(matched), streams), _by_stream(mapper.group(columns), streams)


def _by_stream(groups: Tensor, streams: int) -> Tensor:
    """``[..., streams * groups, n]`` as ``[n, streams, ..., groups]``."""
    return groups.unflatten(-2, (streams, -1)).movedim((-1, -3), (0, 1))


def _likelihood(points: Tensor, matched: Tensor, gram: Tensor, streams: Scope) -> Factor:
    """2·Re(xᴴGᴴy)/σ² − xᴴGᴴGx/σ² on one resource, for all codewords of its streams.

    Args:
        points: what each codeword puts on it, ``[all streams, order]``.
        matched, gram: its part of `_statistics`, with all positions on one axis.
        streams: those that use it.
    """
    own = _indices(streams, like=points)
    sent = lookup(points.flatten(), _combinations(streams, points.shape[1], like=points))
    gram = gram.index_select(0, own).index_select(1, own).movedim(-1, 0)
    quadratic, form = quadratic_features(sent, gram)
    of_sent = torch.cat([2 * as_real(sent).flatten(-2), -quadratic], -1)
    of_received = torch.cat([as_real(matched.index_select(0, own).T).flatten(-2), form], -1)
    table = product(of_sent, of_received.T)
    return Factor(streams, table.unflatten(0, [points.shape[1]] * len(streams)))


@constant
def _indices(streams: Scope) -> np.ndarray:
    return np.array(streams)


@constant
def _combinations(streams: Scope, order: int) -> np.ndarray:
    """Indices ``[combinations, streams]`` into the flattened ``[all streams, order]``."""
    labels = np.indices([order] * len(streams)).reshape(len(streams), -1).T
    return labels + order * np.array(streams)
