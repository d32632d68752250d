"""The mapper interface."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from torch import Tensor

from torchlink._core.bits import hard_bits
from torchlink._core.checks import require
from torchlink._core.tensors import Layer, as_tensor, real_dtype
from torchlink._core.tensors import precision_of as precision_of
from torchlink.mapping.axes import posterior_of_axes
from torchlink.mapping.bit_priors import LARGEST_PRIOR
from torchlink.mapping.exhaustive import ExhaustiveSearch, label_bits

MAX_CODEBOOK_BITS = 20


class Mapper(Layer, ABC):
    """Maps each ``bits_per_group`` bits to ``group_size`` symbols of unit mean power.

    A subclass sets those two sizes and writes `forward`. The receiving methods then search all
    codewords, up to 2²⁰; override them where there is a faster way. They model
    ``estimate = symbols + noise``, with circular Gaussian noise.

    Method args:
        estimate: the noisy symbols, complex ``[..., groups * group_size]``.
        variance: of the noise: a number, or a real tensor that broadcasts against ``estimate``.
            With ``uses_covariance``, also complex matrices
            ``[..., groups, group_size, group_size]``.
        prior: the a-priori ln P(1)/P(0) of each bit, ``[..., groups * bits_per_group]``.

    Attributes:
        antennas: the transmit antennas that a group spans. If more than 1, a group is one symbol
            of each, and `group` takes the last axis for the antennas side by side.
        index_bits: how many leading bits of a group choose a matrix or a pattern.
        bits_per_symbol: the bits of one constellation point; by default those of a group.
        decides_by_sign: whether no positive factor on an estimate changes a decision.
        decides_by_ml: whether `decide` and `llr` weigh the codewords by their true likelihood,
            even where the noise differs between the symbols.
        decoder_llr: None, except in the `SymbolPrior` of a turbo pass: the decoder's LLR of each
            bit, shaped like a detector's LLRs.
        footprint: working values for each symbol, from which batches are sized.
        bits_per_group: the bits of one codeword.
        group_size: the symbols of one codeword.
        separates: whether each symbol takes its real part from its even bits and its imaginary
            part from its odd ones, so that `axis_posterior` holds.
        overlapping_users: how many users have a codebook of their own, and each an equal share of
            a row of bits; such a mapper also takes covariance matrices. None if any number of
            users can share the mapper.
        uses_covariance: whether it asks the detector for the covariance of each group's errors.
    """

    bits_per_group: int
    bits_per_symbol: int
    group_size = 1
    antennas = 1
    index_bits = 0
    uses_covariance = False
    separates = False
    decides_by_sign = False
    decides_by_ml = True
    decoder_llr: Tensor | None = None
    footprint = 1
    overlapping_users: int | None = None
    _fixed: tuple[str, ...] = ("bits_per_group", "bits_per_symbol", "group_size", "order")

    def __getattr__(self, name: str) -> Any:
        if name == "bits_per_symbol":  # a subclass need not set it
            return self.bits_per_group
        return super().__getattr__(name)

    @property
    def shortest_row(self) -> int:
        """The fewest symbols that it maps at once; as a rule, one group."""
        return self.group_size

    @abstractmethod
    def forward(self, bits: Tensor) -> Tensor:
        """The symbols, complex ``[..., groups * group_size]``.

        Args:
            bits: 0 or 1, ``[..., groups * bits_per_group]``.
        """

    def llr(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        """ln P(1)/P(0) of each bit, ``[..., groups * bits_per_group]``."""
        return self._search(estimate, variance).llr(max_log=False).view(*estimate.shape[:-1], -1)

    def posterior(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        """The mean (complex) and variance (real) of each symbol, shaped like ``estimate``."""
        mean, posterior_var = self._search(estimate, variance).posterior()
        return mean.reshape(estimate.shape), posterior_var.reshape(estimate.shape)

    def posterior_mean(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        """The mean of `posterior` alone."""
        return self.posterior(estimate, variance)[0]

    def axis_posterior(
        self, axes: Tensor, variance: Tensor, prior: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """`posterior` of the real and of the imaginary parts, if the mapper ``separates``.

        Args:
            axes: the real and the imaginary parts of the estimates, ``[2, ..., symbols]``.
            variance: twice that of the noise on each axis; broadcasts against ``axes``.

        Returns:
            The mean of each axis, and twice its variance.
        """
        if prior is not None:
            prior = self._group_prior(prior, axes[0])
        return posterior_of_axes(self.codebook().to(axes.device), axes, variance, prior)

    def llr_given(self, estimate: Tensor, variance: Tensor | float, prior: Tensor) -> Tensor:
        """The extrinsic LLRs: `llr` of each bit under the ``prior`` of all other bits."""
        search = self._search(estimate, variance)
        prior = self._group_prior(prior, estimate)
        llr = search.llr_given(prior.flatten(0, -2), max_log=False)
        return llr.view(*estimate.shape[:-1], -1)

    def posterior_given(
        self, estimate: Tensor, variance: Tensor | float, prior: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`posterior` under the ``prior`` of all bits."""
        search = self._search(estimate, variance)
        prior = self._group_prior(prior, estimate)
        mean, posterior_var = search.posterior_given(prior.flatten(0, -2))
        return mean.reshape(estimate.shape), posterior_var.reshape(estimate.shape)

    def decide(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        """Floating-point bits ``[..., groups * bits_per_group]`` of the likeliest symbols."""
        return hard_bits(self.llr(estimate, variance))

    def nearest(self, estimate: Tensor) -> Tensor:
        """The symbols that `decide` picks in white noise, shaped like ``estimate``."""
        return self(self.decide(estimate, 1.0))

    def codebook(self, start: int = 0, stop: int | None = None) -> Tensor:
        """The codewords of a range of labels, complex ``[labels, group_size]``.

        Args:
            start: the first label.
            stop: one past the last; by default ``2**bits_per_group``.
        """
        stop = 2**self.bits_per_group if stop is None else stop
        require(
            stop - start <= 2**MAX_CODEBOOK_BITS,
            f"2^{self.bits_per_group} codewords are too many to list (limit 2^{MAX_CODEBOOK_BITS})",
        )
        return self(label_bits(self.bits_per_group, start, stop, self.anchor))

    def user_codebooks(self) -> Tensor:
        """Complex ``[users, labels, group_size]``; the first axis is 1 if all have `codebook`."""
        return self.codebook().unsqueeze(0)

    def occupancy(self) -> np.ndarray:
        """The factor graph: booleans ``[users, group_size]``, false where a user always sends 0."""
        return np.ones((1, self.group_size), bool)

    def sparse_powers(self, symbols: int) -> Tensor | None:
        """The mean power of each symbol of a row, ``[symbols]``; None stands for 1 everywhere.

        Args:
            symbols: the length of the row.
        """
        return None

    def check_share(self, symbols: int) -> None:
        """Raise ``ValueError`` if the groups do not fit into the data symbols of one stream.

        Args:
            symbols: how many it has in a row.
        """

    def group(self, symbols: Tensor) -> Tensor:
        """The symbols of each group, ``[..., groups, group_size]``.

        Args:
            symbols: any values ``[..., groups * group_size]``.
        """
        return self._split(symbols, self.group_size, "symbols")

    def _search(self, estimate: Tensor, variance: Tensor | float) -> ExhaustiveSearch:
        require(
            self.bits_per_group <= MAX_CODEBOOK_BITS,
            f"{type(self).__name__} has 2^{self.bits_per_group} codewords, too many to search "
            f"(limit 2^{MAX_CODEBOOK_BITS}): write its llr and posterior, and for priors "
            "its llr_given and posterior_given",
        )
        groups = self.group(estimate)
        n = self.group_size
        if isinstance(variance, Tensor) and variance.is_complex():
            variance = variance.expand(*groups.shape, n).reshape(-1, n, n)
        else:
            variance = as_tensor(variance, estimate).expand(estimate.shape)
            variance = self.group(variance).reshape(-1, n)
        return ExhaustiveSearch(self, groups.reshape(-1, n), variance)

    def _group_prior(self, prior: Tensor, estimate: Tensor) -> Tensor:
        """``[..., groups, bits_per_group]``, with the batch and the precision of ``estimate``."""
        bits = self.group(estimate).shape[-2] * self.bits_per_group
        got = prior.shape[-1] if prior.ndim else 1
        require(got == bits, f"prior has {got} LLRs for {estimate.shape[-1]} symbols: give {bits}")
        prior = prior.to(real_dtype(estimate)).clamp(-LARGEST_PRIOR, LARGEST_PRIOR)
        return self._split(prior.expand(*estimate.shape[:-1], bits), self.bits_per_group, "LLRs")

    def _group_bits(self, bits: Tensor) -> Tensor:
        return self._split(bits.to(self.anchor.dtype), self.bits_per_group, "bits")

    def _split(self, values: Tensor, size: int, what: str) -> Tensor:
        count = values.shape[-1]
        require(count % size == 0, f"got {count} {what}: give a multiple of {size}")
        return values.unflatten(-1, (count // size, size))
