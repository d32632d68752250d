"""The Tanner graph of a 5G NR LDPC code: base graph, lifting and rate matching of TS 38.212."""

import functools
from importlib import resources

import numpy as np

from torchlink._core.checks import require, require_range

CORE_ROWS = 4  # each later row adds one parity column that no other row has
PUNCTURED_COLUMNS = 2
SHORTEST_MESSAGE = 12
_MESSAGE_COLUMNS = {1: 22, 2: 10}
_LOWEST_RATE = {1: 1 / 3, 2: 1 / 5}
_LARGEST_LIFTING = 384
_SETS = (2, 3, 5, 7, 9, 11, 13, 15)  # the lifting sizes of a set are this times a power of two


class TannerGraph:
    """The parity checks that bear on ``n`` sent bits of a message of ``k`` bits.

    The variables are the message, its filler bits, and the parity bits up to the last one sent.

    Attributes:
        base: the base graph, 1 or 2.
        lifting: Z, the variables in a column of the base graph and the checks in a row.
        fillers: the variables that are known to be 0.
        sent: the two spans of variables on the air, of the message and of the parity bits.
        size: the number of variables.
        rows: for each row of the base graph, the variables ``[degree, checks]`` of its checks.
            No variable is twice in a row. The last row ends at the last parity bit sent.
    """

    def __init__(self, k: int, n: int) -> None:
        self.base = _base_graph(k, n)
        self.lifting, shift_set = _lifting(k, self.base)
        z = self.lifting
        self.fillers = slice(k, _MESSAGE_COLUMNS[self.base] * z)
        punctured = PUNCTURED_COLUMNS * z
        parity = n - (k - punctured)
        self.sent = slice(punctured, k), slice(self.fillers.stop, self.fillers.stop + parity)
        checks = max(parity, CORE_ROWS * z)
        self.size = self.fillers.stop + checks
        table = _entries()[_entries()[:, 0] == self.base]
        self.rows = []
        for row, start in enumerate(range(0, checks, z)):
            columns, shifts = table[table[:, 1] == row][:, [2, 3 + shift_set]].T[..., None]
            self.rows.append(columns * z + (np.arange(min(z, checks - start)) + shifts) % z)

    def layers(self) -> list[np.ndarray]:
        """The rows in an order that saves layered decoding about one iteration in twelve.

        The core comes last. Rows with fewer punctured and fewer other variables, which have
        something to tell sooner, come first.
        """

        def cost(row: np.ndarray) -> tuple[int, int]:
            return int((row[:, 0] < self.sent[0].start).sum()), len(row)

        return sorted(self.rows[CORE_ROWS:], key=cost) + sorted(self.rows[:CORE_ROWS], key=cost)

    def first_parity_checks(self) -> np.ndarray:
        """The sum of the core rows, ``[degree, Z]``, which has one parity column left: the last."""
        edges = np.concatenate(self.rows[:CORE_ROWS])
        edges, counts = np.unique(edges, axis=0, return_counts=True)
        return edges[counts % 2 == 1]


def _base_graph(k: int, n: int) -> int:
    """Section 7.2.2. Bits are never repeated, so the rate cannot fall below the graph's own."""
    require_range("k", k, SHORTEST_MESSAGE, _MESSAGE_COLUMNS[1] * _LARGEST_LIFTING)
    rate = k / n
    takes_second = k <= 292 or (k <= 3824 and rate <= 0.67) or rate <= 0.25
    base = 2 if takes_second else 1
    fits = k <= _MESSAGE_COLUMNS[base] * _LARGEST_LIFTING
    require(
        fits and _LOWEST_RATE[base] <= rate <= 0.95,
        f"n={n} gives the rate {rate:.3g}, which the LDPC code does not have at k={k}: "
        f"use n from {-(-20 * k // 19)} to {k * (5 if k <= 3824 else 3)}",
    )
    return base


def _lifting(k: int, base: int) -> tuple[int, int]:
    """The smallest lifting size that holds the message, and its set; section 5.2.2."""
    columns = _used_columns(k, base)
    sizes = [(first << power, index) for index, first in enumerate(_SETS) for power in range(8)]
    return min(entry for entry in sizes if entry[0] * columns >= k)


def _used_columns(k: int, base: int) -> int:
    """K_b of section 5.2.2."""
    if base == 1:
        return 22
    return next(columns for above, columns in ((640, 10), (560, 9), (192, 8), (0, 6)) if k > above)


@functools.cache
def _entries() -> np.ndarray:
    text = (resources.files(__package__) / "base_graphs.txt").read_text()
    return np.loadtxt(text.splitlines(), dtype=np.int64)
