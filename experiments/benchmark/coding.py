"""Races of the LDPC code."""

import functools
from collections.abc import Callable, Iterator

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from timing import Contender, Race

from torchlink.coding import LDPC

K, N = 1024, 2048
LAYERED_ITERATIONS = 10  # for the block error rate of 20 iterations of flooding
WORDS = 512  # on which the block error rates are compared

Decoder = Callable[[torch.Tensor], torch.Tensor]


def ldpc(device: str) -> Iterator[Race]:
    encoder = LDPC5GEncoder(K, N, check_input=False, device=device)
    theirs = LDPC5GDecoder(encoder, num_iter=20, device=device)
    flooding = LDPC(K, N).to(device)
    layered = LDPC(K, N, LAYERED_ITERATIONS, schedule="layered").to(device)
    bits = torch.randint(2, (WORDS, K), device=device).float()
    words = flooding(bits)
    if not torch.equal(words, encoder(bits)):
        raise AssertionError("the codewords differ")
    yield Race(
        f"LDPC ({K}, {N}) encoding",
        "codewords",
        "Sionna LDPC5GEncoder",
        (on_rows(flooding, bits), [128, 512]),
        (on_rows(encoder, bits), [32, 128, 512]),
        "equal codewords",
    )
    for ebn0_db in (1.25, 4):
        variance = N / (2 * K) * 10 ** (-ebn0_db / 10)
        llr = 2 * (2 * words - 1 + variance**0.5 * torch.randn_like(words)) / variance
        their_failures = failures(theirs, llr, bits)
        for code in (layered, flooding):
            yield Race(
                f"LDPC ({K}, {N}) decoding, {code.schedule}, Eb/N0 {ebn0_db} dB",
                "codewords",
                "Sionna LDPC5GDecoder",
                (on_rows(code.decode, llr), [128, 256, 512]),
                (on_rows(theirs, llr), [8, 16, 32, 64]),
                no_worse(failures(code.decode, llr, bits), their_failures),
            )


def on_rows(function: Decoder, rows: torch.Tensor) -> Contender:
    return lambda batch: functools.partial(function, rows[:batch])


def failures(decode: Decoder, llr: torch.Tensor, bits: torch.Tensor) -> torch.Tensor:
    return (torch.cat([decode(part) for part in llr.split(32)]) != bits).any(-1)


def no_worse(ours: torch.Tensor, theirs: torch.Tensor) -> str:
    """A sign test on the words that only one of the two decoders fails."""
    only_ours, only_theirs = int((ours & ~theirs).sum()), int((theirs & ~ours).sum())
    counts = f"{int(ours.sum())} / {int(theirs.sum())} of {len(ours)} words fail"
    if only_ours - only_theirs > 2 * (only_ours + only_theirs) ** 0.5:
        raise AssertionError(f"the block error rate is worse: {counts}")
    return counts
