"""The families of codes that Sionna has: their lengths, and how their blocks are built."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlink._core.bits import hard_bits
from torchlink._core.checks import require, require_choice, require_power_of_two, require_range
from torchlink._core.optional import sionna_module
from torchlink.coding.generator import systematic_generator
from torchlink.io.parity_checks import read_alist

Block = Callable[[Tensor], Tensor]

DEFAULT_LENGTH = 128
MAX_CONVOLUTIONAL = 16384  # information bits
MAX_TURBO = 6144
# Sionna's default, "map", multiplies probabilities, which overflow at a high SNR.
EXACT_BCJR = "log"
# Both exact forms have a gradient of NaN, from the states that a word cannot yet have reached.
DIFFERENTIABLE_BCJR = "maxlog"


class Blocks(NamedTuple):
    """Sionna's blocks for one device and precision. Each takes a row for each word.

    Attributes:
        decoder: to the message's bits.
        soft_decoder: to the message's LLRs, with a gradient.
        word_decoder: to the a-posteriori LLRs of the whole codeword.
    """

    encoder: Block
    decoder: Block
    soft_decoder: Block | None = None
    word_decoder: Block | None = None


class Family(ABC):
    """One code. The constructor takes k and n, either of which may be None, and its options.

    Attributes:
        length: the bits that the encoder gives. It may fall short of n by up to two.
        footprint: as in `Code`.
        checks: the parity-check matrix, if there is a ``word_decoder``.
    """

    k: int
    n: int
    length: int
    footprint: int
    checks: np.ndarray | None = None

    @abstractmethod
    def blocks(self, **place: str) -> Blocks:
        """``place`` holds Sionna's ``device`` and ``precision``."""


class Polar5G(Family):
    def __init__(
        self, k: int | None, n: int | None, list_size: int = 8, channel_type: str = "uplink"
    ) -> None:
        require_range("list_size", list_size, 1, 256)
        require_power_of_two("list_size", list_size, "Sionna's list doubles at each bit")
        require_choice("channel_type", channel_type, ("uplink", "downlink"))
        if n is None:
            n = DEFAULT_LENGTH if k is None else 2 * k
        if k is None:
            k = n // 2
        is_uplink = channel_type == "uplink"
        require_range("n", n, *((18, 1088) if is_uplink else (25, 576)))
        require_range("k", k, *((12, 1013) if is_uplink else (1, 140)))
        crc = 24
        if is_uplink:
            crc = 6 if k < 20 else 11
        require(k + crc <= n, f"k={k} and a CRC of {crc} bits exceed n={n}: use a smaller k")
        self.k = k
        self.n = self.length = n
        self.list_size = list_size
        self.channel_type = channel_type
        self.footprint = 8 * list_size

    def blocks(self, **place: str) -> Blocks:
        polar = sionna_module("fec.polar")
        # Sionna's check of the bits would make the host wait for a GPU.
        encoder = polar.Polar5GEncoder(
            self.k, self.n, self.channel_type, check_input=False, **place
        )
        require(
            self.n <= 2 * encoder.n_polar,
            f"n={self.n} repeats the mother code of {encoder.n_polar} bits more often than Sionna "
            f"decodes: use n up to {2 * encoder.n_polar}, or a larger k",
        )
        return Blocks(encoder, polar.Polar5GDecoder(encoder, "SCL", self.list_size, **place))


class _OnTrellis(Family):
    """A code whose words have ``outputs`` bits for each message bit, and for each of a tail."""

    def _set_lengths(
        self, k: int | None, n: int | None, outputs: int, tail: int, longest: int
    ) -> None:
        if k is None:
            n = DEFAULT_LENGTH if n is None else n
            require_range("n", n, outputs * (1 + tail), outputs * (longest + tail))
            k = n // outputs - tail
        require_range("k", k, 1, longest)
        self.k = k
        self.length = outputs * (k + tail)
        self.n = self.length if n is None else n
        require(
            0 <= self.n - self.length < outputs,
            f"k={k} gives words of {self.length} bits at rate 1/{outputs}, with the tail, and not "
            f"n={n}: leave one of code.k and code.n null",
        )


class Convolutional(_OnTrellis):
    def __init__(
        self,
        k: int | None,
        n: int | None,
        rate: str | float | None = None,
        constraint_length: int | None = None,
        polynomials: Sequence[int] | None = None,
        terminate: bool = True,
    ) -> None:
        self.options: dict[str, Any] = {"terminate": terminate}
        if polynomials is None:
            outputs = _outputs_at("1/2" if rate is None else rate)
            constraint_length = 7 if constraint_length is None else constraint_length
            require_range("constraint_length", constraint_length, 3, 8)
            self.options |= {"rate": 1 / outputs, "constraint_length": constraint_length}
        else:
            require(rate is None, f"rate={rate} follows from the polynomials: leave it null")
            taps = _taps_of(polynomials, constraint_length, most=4)
            outputs = len(taps)
            constraint_length = len(taps[0])
            self.options["gen_poly"] = taps
        tail = constraint_length - 1 if terminate else 0
        self._set_lengths(k, n, outputs, tail, MAX_CONVOLUTIONAL)
        self.footprint = 2**constraint_length

    def blocks(self, **place: str) -> Blocks:
        conv = sionna_module("fec.conv")
        encoder = conv.ConvEncoder(**self.options, **place)
        return Blocks(
            encoder,
            conv.ViterbiDecoder(encoder=encoder, **place),
            conv.BCJRDecoder(encoder, hard_out=False, algorithm=DIFFERENTIABLE_BCJR, **place),
        )


