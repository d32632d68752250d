"""Labels for points that have no Gray code."""

import numpy as np

from torchlink._core.seeds import fixed_rng

WORK = 2**11  # the random starts of a search, times the points
MAX_STARTS = 64
NEAREST_EXPONENT = 4.0  # Nearest neighbours are confused in proportion to exp(−4).
DIGITS = 9  # Ties must not be broken by rounding errors, which differ between machines.


def searched_labels(points: np.ndarray) -> np.ndarray:
    """The label of each point, such that points which are easily confused differ in few bits.

    This is binary switching: from each of some random starts, swap the best pair while that helps.
    """
    order = len(points)
    distances = abs(points[:, None] - points) ** 2
    np.fill_diagonal(distances, np.inf)
    confusion = np.exp(-NEAREST_EXPONENT * distances / distances.min(1).mean())
    bits = np.arange(order)[:, None] >> np.arange(order.bit_length() - 1) & 1
    rng = fixed_rng("labels")
    starts = min(MAX_STARTS, WORK // order)
    found = [_switched(rng.permutation(order), confusion, bits) for _ in range(starts)]
    return min(found, key=lambda each: each[0])[1]


def _switched(
    labels: np.ndarray, confusion: np.ndarray, bits: np.ndarray
) -> tuple[float, np.ndarray]:
    """The cost of the labels that no swap improves, and those labels."""
    while True:
        signs = 1.0 - 2 * bits[labels]
        hamming = (bits.shape[1] - signs @ signs.T) / 2
        # The cost of point i with the label of point j, less a term that no swap changes.
        costs = -(confusion @ signs) @ signs.T / 2
        moved = costs - costs.diagonal()[:, None]
        changes = (moved + moved.T + 2 * confusion * hamming).round(DIGITS)
        if changes.min() >= 0:
            return round(float((confusion * hamming).sum()), DIGITS), labels
        one, other = np.unravel_index(changes.argmin(), changes.shape)
        labels[[one, other]] = labels[[other, one]]
