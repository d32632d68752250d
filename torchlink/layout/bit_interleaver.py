"""The bit interleaver of TS 38.212, 5.4.2.2, which depends on both the code and the mapper."""

import numpy as np

from torchlink.mapping import Mapper


def interleaved_places(places: np.ndarray, n: int, bits_per_symbol: int) -> np.ndarray:
    """Where each coded bit goes, given the ``places`` that the codewords fill in turn.

    A word is written into ``bits_per_symbol`` rows, and each column becomes a symbol. The message
    bits come first in a word, so they get the most reliable bits of the symbols.
    """
    return places.reshape(-1, n // bits_per_symbol, bits_per_symbol).swapaxes(1, 2).flatten()


def interleaver_obstacle(mapper: Mapper, n: int, codes_index_bits: bool) -> str | None:
    """Why a codeword of ``n`` bits does not fill whole symbols, and the fix; None if it does."""
    width = mapper.bits_per_symbol
    if codes_index_bits:
        return "index bits belong to no symbol: use code_index_bits=false"
    if (mapper.bits_per_group - mapper.index_bits) % width:
        return f"the coded bits of {type(mapper).__name__} form no whole symbols: use mapper=qam"
    if n % width:
        return f"code.n={n} is no multiple of a symbol's {width} bits: change code.n"
    return None
