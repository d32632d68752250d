"""Message passing on the sparse channel between the symbols."""

from typing import Self

import torch
from torch import Tensor

from torchlink._checks import MAX_DENSE, require, require_range
from torchlink._early_stopping import Iteration, iterate
from torchlink._tensors import MIN_VARIANCE, abs2, lookup, pairs
from torchlink._tracing import uncompiled
from torchlink.layout import Layout
from torchlink.mapping import Mapper
from torchlink.mapping.prior import UNINFORMATIVE_VARIANCE, SymbolPrior
from torchlink.receivers.detection.base import ScaleFreeEqualiser, nan_flag
from torchlink.receivers.detection.sparse import Graph, sparse_graph
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import first_prior, safe_noise
from torchlink.receivers.solvers.scale import at_unit_scale

SURE = 0.99  # the posterior probability from which a symbol counts as found


class MP(ScaleFreeEqualiser):
    """Message passing (Raviteja, Phan, Hong and Viterbo 2018), for symbols of a constellation.

    Each output of the demodulator takes all symbols but one for Gaussian. Each symbol answers with
    its posterior less that output. The iterate with the most symbols above 0.99 is kept, and the
    iteration stops once all are. Where Uᴴ·H·U is not sparse, as with fractional shifts, its weaker
    entries count as noise and leave an error floor.

    Args:
        iterations: the most that a frame gets.
        damping: the weight of a symbol's new message against the old.
        entries: how many entries of Uᴴ·H·U are kept for each symbol, the strongest first.
    """

    iterates = True

    def __init__(self, iterations: int = 200, damping: float = 0.6, *, entries: int = 32) -> None:
        super().__init__()
        require_range("iterations", iterations, 1, 10_000)
        require_range("damping", damping, 1e-3, 1)
        require_range("entries", entries, 1, MAX_DENSE)
        self.iterations, self.damping, self.entries = iterations, damping, entries

    @uncompiled
    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        noise_var, batch = safe_noise(noise_var, operator.power()), received.shape[:-2]
        powers = first_prior(mapper, noise_var)
        graph = sparse_graph(received, operator, noise_var, powers, self.entries)
        if (llr := mapper.decoder_llr) is not None:
            mapper = SymbolPrior.of(mapper).given(llr.reshape(-1, *llr.shape[-2:]))
        messages = _Messages(graph, mapper, self.damping, operator.axes)
        estimate, variance = iterate(messages, self.iterations, received)
        # A NaN in the channel would only have failed to become an edge.
        variance = variance + nan_flag(graph.noise, 1).unsqueeze(-1)
        shape = *batch, *estimate.shape[-2:]
        return estimate.view(shape) + nan_flag(pairs(received).flatten(-2), 2), variance.view(shape)

    def check(self, operator: Operator, mapper: Mapper) -> None:
        require(
            mapper.group_size == 1,
            "detector=mp passes messages about single symbols, and this mapper has groups: "
            "use mapper=qam or psk, or detector=ep",
        )
        require(
            operator.system_size <= MAX_DENSE,
            f"detector=mp takes {MAX_DENSE} symbols that interfere, and this waveform has "
            f"{operator.system_size}: use a smaller frame, or detector=mrc or ep",
        )

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        return max(4, min(self.entries, operator.system_size) * mapper.footprint // 4)

    def kept_values(self, layout: Layout) -> int:
        """An edge has its weight, its place, a message each way, and a posterior."""
        edges = self.entries * layout.waveform.blocks * layout.streams.symbols
        return edges * (9 + 3 * layout.mapper.footprint)


class _Messages(Iteration):
    """The mean and the variance that each symbol last sent along each edge.

    An output's message is Gaussian in the symbol, so those two moments are all that it uses.
    """

    def __init__(self, graph: Graph, mapper: Mapper, damping: float, axes: tuple[int, ...]) -> None:
        self.mapper, self.damping, self.axes = mapper, damping, axes
        self._use(graph)
        nothing = torch.zeros_like(graph.weights[:1])
        self.mean, self.spread = mapper.posterior(nothing, UNINFORMATIVE_VARIANCE)
        # The estimate, its variance and its share of sure symbols; any iterate beats this one.
        self.best = self.mean[0], self.spread[0], torch.full_like(self.spread[0, :, :1, :1], -1)

    def step(self) -> None:
        matched, precision = self._from_outputs()
        all_matched, all_precision = matched.sum(0), precision.sum(0) + MIN_VARIANCE
        self._answer(all_matched - matched, all_precision - precision, all_precision)
        variance = all_precision.reciprocal()
        estimate = all_matched * variance
        share = self._sure_share(estimate, variance)
        better = share > self.best[2]
        self.best = (
            estimate.where(better, self.best[0]),
            variance.where(better, self.best[1]),
            share.where(better, self.best[2]),
        )

    def running(self) -> Tensor:
        return (self.best[2] < 1).flatten(1).any(1)

    def results(self) -> tuple[Tensor, ...]:
        return self.best[:2]

    def keep(self, batch: torch.Size, frames: tuple[Tensor, ...]) -> Self:
        (kept,) = frames
        self._use(self.graph.of(kept))
        self.mean, self.spread = self.mean[:, kept], self.spread[:, kept]
        self.best = self.best[0][kept], self.best[1][kept], self.best[2][kept]
        if self.mapper.decoder_llr is not None:
            self.mapper = SymbolPrior.of(self.mapper)[kept]
        return self

    def _use(self, graph: Graph) -> None:
        frames, width = graph.outputs.shape
        starts = width * torch.arange(frames, device=graph.targets.device)
        self.graph, self.places = graph, graph.targets + starts.view(-1, 1, 1)
        self.gains, self.conjugates = abs2(graph.weights), graph.weights.conj().resolve_conj()

    def _from_outputs(self) -> tuple[Tensor, Tensor]:
        """What each output says of each of its symbols: estimate/variance, and 1/variance."""
        own, doubt = self.graph.weights * self.mean, self.gains * self.spread
        residual = self._summed(-own, self.graph.outputs) + own
        variance = self._summed(doubt, self.graph.noise)
        # The difference cancels where one symbol fills an output.
        weight = torch.maximum(variance - doubt, _rounding(variance)).reciprocal()
        return self.conjugates * residual * weight, self.gains * weight

    def _summed(self, by_edge: Tensor, start: Tensor) -> Tensor:
        """For each edge, ``start`` plus the sum over all edges of its output."""
        totals = start.flatten().index_add(0, self.places.flatten(), by_edge.flatten())
        return lookup(totals, self.places)

    def _answer(self, matched: Tensor, precision: Tensor, total: Tensor) -> None:
        variance = torch.maximum(precision, _rounding(total)).reciprocal()
        mean, spread = self.mapper.posterior(matched * variance, variance)
        change, damping = mean - self.mean, self.damping
        # These are the moments of the mixture of the old and the new distribution.
        self.spread = torch.lerp(self.spread, spread + (1 - damping) * abs2(change), damping)
        self.mean = torch.add(self.mean, change, alpha=damping)

    @torch.no_grad()
    def _sure_share(self, estimate: Tensor, variance: Tensor) -> Tensor:
        """Of each linear system's symbols, ``[frames, systems, 1]``."""
        llr = self.mapper.llr(estimate, variance).unflatten(-1, (-1, self.mapper.bits_per_group))
        sure = llr.abs().sigmoid().prod(-1) > SURE
        return sure.to(llr.dtype).mean(self.axes, keepdim=True)


def _rounding(values: Tensor) -> Tensor:
    return torch.finfo(values.dtype).eps * values.detach()
