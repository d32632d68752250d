"""A code whose work Sionna does, on the link's device and at its precision."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from torchlink._core.bits import hard_bits
from torchlink._core.checks import require, require_choice, warn
from torchlink._core.optional import SIONNA_LOCK, sionna_module
from torchlink._core.tensors import full_precision, lookup, take
from torchlink._core.tracing import row_by_row, uncompiled
from torchlink.coding.base import Code, Refined, word_rows
from torchlink.coding.sionna import families
from torchlink.coding.sionna.families import Block, Blocks, Family

TRELLIS = ("rate", "constraint_length", "polynomials", "terminate")
FAMILIES: dict[str, tuple[Callable[..., Family], tuple[str, ...]]] = {
    "polar": (families.Polar5G, ("list_size", "channel_type")),
    "convolutional": (families.Convolutional, TRELLIS),
    "turbo": (families.Turbo, (*TRELLIS, "iterations")),
    "alist": (families.Alist, ("path", "iterations")),
}
LARGEST_LLR = 100.0  # path metrics must stay below what Sionna takes for infinite
LARGEST_BP_LLR = 20.0  # where Sionna's belief propagation clips


class SionnaCode(Code):
    """An encoder and a decoder of Sionna. It needs the ``sionna`` extra.

    - ``polar``: the code of TS 38.212 with its CRC and rate matching, under CRC-aided list
      decoding. Sionna leaves out the three parity-check bits of uplink words with k up to 19.
    - ``convolutional``: a feed-forward code under Viterbi decoding.
    - ``turbo``: by default that of LTE, under log-MAP decoding.
    - ``alist``: any parity-check matrix, under sum-product decoding with a flooding schedule. It
      has soft output for turbo passes.

    All but ``polar`` have a differentiable `Code.message_llr`; on a trellis it is max-log-MAP's. An
    option that is left None takes its family's default.

    Args:
        family: one of those four.
        k: information bits in a word, without CRC or tail. By default, a polar code has rate 1/2,
            and the others take as many as fit into n.
        n: coded bits in a word; by default what follows from k, or else 128. Where a convolutional
            or a turbo code leaves one or two of them over, they repeat the word's first bits.
        list_size: of the polar decoder, a power of two; by default 8.
        channel_type: the polar code of the ``uplink``, the default, or of the ``downlink``.
        rate: ``1/2`` or ``1/3``, without the tail; by default 1/2, and 1/3 for a turbo code.
        constraint_length: by default 7, and 4 for a turbo code.
        polynomials: in octal digits, such as ``[133, 171]``, in place of Sionna's for that length.
            The first of a turbo code's two is the feedback.
        terminate: end each word in the zero state, as by default.
        iterations: by default 8 for a turbo code, and 20 for ``alist``.
        path: the alist file. Its checks may depend on each other; k follows from their rank.
    """

    checked_bits: Tensor
    check_of: Tensor
    message_places: Tensor

    def __init__(
        self,
        family: Literal["polar", "convolutional", "turbo", "alist"] = "polar",
        k: int | None = None,
        n: int | None = None,
        *,
        list_size: int | None = None,
        channel_type: Literal["uplink", "downlink"] | None = None,
        rate: float | str | None = None,
        constraint_length: int | None = None,
        polynomials: Sequence[int] | None = None,
        terminate: bool | None = None,
        iterations: int | None = None,
        path: str | Path | None = None,
    ) -> None:
        sionna_module()
        options = {
            "list_size": list_size,
            "channel_type": channel_type,
            "rate": rate,
            "constraint_length": constraint_length,
            "polynomials": polynomials,
            "terminate": terminate,
            "iterations": iterations,
            "path": path,
        }
        code = _family_of(family, k, n, options)
        super().__init__(code.k, code.n)
        self._name = family
        self._family = code
        self._built = _BlocksByPlace(code)
        self.footprint = code.footprint
        if isinstance(code, families.Alist):
            self.soft_output = True
            self.store_index("message_places", torch.from_numpy(code.message_places))
            checks, bits = code.checks.nonzero()
            self.store_index("check_of", torch.from_numpy(checks))
            self.store_index("checked_bits", torch.from_numpy(bits))
        self._blocks()  # What Sionna refuses is refused now.

    def forward(self, bits: Tensor) -> Tensor:
        length = self._family.length
        rows = word_rows(bits, self.k, "bits").to(self.anchor.dtype)
        words = _without_gradient(self._blocks().encoder, rows, length)
        words = torch.cat([words, words[:, : self.n - length]], -1)
        return words.view(*bits.shape[:-1], self.n)

    def decode(self, llr: Tensor) -> Tensor:
        # A link flags a NaN itself, and Sionna would use it as an index.
        rows = self._for_decoder(llr.detach().nan_to_num())
        bits = _without_gradient(self._blocks().decoder, rows, self.k)
        return bits.reshape(*llr.shape[:-1], self.k)

    def message_llr(self, llr: Tensor) -> Tensor:
        decoder = self._blocks().soft_decoder
        if decoder is None:
            return super().message_llr(llr)
        return _run(decoder, self._for_decoder(llr), self.k).reshape(*llr.shape[:-1], self.k)

    def refine(self, llr: Tensor) -> Refined:
        decoder = self._blocks().word_decoder
        checks = self._family.checks
        if decoder is None or checks is None:
            return super().refine(llr)
        rows = self._for_decoder(llr.detach()).clamp(-LARGEST_BP_LLR, LARGEST_BP_LLR)
        posterior = _without_gradient(decoder, rows, self.n)
        words = hard_bits(posterior)
        sums = words.new_zeros(len(checks), len(words))
        sums = sums.index_add(0, self.check_of, lookup(words.T, self.checked_bits))
        batch = llr.shape[:-1]
        return Refined(
            (posterior - rows).reshape(llr.shape),
            take(words, self.message_places).reshape(*batch, self.k),
            (sums % 2 == 0).all(0).reshape(batch),
        )

    def extra_repr(self) -> str:
        return f"family={self._name}, {super().extra_repr()}"

    @uncompiled
    def _blocks(self) -> Blocks:
        return self._built.at(self.anchor)

    def _for_decoder(self, llr: Tensor) -> Tensor:
        """A row for each word, with the LLRs of repeated bits added up."""
        length = self._family.length
        rows = word_rows(llr, self.n, "LLRs").to(self.anchor.dtype)
        repeated = torch.nn.functional.pad(rows[:, length:], (0, 2 * length - self.n))
        return (rows[:, :length] + repeated).clamp(-LARGEST_LLR, LARGEST_LLR)


class _BlocksByPlace:
    """Sionna's blocks cannot move, so each device and each precision gets its own."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self._blocks: dict[tuple[str, str], Blocks] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._family,)  # A copy builds its blocks anew.

    def at(self, like: Tensor) -> Blocks:
        device = str(like.device) if like.is_cuda else "cpu"
        precision = "double" if like.dtype == torch.float64 else "single"
        with SIONNA_LOCK:
            if (device, precision) not in self._blocks:
                self._blocks[device, precision] = self._build(device, precision)
            return self._blocks[device, precision]

    def _build(self, device: str, precision: str) -> Blocks:
        """A block makes its tables in its first call, which must not be that of a thread."""
        with torch.inference_mode(False), torch.no_grad():
            encoder, *decoders = blocks = self._family.blocks(device=device, precision=precision)
            word = encoder(torch.zeros(1, self._family.k, device=device))
            for decoder in filter(None, decoders):
                decoder(word)
        return blocks


def _family_of(name: str, k: int | None, n: int | None, options: dict[str, Any]) -> Family:
    require_choice("family", name, FAMILIES)
    kind, known = FAMILIES[name]
    given = {key: value for key, value in options.items() if value is not None}
    require(
        "path" not in given or "path" in known,
        f"path is set, and family={name} reads no file: set code.family=alist",
    )
    for key in given.keys() - set(known):
        warn(f"code.{key} has no effect with family={name}, which takes {', '.join(known)}")
    return kind(k, n, **{key: given[key] for key in known if key in given})


@uncompiled
@full_precision
def _run(block: Block, rows: Tensor, width: int) -> Tensor:
    if rows.is_meta or not len(rows):  # Sionna takes neither.
        return rows.new_empty(len(rows), width)
    return block(rows)


@uncompiled
def _without_gradient(block: Block, rows: Tensor, width: int) -> Tensor:
    [result] = row_by_row(lambda plain: (_run(block, plain, width),), rows)
    return result
