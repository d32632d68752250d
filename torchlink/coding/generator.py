"""From the parity checks of a binary code to its generator matrix."""

import numpy as np


def systematic_generator(checks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The generator ``[k, n]`` of 0 and 1, and the k places at which a word repeats its message.

    Checks may depend on each other. The parity bits lie as far back as they can, so a code that is
    written as message and parity keeps that order.

    >>> systematic_generator(np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]], bool))
    (array([[1, 1, 1]], dtype=uint8), array([0]))
    """
    n = checks.shape[1]
    rows = np.packbits(checks, axis=1)
    is_free = np.ones(len(rows), bool)
    check_of = {}  # the check that settles each parity bit
    for column in reversed(range(n)):
        holds_it = (rows[:, column // 8] & (128 >> column % 8)) > 0
        candidates = np.flatnonzero(holds_it & is_free)
        if len(candidates):
            pivot = check_of[column] = candidates[0]
            is_free[pivot] = holds_it[pivot] = False
            rows[holds_it] ^= rows[pivot]
    message_places = np.setdiff1d(np.arange(n), list(check_of)).astype(int)
    reduced = np.unpackbits(rows[list(check_of.values())], axis=1, count=n)
    generator = np.zeros((len(message_places), n), np.uint8)
    generator[np.arange(len(message_places)), message_places] = 1
    generator[:, list(check_of)] = reduced[:, message_places].T
    return generator, message_places