class Turbo(_OnTrellis):
    def __init__(
        self,
        k: int | None,
        n: int | None,
        rate: str | float = "1/3",
        constraint_length: int | None = None,
        polynomials: Sequence[int] | None = None,
        terminate: bool = True,
        iterations: int = 8,
    ) -> None:
        require_range("iterations", iterations, 1, 1000)
        outputs = _outputs_at(rate)
        self.iterations = iterations
        self.options: dict[str, Any] = {"rate": 1 / outputs, "terminate": terminate}
        if polynomials is None:
            constraint_length = 4 if constraint_length is None else constraint_length
            require_range("constraint_length", constraint_length, 3, 6)
            self.options["constraint_length"] = constraint_length
        else:
            taps = _taps_of(polynomials, constraint_length, most=2)
            require(
                taps[0][0] == "1",
                f"polynomials={list(polynomials)}: the first is the feedback, and must be the "
                "longest",
            )
            constraint_length = len(taps[0])
            self.options["gen_poly"] = taps
        # The tails of both encoders are sent in threes, like the rest.
        tail = math.ceil(4 * (constraint_length - 1) / 3) if terminate else 0
        self._set_lengths(k, n, outputs, tail, MAX_TURBO)
        self.footprint = 2**constraint_length

    def blocks(self, **place: str) -> Blocks:
        turbo = sionna_module("fec.turbo")
        encoder = turbo.TurboEncoder(**self.options, **place)
        decoder = functools.partial(turbo.TurboDecoder, encoder, num_iter=self.iterations, **place)
        return Blocks(
            encoder,
            decoder(algorithm=EXACT_BCJR),
            decoder(algorithm=DIFFERENTIABLE_BCJR, hard_out=False),
        )


class Alist(Family):
    checks: np.ndarray

    def __init__(
        self, k: int | None, n: int | None, path: str | Path | None = None, iterations: int = 20
    ) -> None:
        if path is None:
            raise ValueError("family=alist needs its parity-check matrix: set code.path")
        require_range("iterations", iterations, 1, 10_000)
        self.iterations = iterations
        self.checks = read_alist(path)
        self.generator, self.message_places = systematic_generator(self.checks)
        self.k, self.n = self.generator.shape
        self.length = self.n
        require(self.k > 0, f"{path}: its {self.n} independent checks leave no information bit")
        for name, given, own in (("k", k, self.k), ("n", n, self.n)):
            require(
                given in (None, own),
                f"{name}={given}, but the code in {path} has {name}={own}: set code.{name}=null",
            )
        self.footprint = math.ceil(4 * self.checks.sum() / self.n)

    def blocks(self, **place: str) -> Blocks:
        from scipy import sparse

        encoder = sionna_module("fec.linear").LinearEncoder(self.generator, **place)
        decoder = sionna_module("fec.ldpc").LDPCBPDecoder(
            sparse.csr_matrix(self.checks, dtype=int),
            hard_out=False,
            num_iter=self.iterations,
            **place,
        )
        places = torch.from_numpy(self.message_places).to(place["device"])

        def soft_decoder(llr: Tensor) -> Tensor:
            return decoder(llr)[:, places]

        return Blocks(encoder, lambda llr: hard_bits(soft_decoder(llr)), soft_decoder, decoder)


def _outputs_at(rate: str | float) -> int:
    """The coded bits for each message bit."""
    try:
        value = float(Fraction(rate))
    except (ValueError, ZeroDivisionError):
        value = math.nan
    for outputs in (2, 3):
        if abs(value - 1 / outputs) < 5e-3:
            return outputs
    raise ValueError(f"rate={rate}: Sionna has the rates 1/2 and 1/3")


def _taps_of(
    polynomials: Sequence[int], constraint_length: int | None, most: int
) -> tuple[str, ...]:
    """Octal digits as binary strings of one length, whose first bit takes the newest input."""
    digits = [str(each) for each in polynomials]
    count = "two" if most == 2 else f"2 to {most}"
    require(
        2 <= len(digits) <= most and all(set(each) <= set("01234567") for each in digits),
        f"polynomials={list(polynomials)}: give {count} numbers in octal digits, such as [13,15]",
    )
    values = [int(each, 8) for each in digits]
    length = max(values).bit_length()
    require(
        min(values) > 0 and 2 <= length <= 10,
        f"polynomials={list(polynomials)}: each needs a tap, and the longest 2 to 10 bits; they "
        "are read as octal",
    )
    require(
        constraint_length in (None, length),
        f"constraint_length={constraint_length}, but the octal polynomials have {length} bits: "
        "leave it null",
    )
    return tuple(f"{value:0{length}b}" for value in values)
