"""Whether belief propagation can recover the message bits that TS 38.212 never sends.

Without noise the channel only erases, and a check resolves an erased bit once all its other bits
are known. Near the highest rate, base graph 2 sends so few parity bits that the punctured bits are
resolved one after another, or form a stopping set and are never resolved.
"""

import numpy as np

from torchlink.coding.ldpc.graph import SHORTEST_MESSAGE, TannerGraph


def iterations_needed(graph: TannerGraph, layered: bool) -> int | None:
    """The iterations after which all message bits are known; None if some never are."""
    known = np.zeros(graph.size, dtype=bool)
    known[np.r_[graph.sent]] = True
    known[graph.fillers] = True
    layers = graph.layers()
    iterations = 0
    while not known[: graph.fillers.start].all():
        before = known.copy()
        for layer in layers:
            erased = ~(known if layered else before)[layer]
            known[layer[erased & (erased.sum(0) == 1)]] = True
        if (known == before).all():
            return None
        iterations += 1
    return iterations


def puncturing_problem(k: int, n: int, iterations: int, layered: bool) -> str | None:
    """Why the punctured bits stay unknown, with values that work; None if they are recovered."""
    graph = TannerGraph(k, n)
    needed = iterations_needed(graph, layered)
    if needed is not None and needed <= iterations:
        return None
    punctured = f"TS 38.212 does not send the first {graph.sent[0].start} message bits"
    if needed is not None:
        return (
            f"{punctured}, and at code.k={k} and code.n={n} the decoder needs more than "
            f"code.iterations={iterations} to recover them. Use code.iterations={needed} at least, "
            "and more against noise"
        )
    return (
        f"{punctured}, and code.k={k} with code.n={n} leaves too few parity checks to recover "
        f"them in any number of iterations. Use {_lower_rate(k, n, iterations, layered)}"
    )


def _lower_rate(k: int, n: int, iterations: int, layered: bool) -> str:
    """The keys of the nearest code that works. It keeps n if it can, since n must fit the frame."""
    needed = None
    while needed is None:
        if k > SHORTEST_MESSAGE:
            k -= 1
        else:
            n += 1
        needed = iterations_needed(TannerGraph(k, n), layered)
    return f"code.k={k} code.n={n} code.iterations={max(needed, iterations)}, or a lower rate"
