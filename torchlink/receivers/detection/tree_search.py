"""The breadth-first tree search of K-best detection, on a flat batch of small linear systems.

A symbol that is not yet decided has a Gaussian prior, which makes the factorisation that of an MMSE
QR decomposition. Once it is decided, its true prior takes the Gaussian's place. The cost of a
partial path is therefore its negative log-probability, and that of a whole path is exact.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlink._core.bits import bit_table, relative_weights
from torchlink._core.constants import constant
from torchlink._core.tensors import abs2, as_real, in_gpu_batches, lookup, product, take
from torchlink._core.tracing import row_by_row, uncompiled
from torchlink.receivers.solvers.dense import inverse_factor

TIE_BREAK = 0.02  # the share by which the last symbol's MMSE counts more than the first one's


class Priors(NamedTuple):
    """What is known of each symbol before the search.

    Attributes:
        mean, variance: of its Gaussian prior, ``[systems, size]``.
        llr: of its bits, ``[systems, size, bits]``; None if they are all 0.
    """

    mean: Tensor
    variance: Tensor
    llr: Tensor | None


class Branching(NamedTuple):
    """The choices at one level of the tree: a whole symbol, or its real or imaginary part.

    Attributes:
        axes: those of the complex plane that it decides; 0 is the real one.
        labels: what each choice adds to the symbol's label, ``[choices]``.
    """

    axes: tuple[int, ...]
    labels: Tensor


class Survivors(NamedTuple):
    """The paths that reach the end of the tree.

    Attributes:
        labels: of their symbols, ``[systems, paths, size]``.
        costs: their negative log-probabilities up to a constant, ``[systems, paths]``.
        lost: the estimated probability that the sent path was pruned, ``[systems]``. It is None if
            no path was pruned, or if it was not asked for.
    """

    labels: Tensor
    costs: Tensor
    lost: Tensor | None


def branchings_of(points: Tensor, per_axis: bool) -> list[Branching]:
    """The levels that decide one symbol. With ``per_axis``, even bits choose the real part."""
    if not per_axis:
        return [Branching((0, 1), torch.arange(len(points), device=points.device))]
    imaginary = _odd_bit_labels(len(points), like=points)
    return [Branching((0,), 2 * imaginary), Branching((1,), imaginary)]


@constant
def _odd_bit_labels(order: int) -> np.ndarray:
    """The labels whose even bits, counted from the most significant, are all 0."""
    labels = np.arange(order)
    return labels[labels & 0xAAAA == 0]


class TreeSearch:
    """Minimises xᴴ·gram·x − 2·Re(xᴴ·matched) − ln P(x), one symbol after another.

    Args:
        gram: GᴴG/σ², ``[systems, size, size]``.
        matched: Gᴴy/σ², ``[systems, size]``.
        priors: of the symbols.
        points: the constellation, complex ``[order]``.
        per_axis: the points are a square grid, whose two axes are decided one after the other.
    """

    def __init__(
        self, gram: Tensor, matched: Tensor, priors: Priors, points: Tensor, per_axis: bool
    ) -> None:
        precision = priors.variance.reciprocal()
        regularised = gram + torch.diag_embed(precision)
        self.order = _detection_order(regularised)
        self.points = points
        self.branchings = branchings_of(points, per_axis)
        self.prior_costs = [self._prior_costs(priors, each) for each in self.branchings]

        # With regularised = L·Lᴴ, a path costs ‖target − Lᴴ·x‖² plus its prior costs.
        rows = take(regularised.mT, self.order.unsqueeze(-2)).mT
        self.lower = in_gpu_batches(_cholesky, take(rows, self.order.unsqueeze(-2)))
        matched = take(matched + precision * priors.mean, self.order).unsqueeze(-1)
        self.target = in_gpu_batches(_forward_substitution, torch.cat([self.lower, matched], -1))

    @uncompiled
    def run(self, k: int, track_losses: bool) -> Survivors:
        """Keep the ``k`` cheapest paths at each level."""
        systems, size = self.target.shape
        residuals = self.target.unsqueeze(1)  # of each path, at the symbols that remain
        costs = self.target.real.new_zeros(systems, 1)
        steps = []
        lost = None
        for symbol in reversed(range(size)):
            own = as_real(residuals[..., symbol])
            parents = torch.arange(costs.shape[1], device=costs.device).expand(costs.shape)
            labels = torch.zeros_like(parents)
            for level, branching in enumerate(self.branchings):
                children = self._children(costs, own, parents, symbol, level)
                paths = costs.shape[1]
                costs, kept = _cheapest(children, k)
                if track_losses and children.shape[1] > k:
                    lost = _with_pruned_share(lost, children, kept)
                choices = kept.div(paths, rounding_mode="trunc")
                extended = kept - paths * choices
                parents = parents.gather(1, extended)
                labels = labels.gather(1, extended) + lookup(branching.labels, choices)
            steps.append((parents, labels))
            if symbol:
                residuals = self._cancelled(residuals, parents, labels, symbol)
        return Survivors(self._trace_back(steps), costs, lost)

    def _prior_costs(self, priors: Priors, branching: Branching) -> Tensor:
        """The true prior's cost less the Gaussian's, ``[systems, size, choices]``, as sorted."""
        mean = take(priors.mean, self.order).unsqueeze(-1)
        squares = as_real(lookup(self.points, branching.labels) - mean).square()
        distances = sum(squares[..., axis] for axis in branching.axes)
        costs = -distances / take(priors.variance, self.order).unsqueeze(-1)
        if priors.llr is None:
            return costs
        bits = lookup(bit_table(priors.llr.shape[-1], like=costs), branching.labels)
        logits = product(take(priors.llr.mT, self.order.unsqueeze(-2)).mT, bits.T)
        return costs + (logits.detach().amax(-1, keepdim=True) - logits)

    def _children(
        self, costs: Tensor, own: Tensor, parents: Tensor, symbol: int, level: int
    ) -> Tensor:
        """The cost of each path under each choice, ``[systems, choices * paths]``.

        Args:
            own: the residuals at this symbol, real ``[systems, earlier paths, 2]``.
            parents: which of those belongs to each path.
        """
        branching = self.branchings[level]
        gain = self.lower[:, symbol, symbol].real
        expected = gain.view(-1, 1, 1) * as_real(lookup(self.points, branching.labels))
        children = costs.unsqueeze(1) + self.prior_costs[level][:, symbol, :, None]
        for axis in branching.axes:
            error = own[..., axis].gather(1, parents).unsqueeze(1) - expected[..., axis, None]
            children = torch.addcmul(children, error, error)
        return children.flatten(1)

    def _cancelled(self, residuals: Tensor, parents: Tensor, labels: Tensor, symbol: int) -> Tensor:
        """The residuals of the new paths, less what their newest symbol adds to the others."""
        systems, paths, _ = residuals.shape
        first_rows = paths * torch.arange(systems, device=parents.device).unsqueeze(-1)
        inherited = lookup(residuals.flatten(0, 1), first_rows + parents)[..., :symbol]
        column = self.lower[:, None, symbol, :symbol].conj().resolve_conj()
        return torch.addcmul(inherited, lookup(self.points, labels)[..., None], column, value=-1)

    def _trace_back(self, steps: list[tuple[Tensor, Tensor]]) -> Tensor:
        """The labels of the last paths, with the symbols in their first order."""
        paths, last_labels = steps[-1]
        by_symbol = [last_labels]
        for parents, labels in reversed(steps[:-1]):
            by_symbol.append(labels.gather(1, paths))
            paths = parents.gather(1, paths)
        return take(torch.stack(by_symbol, -1), self.order.argsort(-1).unsqueeze(-2))


def _cholesky(matrices: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(matrices).L


def _forward_substitution(augmented: Tensor) -> Tensor:
    """L⁻¹·v for matrices [L, v]."""
    lower = augmented[..., :-1]
    return torch.linalg.solve_triangular(lower, augmented[..., -1:], upper=False).squeeze(-1)


def _cheapest(costs: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Up to ``k`` of the smallest costs in each row, and their indices."""
    if costs.shape[1] <= k:
        return costs, torch.arange(costs.shape[1], device=costs.device).expand(costs.shape)
    values, indices = costs.topk(k, largest=False, sorted=False)
    return values, indices


