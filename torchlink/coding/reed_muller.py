"""Reed-Muller codewords, the source of activation patterns that lie far apart."""

import itertools

import numpy as np

from torchlink._core.checks import require, require_range


def reed_muller_words(r: int, m: int, weight: int) -> np.ndarray:
    """All words of RM(r, m) with ``weight`` ones, as booleans ``[words, 2**m]``.

    They are in combinadic order: ascending as numbers in which position i counts 2ⁱ.

    Args:
        r: the order of the code, 0 to m.
        m: log₂ of its length, 1 to 6.
        weight: the ones in each word.

    >>> reed_muller_words(2, 4, weight=4).shape
    (140, 16)
    """
    require_range("m", m, 1, 6)
    require_range("r", r, 0, m)
    monomials = [
        sum(1 << bit for bit in factors)
        for degree in range(r + 1)
        for factors in itertools.combinations(range(m), degree)
    ]
    require(len(monomials) <= 22, f"RM({r},{m}) has more than 2^22 words, too many to list")
    words = np.zeros(1, dtype=np.uint64)
    for monomial in monomials:
        row = sum(1 << point for point in range(2**m) if point & monomial == monomial)
        words = np.concatenate([words, words ^ np.uint64(row)])
    octets = np.sort(words).astype("<u8").view(np.uint8).reshape(-1, 8)
    bits = np.unpackbits(octets, axis=1, bitorder="little")[:, : 2**m]
    return bits[bits.sum(1) == weight].astype(bool)
