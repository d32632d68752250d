"""The code as its users see it: bits and LLRs of any batch shape."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice
from torchlink._core.early_stopping import iterate
from torchlink._core.memory import slice_values
from torchlink._core.tracing import row_by_row, uncompiled
from torchlink.coding.base import Code, Refined, word_rows
from torchlink.coding.ldpc.checks import Checks
from torchlink.coding.ldpc.decoding import Decoding
from torchlink.coding.ldpc.encoder import Encoder
from torchlink.coding.ldpc.flooding import Flooding
from torchlink.coding.ldpc.graph import TannerGraph
from torchlink.coding.ldpc.layered import Layered
from torchlink.coding.ldpc.puncturing import puncturing_problem

SCHEDULES: dict[str, type[Decoding]] = {
    "flooding": Flooding,
    "layered": Layered,
}
LARGEST_LLR = 20.0
CPU_MESSAGES = 2**21  # of the words that are decoded at once, so that they stay in the cache


class LDPC(Code):
    """The LDPC code of 5G NR (TS 38.212) with rate matching, decoded by exact sum-product.

    The bits are those of redundancy version 0. LLRs are clipped to ±20, and a word is finished
    once all its checks hold. No gradient passes the decoder.

    The standard punctures the first message bits. Near the highest rate, a code with k up to 292
    may need over 20 iterations to recover them, or never do so. A run then warns, and names
    values that work.

    Args:
        k: information bits, 12 to 8448.
        n: coded bits. The rate k/n runs from 1/5 to 0.95, and from 1/3 if k is above 3824.
        iterations: the most that a word gets.
        schedule: ``flooding`` updates all checks at once, and decides as Sionna does. ``layered``
            updates them row by row: half the iterations give the same error rate, and each is
            several times faster.
        bit_interleaver: use the bit interleaver of TS 38.212, 5.4.2.2, as 5G does. It depends on
            the modulation, so a link applies it, as in `Link.encode`; the code's own words stay in
            order. None is like False, but a run from 16QAM up then says what that costs.

    >>> code, bits = LDPC(16, 32, schedule="layered"), torch.arange(16.0) % 2
    >>> llr = 8 * code(bits) - 4
    >>> llr[5] *= -1
    >>> torch.equal(code.decode(llr), bits)
    True
    """

    soft_output = True
    _fixed = (*Code._fixed, "bit_interleaver")

    def __init__(
        self,
        k: int,
        n: int,
        iterations: int = 20,
        *,
        schedule: Literal["flooding", "layered"] = "flooding",
        bit_interleaver: bool | None = None,
    ) -> None:
        super().__init__(k, n)
        require(iterations >= 0, f"iterations={iterations} is negative: use 20, for example")
        require_choice("schedule", schedule, SCHEDULES)
        require(
            bit_interleaver is None or isinstance(bit_interleaver, bool),
            f"bit_interleaver={bit_interleaver}: use true or false; the link knows the modulation",
        )
        self.bit_interleaver = bit_interleaver
        self.iterations = iterations
        self.schedule = schedule
        self.graph = TannerGraph(k, n)
        self.encoder = Encoder(self.graph)
        self.checks = Checks(self.graph.layers(), self.graph.size)
        self.footprint = math.ceil(len(self.checks.variables) / n)

    @uncompiled
    def forward(self, bits: Tensor) -> Tensor:
        messages = word_rows(bits, self.k, "bits")
        [variables] = row_by_row(lambda words: (self.encoder(words),), messages)
        return self._sent(variables, self.anchor.dtype).view(*bits.shape[:-1], self.n)

    def decode(self, llr: Tensor) -> Tensor:
        beliefs, _ = self._beliefs(self._clipped(llr), self.k)
        return (beliefs >= 1).to(beliefs.dtype).view(*llr.shape[:-1], self.k)

    def refine(self, llr: Tensor) -> Refined:
        """The extrinsic LLRs are those of the iteration at which the word finished, within ±20."""
        batch = llr.shape[:-1]
        clipped = self._clipped(llr)
        beliefs, done = self._beliefs(clipped, self.graph.size)
        extrinsic = self._sent(beliefs, beliefs.dtype).log_().sub_(clipped)
        return Refined(
            extrinsic.clamp(-LARGEST_LLR, LARGEST_LLR).view(*batch, self.n),
            (beliefs[:, : self.k] >= 1).to(beliefs.dtype).reshape(*batch, self.k),
            done.view(batch),
        )

    def failure_cause(self) -> str:
        problem = puncturing_problem(self.k, self.n, self.iterations, self.schedule == "layered")
        return problem or super().failure_cause()

    def _clipped(self, llr: Tensor) -> Tensor:
        dtype = torch.promote_types(llr.dtype, torch.float32)
        return word_rows(llr.detach(), self.n, "LLRs").to(dtype).clamp(-LARGEST_LLR, LARGEST_LLR)

    def _sent(self, variables: Tensor, dtype: torch.dtype) -> Tensor:
        """``[words, size]`` to ``[words, n]``."""
        parts = [variables[:, span].contiguous() for span in self.graph.sent]
        return torch.cat(parts, 1).to(dtype)

    @uncompiled
    def _beliefs(self, llr: Tensor, wanted: int) -> tuple[Tensor, ...]:
        """P(1)/P(0) of the first variables, ``[words, wanted]``, and whether all checks hold."""
        return row_by_row(lambda words: self._decode_words(words, wanted), llr)

    def _decode_words(self, llr: Tensor, wanted: int) -> tuple[Tensor, Tensor]:
        if not len(llr):
            return llr.new_empty(0, wanted), llr.new_empty(0, dtype=torch.bool)
        edges = len(self.checks.variables)
        pieces = math.ceil(len(llr) * edges / slice_values(llr, CPU_MESSAGES))
        with torch.inference_mode():  # lightens each small step; joining gives ordinary tensors
            results = [self._decode_piece(piece, wanted) for piece in llr.chunk(pieces)]
        beliefs, done = (torch.cat(parts) for parts in zip(*results, strict=True))
        return beliefs, done

    def _decode_piece(self, llr: Tensor, wanted: int) -> Sequence[Tensor]:
        state = SCHEDULES[self.schedule](self.checks, self._channel(llr), self.iterations, wanted)
        return iterate(state, self.iterations, like=llr)

    def _channel(self, llr: Tensor) -> Tensor:
        """LLRs ``[words, n]`` to those of all variables, ``[size, words]``."""
        channel = llr.new_zeros(self.graph.size, len(llr))
        channel[self.graph.fillers].fill_(-LARGEST_LLR)
        lengths = [span.stop - span.start for span in self.graph.sent]
        for span, part in zip(self.graph.sent, llr.split_with_sizes(lengths, 1), strict=True):
            channel[span].copy_(part.T)
        return channel

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, iterations={self.iterations}, schedule={self.schedule}"