def _with_pruned_share(lost: Tensor | None, costs: Tensor, kept: Tensor) -> Tensor:
    """The probability that was lost so far, and that of the paths which are not ``kept`` now."""
    weights = relative_weights(-costs, -costs.detach().amin(1, keepdim=True))
    share = weights.scatter(1, kept, 0.0).sum(1) / weights.sum(1)
    if lost is None:
        return share
    return lost + (1 - lost) * share


@uncompiled
def _detection_order(regularised: Tensor) -> Tensor:
    """The symbols ``[systems, size]``, from the last that is decided to the first."""
    [order] = row_by_row(lambda matrices: (_v_blast_order(matrices).flip(-1),), regularised)
    return order


def _v_blast_order(regularised: Tensor) -> Tensor:
    """Each next symbol is the one with the smallest MMSE, given those before it.

    These are the pivots of a Cholesky factorisation of the errors' covariance.
    """
    inverse = inverse_factor(regularised, regularised.real.new_zeros(1))
    covariance = inverse.mH @ inverse
    mmse = covariance.real.diagonal(dim1=-2, dim2=-1)
    rounding = torch.finfo(mmse.dtype).eps * mmse
    factor = torch.empty_like(covariance)
    decided = torch.zeros_like(mmse, dtype=torch.bool)
    # Many waveforms give symbols equal MMSEs, among which rounding must not choose.
    weights = 1 + torch.linspace(0, TIE_BREAK, mmse.shape[-1], device=mmse.device)
    order = []
    for step in range(mmse.shape[-1]):
        ranks = (mmse * weights).nan_to_num().masked_fill(decided, torch.inf)
        best = ranks.argmin(-1, keepdim=True)
        order.append(best)
        decided = decided.scatter(-1, best, True)
        earlier = factor[:, :step]
        explained = take(earlier, best.unsqueeze(-1)).mH @ earlier
        row = take(covariance.mT, best.unsqueeze(-1)).squeeze(-1) - explained.squeeze(-2)
        factor[:, step] = row * torch.maximum(mmse, rounding).gather(-1, best).rsqrt()
        mmse = mmse - abs2(factor[:, step])
    return torch.cat(order, -1)
