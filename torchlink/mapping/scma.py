"""Sparse code multiple access: a sparse codebook for each user."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlink._core.bits import bit_llrs, to_labels
from torchlink._core.checks import require, require_power_of_two, require_range
from torchlink._core.tensors import (
    abs2,
    as_complex,
    as_real,
    full_precision,
    lookup,
    precision_of,
)
from torchlink._core.tracing import has_values
from torchlink.io.mapping.user_codebooks import occupied_resources, read_user_codebooks
from torchlink.mapping.base import Mapper
from torchlink.mapping.bit_priors import extrinsic_llrs, with_prior
from torchlink.mapping.exhaustive import invert, multiply, quadratic_features
from torchlink.mapping.qam import QAM

MAX_USERS = 64
MAX_RESOURCES = 64
MAX_ORDER = 1024
MAX_PATTERNS = 2**12
REFERENCE = {"users": 6, "resources": 4, "active": 2, "order": 4}


class SCMA(Mapper):
    """Each of several users sends codewords of its own, which are 0 on most of the resources.

    A row of bits or of symbols holds equal, consecutive shares of the users. A link with this
    mapper has that many overlapping users, and `MPA` detects them.

    Args:
        codebooks: complex ``[users, order, resources]``; codeword i carries the bits of i, MSB
            first. They are scaled together to a mean power of 1, so the users keep their relative
            energies. By default they are the reference design of `make_scma`.
        trainable: make the codewords parameters. Each user keeps its resources and its energy.
        stride: the distance, in symbols, between the resources of a codeword. The codewords in
            between interleave with it.

    >>> mapper = SCMA()
    >>> mapper.occupancy().T.astype(int)
    array([[1, 1, 1, 0, 0, 0],
           [1, 0, 0, 1, 1, 0],
           [0, 1, 0, 1, 0, 1],
           [0, 0, 1, 0, 1, 1]])
    """

    overlapping_users: int
    table: Tensor
    energies: Tensor
    mask: Tensor
    _fixed = (*Mapper._fixed, "overlapping_users", "stride")

    def __init__(
        self,
        codebooks: Tensor | np.ndarray | None = None,
        *,
        trainable: bool = False,
        stride: int = 1,
    ) -> None:
        super().__init__()
        require_range("stride", stride, 1, 2**16)
        if codebooks is None:
            codebooks = reference_design(**REFERENCE)
        books = _checked(codebooks)
        self.overlapping_users, self.order, self.group_size = books.shape
        self.bits_per_group = self.bits_per_symbol = self.order.bit_length() - 1
        self.stride = stride
        self.footprint = self.order
        self._occupancy = occupied_resources(books)
        books = books * self._occupancy[:, None] / np.sqrt(np.mean(abs(books) ** 2))
        self.store("table", as_real(torch.from_numpy(books)), trainable)
        self.store("energies", torch.from_numpy(np.mean(abs(books) ** 2, (1, 2))))
        self.store_index("mask", torch.from_numpy(self._occupancy).to(self.anchor))

    @property
    def shortest_row(self) -> int:
        return self.overlapping_users * self.stride * self.group_size

    def user_codebooks(self) -> Tensor:
        table = self.table * self.mask[:, None, :, None]
        gains = (self.energies / (2 * table.square().mean((1, 2, 3)))).sqrt()
        return as_complex(table * gains[:, None, None, None])

    def occupancy(self) -> np.ndarray:
        return self._occupancy

    def sparse_powers(self, symbols: int) -> Tensor:
        powers = abs2(self.user_codebooks()).mean(1, keepdim=True)
        groups = symbols // (self.overlapping_users * self.group_size)
        return self._ungrouped(powers.expand(-1, groups, -1))

    def check_share(self, symbols: int) -> None:
        require(
            symbols % (self.group_size * self.stride) == 0,
            f"mapper.resources={self.group_size} times mapper.stride={self.stride} must divide the "
            f"{symbols} data symbols that a user has: change waveform.size, the pilots or the "
            "stride. For fading that is flat, use waveform=ofdm channel=rayleigh",
        )

    def forward(self, bits: Tensor) -> Tensor:
        labels = self._by_user(to_labels(self._group_bits(bits)), -1)
        first_rows = self.order * torch.arange(self.overlapping_users, device=labels.device)
        codewords = lookup(self.user_codebooks().flatten(0, 1), labels + first_rows.unsqueeze(-1))
        return self._ungrouped(codewords)

    def llr(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        return torch.stack(bit_llrs(self._logits(estimate, variance), False), -1).flatten(-2)

    def llr_given(self, estimate: Tensor, variance: Tensor | float, prior: Tensor) -> Tensor:
        prior = self._group_prior(prior, estimate).movedim(-1, 0)
        llrs = extrinsic_llrs(self._logits(estimate, variance), prior, False)
        return torch.stack(llrs, -1).flatten(-2)

    def posterior(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        return self._moments(self._logits(estimate, variance))

    def posterior_given(
        self, estimate: Tensor, variance: Tensor | float, prior: Tensor
    ) -> tuple[Tensor, Tensor]:
        prior = self._group_prior(prior, estimate).movedim(-1, 0)
        return self._moments(with_prior(self._logits(estimate, variance), prior))

    def codebook(self, start: int = 0, stop: int | None = None) -> Tensor:
        require(
            self.overlapping_users == 1,
            "this needs one codebook, and mapper=scma has one for each user: train with "
            "loss.cross_entropy, and read them with user_codebooks()",
        )
        return self.user_codebooks()[0, start:stop]

    def group(self, symbols: Tensor) -> Tensor:
        runs = self._split(symbols, self.group_size * self.stride, "symbols")
        return runs.unflatten(-1, (self.group_size, self.stride)).mT.flatten(-3, -2)

    def extra_repr(self) -> str:
        return f"users={self.overlapping_users}, resources={self.group_size}, order={self.order}"

    def _ungrouped(self, groups: Tensor) -> Tensor:
        """``[..., users, groups, resources]`` as a row of symbols."""
        return groups.flatten(-3, -2).unflatten(-2, (-1, self.stride)).mT.flatten(-3)

    def _by_user(self, groups: Tensor, dim: int) -> Tensor:
        users = self.overlapping_users
        require(
            groups.shape[dim] % (users * self.stride) == 0,
            f"got {groups.shape[dim]} codewords for {users} users: give a multiple of "
            f"{users * self.stride}",
        )
        return groups.unflatten(dim, (users, -1))

    @full_precision
    def _logits(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        """The log-likelihood of each label, ``[order, ..., groups]``."""
        groups = self.group(estimate)
        if isinstance(variance, Tensor) and variance.is_complex():
            precision = invert(variance).expand(*groups.shape, -1)
        else:
            precision = self.group(precision_of(variance, estimate).expand(estimate.shape))
        books = self.user_codebooks()
        quadratic, form = quadratic_features(books, precision)
        of_books = torch.cat([2 * as_real(books).flatten(-2), -quadratic], -1)
        of_groups = torch.cat([as_real(multiply(precision, groups)).flatten(-2), form], -1)
        logits = torch.einsum("umf,...ugf->m...ug", of_books, self._by_user(of_groups, -2))
        return logits.flatten(-2)

    @full_precision
    def _moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        weights = self._by_user(logits.softmax(0), -1)
        books = self.user_codebooks()
        features = torch.cat([books.real, books.imag, abs2(books)], -1)
        means = torch.einsum("umf,m...ug->...ugf", features, weights)
        real, imag, power = map(self._ungrouped, means.chunk(3, -1))
        return torch.complex(real, imag), (power - real.square() - imag.square()).clamp(min=0)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        table = state.get(prefix + "table")
        if table is not None and table.shape == self.table.shape and has_values(table):
            books = as_complex(table.detach().double().cpu()).numpy()
            require(
                np.array_equal(occupied_resources(books), self._occupancy),
                "the weights hold codebooks on other resources than this mapper's: give it the "
                "mapper.path or the mapper.active that they were trained with",
            )
        super()._load_from_state_dict(state, prefix, *args)


def make_scma(
    path: str | Path | None = None,
    users: int | None = None,
    resources: int | None = None,
    active: int | None = None,
    order: int | None = None,
    *,
    variable: str | None = None,
    axes: str | None = None,
    trainable: bool = False,
    stride: int = 1,
) -> SCMA:
    """An `SCMA` mapper with the codebooks of a file, or else with the reference design.

    In the reference design each user repeats one QAM symbol on a set of resources of its own. The
    d users of a resource are turned by 0, 90°/d, 180°/d and so on; with BPSK, by twice that.

    Args:
        path: a file with the codebooks of all users, such as MATLAB's ``CB(resource, codeword,
            user)``. The sizes follow from it. Those that are given are checked, and settle a layout
            that could be read in several ways.
        users: how many; 6 by default.
        resources: the symbols that they share; 4 by default.
        active: the resources of each user; 2 by default.
        order: the codewords of each user; 4 by default.
        variable: which of the file's arrays, if it has several.
        axes: the order of the file's axes, such as ``resource codeword user``. By default the
            zeros show it.

    The other arguments are those of `SCMA`.
    """
    if path is None:
        require(variable is None and axes is None, "variable and axes describe a file: give path")
        given = {"users": users, "resources": resources, "active": active, "order": order}
        sizes = REFERENCE | {name: size for name, size in given.items() if size is not None}
        return SCMA(reference_design(**sizes), trainable=trainable, stride=stride)
    require(active is None, f"active={active} follows from the zeros of the file: leave it out")
    books = read_user_codebooks(
        path, variable=variable, axes=axes, users=users, resources=resources, order=order
    )
    try:
        return SCMA(books, trainable=trainable, stride=stride)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def reference_design(users: int, resources: int, active: int, order: int) -> np.ndarray:
    """The codebooks ``[users, order, resources]`` that `make_scma` describes."""
    require_range("users", users, 1, MAX_USERS)
    require_range("resources", resources, 1, MAX_RESOURCES)
    require_range("active", active, 1, resources)
    require_range("order", order, 2, MAX_ORDER)
    occupancy = _balanced_graph(users, resources, active)
    rank_on_resource = occupancy.cumsum(0) - 1
    symmetry = np.pi if order == 2 else np.pi / 2
    turns = np.exp(1j * symmetry * rank_on_resource / occupancy.sum(0).clip(1))
    points = QAM(order).double().codebook().numpy()
    return points * (occupancy * turns)[:, None]


def _balanced_graph(users: int, resources: int, active: int) -> np.ndarray:
    """Booleans ``[users, resources]``: sets that differ, overlap little and load all alike."""
    require(
        math.comb(resources, active) <= MAX_PATTERNS,
        f"active={active} of {resources} resources are too many sets to choose from: use fewer, or "
        "give the codebooks in a file",
    )
    subsets = np.array(list(itertools.combinations(range(resources), active)))
    patterns = np.eye(resources, dtype=int)[subsets].sum(1)
    chosen: list[int] = []
    for _ in range(users):
        shared = patterns @ patterns[chosen].T
        repeats = np.sum(shared == active, 1)
        short_cycles = np.sum(shared * (shared - 1), 1)
        chosen.append(int(np.lexsort((short_cycles, shared.sum(1), repeats))[0]))
    # A greedy choice can corner itself, so single users move while that evens the load.
    for user in [*range(users)] * resources:
        others = patterns[np.delete(chosen, user)]
        shared = patterns @ others.T
        costs = np.stack([np.sum(shared == active, 1), shared.sum(1)], 1)
        best = int(np.lexsort(costs.T[::-1])[0])
        if tuple(costs[best]) < tuple(costs[chosen[user]]):
            chosen[user] = best
    return patterns[sorted(chosen)].astype(bool)


def _checked(codebooks: Tensor | np.ndarray) -> np.ndarray:
    if isinstance(codebooks, Tensor):
        codebooks = codebooks.detach().cpu().resolve_conj().numpy()
    books = np.array(codebooks, complex)
    require(
        books.ndim == 3,
        f"the codebooks have shape {list(books.shape)}: give [users, order, resources]",
    )
    users, order, resources = books.shape
    require_range("the number of users", users, 1, MAX_USERS)
    require_range("the number of resources", resources, 1, MAX_RESOURCES)
    require_range("the number of codewords", order, 2, MAX_ORDER)
    require_power_of_two("the number of codewords", order, "each carries whole bits")
    require(bool(np.isfinite(books).all()), "the codebooks hold NaN or Inf: remove those")
    for user, book in enumerate(books):
        require(
            len(np.unique(book, axis=0)) == order,
            f"user {user} (counted from 0) has equal codewords: make them all differ",
        )
    return books / abs(books).max()
