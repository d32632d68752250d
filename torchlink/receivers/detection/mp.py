"""Message passing on the sparse channel between the symbols."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchlink._core.checks import MAX_DENSE, require, require_range
from torchlink._core.early_stopping import Iteration, iterate
from torchlink._core.memory import slice_values
from torchlink._core.tensors import MIN_VARIANCE, abs2, as_real, lookup
from torchlink._core.tracing import uncompiled
from torchlink.layout import Layout
from torchlink.mapping import Mapper
from torchlink.mapping.prior import UNINFORMATIVE_VARIANCE, SymbolPrior
from torchlink.receivers.detection.base import ScaleFreeEqualiser, nan_flag, require_unitary
from torchlink.receivers.detection.sparse import Graph, sparse_graph
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import first_prior, safe_noise
from torchlink.receivers.solvers.scale import at_unit_scale

SURE = 0.99  # the posterior probability from which a symbol counts as found
CPU_EDGES = 2**19  # of the frames that iterate together; more would leave the cache
SETTLED = 1e-7  # the squared relative change of an estimate below which it stands still
PATIENCE = 64  # iterations without a better iterate; waiting longer changes the BER by up to 2%
SETTLING_PERIOD = 4  # iterations between two looks at that change


class MP(ScaleFreeEqualiser):
    """Message passing (Raviteja, Phan, Hong and Viterbo 2018), for symbols of a constellation.

    Each output of the demodulator takes all symbols but one for Gaussian. Each symbol answers with
    its posterior less that output. The iterate with the most symbols above 0.99 is kept, and the
    iteration stops once all are, or once the estimates stand still. Where Uᴴ·H·U is not sparse, as
    with fractional shifts, its weaker entries count as noise and leave an error floor. Short loops
    in the graph count the same evidence many times, so the LLRs can be overconfident.

    Args:
        iterations: the most that a frame gets. It also stops after a third of them, and at least
            64, without a better iterate.
        damping: the weight of a symbol's new message against the old.
        entries: how many entries of Uᴴ·H·U are kept for each symbol, the strongest first.
    """

    iterates = True
    calibrated = False

    def __init__(self, iterations: int = 200, damping: float = 0.6, *, entries: int = 32) -> None:
        super().__init__()
        require_range("iterations", iterations, 1, 10_000)
        require_range("damping", damping, 1e-3, 1)
        require_range("entries", entries, 1, MAX_DENSE)
        self.iterations = iterations
        self.damping = damping
        self.entries = entries

    @uncompiled
    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        noise_var = safe_noise(noise_var, operator.power())
        powers = first_prior(mapper, noise_var)
        graph = sparse_graph(received, operator, noise_var, powers, self.entries)
        if (llr := mapper.decoder_llr) is not None:
            mapper = SymbolPrior.of(mapper).given(llr.reshape(-1, *llr.shape[-2:]))
        edges_of_frame = graph.weights[:, 0].numel()
        count = max(1, slice_values(received, CPU_EDGES) // edges_of_frame)
        starts = range(0, len(graph.outputs), count)
        found = [self._iterate(graph, mapper, slice(at, at + count), operator) for at in starts]
        estimate, variance = (torch.cat(parts) for parts in zip(*found, strict=True))
        # A NaN in the channel would only have failed to become an edge.
        variance = variance + nan_flag(graph.noise, 1).unsqueeze(-1)
        shape = *received.shape[:-2], *estimate.shape[-2:]
        estimate = estimate.view(shape) + nan_flag(as_real(received).flatten(-2), 2)
        return estimate, variance.view(shape)

    def check(self, operator: Operator, mapper: Mapper) -> None:
        require_unitary(operator, "detector=mp takes the noise behind the demodulator to be white")
        require(
            mapper.group_size == 1,
            "detector=mp takes the symbols to be independent, and this mapper has groups: "
            "use mapper=qam or psk, or detector=ep; for mapper=scma, use detector=mpa",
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

    def _iterate(
        self, graph: Graph, mapper: Mapper, frames: slice, operator: Operator
    ) -> Sequence[Tensor]:
        """The estimates of some frames, and their variances."""
        if mapper.decoder_llr is not None:
            mapper = SymbolPrior.of(mapper)[frames]
        patience = max(PATIENCE, self.iterations // 3)
        messages = _Messages(graph.of(frames), mapper, self.damping, patience, operator.axes)
        return iterate(messages, self.iterations, graph.weights)


class _Messages(Iteration):
    """The mean and the variance that each symbol last sent along each edge.

    An output's message is Gaussian in the symbol, so those two moments are all that it uses.
    """

    def __init__(
        self, graph: Graph, mapper: Mapper, damping: float, patience: int, axes: tuple[int, ...]
    ) -> None:
        self.mapper = mapper
        self.patience = patience
        self.damping = damping
        self.axes = axes
        self._set_graph(graph)
        nothing = torch.zeros_like(graph.weights[:1])
        self.mean, self.variance = mapper.posterior(nothing, UNINFORMATIVE_VARIANCE)
        self.best_estimate = self.mean[0]
        self.best_variance = self.variance[0]
        self.best_share = torch.full_like(self.variance[0, :, :1, :1], -1)  # any iterate beats it
        self.last_matched = self.best_estimate
        self.best_step = torch.zeros_like(self.best_share)
        self.steps = 0

    def step(self) -> None:
        matched, precision = self._messages_to_symbols()
        total_matched = matched.sum(0)
        total_precision = precision.sum(0) + MIN_VARIANCE
        self._update_messages(total_matched - matched, total_precision - precision, total_precision)
        variance = total_precision.reciprocal()
        estimate = total_matched * variance
        share = self._sure_share(estimate, variance)
        better = share > self.best_share
        self.best_estimate = estimate.where(better, self.best_estimate)
        self.best_variance = variance.where(better, self.best_variance)
        self.best_share = torch.maximum(share, self.best_share)
        self.steps += 1
        self.best_step = torch.where(better, self.steps, self.best_step)
        if self.steps % SETTLING_PERIOD == 0:
            stalled = self.best_step <= self.steps - self.patience
            settled = self._settled(total_matched, total_precision)
            if share.shape[-2] == 1:  # A grid of pilots leaves one share for the whole frame.
                settled = settled.all(-2, keepdim=True)
            # A share of 1 ends the iteration, and no later iterate can beat it.
            self.best_share.masked_fill_(stalled | settled, 1)
        self.last_matched = total_matched

    def running(self) -> Tensor:
        return (self.best_share < 1).flatten(1).any(1)

    def results(self) -> tuple[Tensor, Tensor]:
        return self.best_estimate, self.best_variance

    def keep(self, batch: torch.Size, frames: tuple[Tensor, ...]) -> Self:
        (kept,) = frames
        # The edges come before the frames, so that a sum over them is contiguous.
        self._set_graph(self.graph.of(kept))
        self.mean = self.mean[:, kept]
        self.variance = self.variance[:, kept]
        self.best_estimate = self.best_estimate[kept]
        self.best_variance = self.best_variance[kept]
        self.best_share = self.best_share[kept]
        self.best_step = self.best_step[kept]
        self.last_matched = self.last_matched[kept]
        if self.mapper.decoder_llr is not None:
            self.mapper = SymbolPrior.of(self.mapper)[kept]
        return self

    def _set_graph(self, graph: Graph) -> None:
        frames, width = graph.outputs.shape
        starts = width * torch.arange(frames, device=graph.targets.device)
        self.graph = graph
        self.flat_targets = graph.targets + starts.view(-1, 1, 1)
        self.gains = abs2(graph.weights)
        self.conjugates = graph.weights.conj().resolve_conj()

    def _messages_to_symbols(self) -> tuple[Tensor, Tensor]:
        """What each output says of each of its symbols: estimate/variance, and 1/variance."""
        own_mean = self.graph.weights * self.mean
        own_variance = self.gains * self.variance
        misfit = self._sum_at_outputs(own_mean, -self.graph.outputs)
        residual = own_mean - lookup(misfit, self.flat_targets)
        total = lookup(self._sum_at_outputs(own_variance, self.graph.noise), self.flat_targets)
        # The difference cancels where one symbol fills an output.
        weight = torch.maximum(total - own_variance, _rounding(total)).reciprocal()
        return self.conjugates * residual * weight, self.gains * weight

    def _sum_at_outputs(self, by_edge: Tensor, start: Tensor) -> Tensor:
        """For each output, ``start`` plus the sum over its edges."""
        return start.flatten().scatter_add(0, self.flat_targets.flatten(), by_edge.flatten())

    def _update_messages(self, matched: Tensor, precision: Tensor, total: Tensor) -> None:
        """Each symbol sends an output its posterior under all other outputs."""
        extrinsic_var = torch.maximum(precision, _rounding(total)).reciprocal()
        mean, variance = self.mapper.posterior(matched * extrinsic_var, extrinsic_var)
        change = mean - self.mean
        # These are the moments of the mixture of the old and the new distribution.
        variance = torch.add(variance, abs2(change), alpha=1 - self.damping)
        self.variance = torch.lerp(self.variance, variance, self.damping)
        self.mean = torch.add(self.mean, change, alpha=self.damping)

    @torch.no_grad()
    def _settled(self, matched: Tensor, precision: Tensor) -> Tensor:
        """Whether the last step has left each linear system's estimates where they were."""
        change = abs2(matched - self.last_matched) / (abs2(matched) + precision)
        return change.amax(self.axes, keepdim=True) < SETTLED

    @torch.no_grad()
    def _sure_share(self, estimate: Tensor, variance: Tensor) -> Tensor:
        """Of each linear system's symbols, ``[frames, systems, 1]``."""
        llr = self.mapper.llr(estimate, variance).unflatten(-1, (-1, self.mapper.bits_per_group))
        sure = llr.abs().sigmoid().prod(-1) > SURE
        return sure.to(llr.dtype).mean(self.axes, keepdim=True)


def _rounding(values: Tensor) -> Tensor:
    return torch.finfo(values.dtype).eps * values.detach()
