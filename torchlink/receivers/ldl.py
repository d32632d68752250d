"""Solving very many small Hermitian systems, with one tensor for each entry."""

import torch
from torch import Tensor

Triangle = list[list[Tensor]]  # the rows of a Hermitian matrix up to its diagonal, which is real

ROUNDING = 4  # the rounding error of a Gram matrix, in machine epsilons of its diagonal


class LDL:
    """Factors a positive semi-definite ``matrix`` + diag(``loading``) as L·D·Lᴴ.

    L is lower triangular with a diagonal of ones. Substitution with it stays accurate when
    columns are dependent, which a product with the inverse matrix does not.
    """

    def __init__(self, matrix: Triangle, loading: list[Tensor]) -> None:
        self.lower: list[list[Tensor]] = []  # the rows of L, left of the diagonal
        self.conjugates: list[list[Tensor]] = []
        self.inverse_pivots: list[Tensor] = []  # the diagonal of D⁻¹
        for (*left, diagonal), load in zip(matrix, loading, strict=True):
            # This row of L·D follows by forward substitution with the rows above it.
            scaled = _substitute(self.conjugates, left)
            row = [each * pivot for each, pivot in zip(scaled, self.inverse_pivots, strict=True)]
            conjugates = [each.conj().resolve_conj() for each in row]
            # Rounding must not make the matrix indefinite, so the loading is at least as large.
            floor = load.add(diagonal.detach(), alpha=ROUNDING * torch.finfo(diagonal.dtype).eps)
            schur = diagonal
            for each, conjugate in zip(scaled, conjugates, strict=True):
                schur = schur - (each * conjugate).real
            self.lower.append(row)
            self.conjugates.append(conjugates)
            self.inverse_pivots.append((schur.relu() + floor).reciprocal_())

    def solve(self, vector: list[Tensor]) -> list[Tensor]:
        """x in L·D·Lᴴ·x = vector."""
        forward = _substitute(self.lower, vector)
        solution = [each * pivot for each, pivot in zip(forward, self.inverse_pivots, strict=True)]
        for row in reversed(range(len(solution))):
            for column, entry in enumerate(self.conjugates[row]):
                solution[column] = torch.addcmul(solution[column], entry, solution[row], value=-1)
        return solution

    def inverse_diagonal(self) -> list[Tensor]:
        """The diagonal of L⁻ᴴ·D⁻¹·L⁻¹."""
        diagonal = []
        for column, total in enumerate(self.inverse_pivots):
            below = [row[column:] for row in self.lower[column + 1 :]]
            # Up to their sign, these are the entries of L⁻¹ below this one of its diagonal.
            entries = _substitute([row[1:] for row in below], [row[0] for row in below])
            for entry, pivot in zip(entries, self.inverse_pivots[column + 1 :], strict=True):
                total = torch.addcmul(total, (entry * entry.conj()).real, pivot)
            diagonal.append(total)
        return diagonal


def _substitute(lower: list[list[Tensor]], vector: list[Tensor]) -> list[Tensor]:
    """x in L·x = vector, for the rows of L left of its diagonal of ones."""
    solution: list[Tensor] = []
    for row, value in zip(lower, vector, strict=True):
        for entry, known in zip(row, solution, strict=True):
            value = torch.addcmul(value, entry, known, value=-1)
        solution.append(value)
    return solution
