"""Any table of codewords."""

from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from torchlink._core.bits import to_labels
from torchlink._core.checks import require, require_choice, require_power_of_two, require_range
from torchlink._core.seeds import fixed_rng
from torchlink._core.tensors import as_complex, as_real, lookup
from torchlink._released.shortcuts import shortcut_for
from torchlink.io.mapping.codebooks import read_codebook
from torchlink.mapping.base import MAX_CODEBOOK_BITS, Mapper

Rule = Literal["covariance", "mld"]

MAX_ENTRIES = 2**24
DEFAULT_SIZE = 2
DEFAULT_BITS = 4


class CodebookMapper(Mapper):
    """Row ``i`` of a table carries the bits of ``i``, MSB first. All searches are exhaustive.

    Dual-mode index modulation, sparse spreading and the encoder of an autoencoder are such tables.

    Args:
        codewords: complex ``[2**bits, n]``, scaled here to unit mean power.
        trainable: make the table a parameter. Its mean power stays 1.
        index_bits: how many leading bits count as index bits, in the results and for a code.
        rule: ``covariance`` asks LMMSE for the covariance of each group's errors, and weighs by
            that. ``mld`` takes the errors to be independent.

    >>> mapper = CodebookMapper(torch.tensor([[1, 0], [0, 1j]]))
    >>> mapper.decide(torch.tensor([0.2, 1.1j]), 0.1)
    tensor([1.])
    """

    table: Tensor
    _fixed = (*Mapper._fixed, "index_bits")

    def __init__(
        self,
        codewords: Tensor,
        *,
        trainable: bool = False,
        index_bits: int = 0,
        rule: Rule = "covariance",
    ) -> None:
        super().__init__()
        table = as_real(torch.as_tensor(codewords).detach().to("cpu", torch.complex128))
        require(table.ndim == 3, f"codewords has shape {list(table.shape[:-1])}: give [rows, n]")
        rows, self.group_size = table.shape[:2]
        require_range("the number of codewords", rows, 2, 2**MAX_CODEBOOK_BITS)
        require_power_of_two("the number of codewords", rows, "each carries whole bits")
        require(bool(table.isfinite().all()), "the codewords hold NaN or Inf: remove those")
        repeats = rows - len(table.unique(dim=0))
        require(not repeats, f"{repeats} codewords repeat another one: make them all differ")
        self.bits_per_group = rows.bit_length() - 1
        require_range("index_bits", index_bits, 0, self.bits_per_group - 1)
        require_choice("rule", rule, ("covariance", "mld"))
        self.index_bits = index_bits
        self.bits_per_symbol = self.bits_per_group - index_bits
        self.uses_covariance = rule == "covariance" and self.group_size > 1
        self.footprint = self.group_size  # the searches bound their own memory
        self.store("table", _at_unit_power(table), trainable)

    def forward(self, bits: Tensor) -> Tensor:
        return lookup(self.codebook(), to_labels(self._group_bits(bits))).flatten(-2)

    def codebook(self, start: int = 0, stop: int | None = None) -> Tensor:
        return as_complex(_at_unit_power(self.table))[start:stop]

    @shortcut_for("llr")
    @torch.no_grad()
    def decide(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        return self._search(estimate, variance).decide().view(*estimate.shape[:-1], -1)

    def extra_repr(self) -> str:
        return f"n={self.group_size}, bits={self.bits_per_group}"


def make_codebook(
    path: str | Path | None = None,
    n: int | None = None,
    bits: int | None = None,
    *,
    variable: str | None = None,
    labels: str | None = None,
    seed: int = 0,
    trainable: bool = False,
    index_bits: int = 0,
    rule: Rule = "covariance",
) -> CodebookMapper:
    """A `CodebookMapper` from a file or, as the start of a training, of Gaussian entries.

    Args:
        path: a file with an array of shape (codewords, n), or a vector of points.
        n: symbols in a codeword; 2 by default. With a file, it also lets the shape be
            (n, codewords), and takes 2n real coordinates as real and imaginary parts in turn.
        bits: bits of a codeword; 4 by default. With a file, it also lets the shape be
            (n, codewords).
        variable: which of the file's arrays, if it has several.
        labels: the array or the column with each codeword's label: integers from 0 or 1, strings
            of bits, or a matrix of bits. By default the file's, if it has any. With ``none``, or
            without labels, codeword i carries the bits of i.
        seed: of the Gaussian entries.

    The other arguments are those of `CodebookMapper`.
    """
    if path is None:
        require(variable is None, "variable names an array of a file: give path too")
        require(labels in (None, "none"), "labels names an array of a file: give path too")
        codewords = _gaussian(
            DEFAULT_SIZE if n is None else n, DEFAULT_BITS if bits is None else bits, seed
        )
    else:
        table = read_codebook(path, variable=variable, labels=labels, n=n, bits=bits)
        codewords = torch.from_numpy(table)
    try:
        return CodebookMapper(codewords, trainable=trainable, index_bits=index_bits, rule=rule)
    except ValueError as error:
        if path is None:
            raise
        raise ValueError(f"{path}, read as {tuple(codewords.shape)}: {error}") from None


def _gaussian(n: int, bits: int, seed: int) -> Tensor:
    require_range("bits", bits, 1, MAX_CODEBOOK_BITS)
    require_range("n", n, 1, min(1024, MAX_ENTRIES >> bits))
    return as_complex(torch.from_numpy(fixed_rng(seed, "codebook").randn(2**bits, n, 2)))


def _at_unit_power(table: Tensor) -> Tensor:
    return table * (2 * table.square().mean()).rsqrt()
