"""The detector interface."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchlink._core.bits import hard_bits
from torchlink._core.checks import require
from torchlink._core.tensors import MIN_VARIANCE, Layer, as_real, as_tensor
from torchlink._core.tracing import has_values
from torchlink._released.shortcuts import shortcut_for
from torchlink.layout import Layout
from torchlink.mapping import Mapper
from torchlink.receivers.operator import Operator


class Detector(Layer, ABC):
    """Finds the bits behind ``received = operator.apply(mapper(bits)) + noise``.

    A subclass writes `forward`, or derives from `Equaliser`.

    Method args:
        received: the DFT of each received block, complex ``[..., blocks, rx * size]``.
        operator: G, from the true or the estimated channel.
        noise_var: linear: a number, or ``[...]`` with one value for each frame.
        mapper: the prior of the symbols: the link's mapper, or a `SymbolPrior` around it.

    Attributes:
        iterates: whether it feeds its own estimates back, so it can diverge.
        is_linear: whether its estimate ignores the constellation. An amplifier's distortion is then
            left out of ``noise_var``, and ``mapper`` adds it to the estimate's variance.
        takes_antennas: if False, a link with several antennas at either end is refused.
        calibrated: if False, its LLRs can be overconfident, and a link with a code warns.
    """

    iterates = False
    is_linear = False
    takes_antennas = True
    calibrated = True

    @abstractmethod
    def forward(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        """The LLRs ``[..., blocks, bits]``.

        Pilots other than a comb leave the blocks unequal shares of data, so the mapper then gives
        one row for the whole frame, ``[..., 1, bits]``.
        """

    def decide(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        """The bits, shaped like the LLRs, or NaN in a frame whose soft values are not finite."""
        llr = self(received, operator, noise_var, mapper)
        return hard_bits(llr).add_(nan_flag(llr, 2))

    def turbo_pass(
        self,
        received: Tensor,
        operator: Operator,
        noise_var: Tensor | float,
        mapper: Mapper,
        state: Any,
        passes: int,
    ) -> tuple[Tensor, Any]:
        """One detection between two decodings. By default it is `forward` under the new prior.

        In the first pass, ``mapper.decoder_llr`` is None. In the others, ``mapper`` is a
        `SymbolPrior` that holds the decoder's LLRs.

        Args:
            state: what the last pass returned. It is None in the first pass, and whenever the
                channel has been estimated anew.
            passes: the most passes that follow the first.

        Returns:
            The extrinsic LLRs, and the next state: None, or anything of which ``state[frames]``
            selects the frames that go on.
        """
        return self(received, operator, noise_var, mapper), None

    def check(self, operator: Operator, mapper: Mapper) -> None:
        """Raise ``ValueError`` if the detector cannot work on such a link."""

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        """Working values for each received sample, from which batches are sized."""
        return 1

    def kept_values(self, layout: Layout) -> int:
        """Complex values that it keeps through its iterations, for each frame and user.

        They come on top of `footprint`, and only limit the frames that fit into memory.

        Args:
            layout: of the link.
        """
        return 0


class Equaliser(Detector):
    """A detector that ends with a noisy estimate of each symbol, for the mapper to demap.

    A subclass writes `equalise`.
    """

    @abstractmethod
    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        """An unbiased estimate of each symbol, and the variance of its error.

        Args:
            noise_var: linear and positive; a tensor that broadcasts as ``[..., 1, 1]``.

        Returns:
            Complex ``[..., blocks, symbols]``, and a variance as `Mapper.llr` takes it.
        """

    def estimate(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        """`equalise`, for a ``noise_var`` as the other methods take it; 0 becomes 1e-12."""
        noise_var = as_tensor(noise_var, received)
        noise_var = noise_var.masked_fill(noise_var <= 0, MIN_VARIANCE)
        return self.equalise(received, operator, per_frame(noise_var, received), mapper)

    def forward(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        return mapper.llr(*self.estimate(received, operator, noise_var, mapper))

    @shortcut_for("forward")
    def decide(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        return checked_decisions(*self.estimate(received, operator, noise_var, mapper), mapper)


class ScaleFreeEqualiser(Equaliser):
    """An equaliser that bounds the noise relative to the channel, so noise_var may be 0."""

    def estimate(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        return self.equalise(received, operator, per_frame(noise_var, received), mapper)


def require_unitary(operator: Operator, assumption: str) -> None:
    """Refuse a waveform that is not unitary. ``assumption`` names the detector, and says why."""
    require(
        operator.waveform.is_unitary,
        f"{assumption}, and {operator.single.title} is not unitary: use detector=lmmse or ep",
    )


def checked_decisions(estimate: Tensor, variance: Tensor, mapper: Mapper) -> Tensor:
    """`Mapper.decide`, with NaN in a frame whose soft values are not finite."""
    flag = nan_flag(as_real(estimate).flatten(-2), 2)
    if variance.is_complex():
        flag = flag + nan_flag(as_real(variance).flatten(-4), 2)
    else:
        flag = flag + nan_flag(variance, 2)
    return mapper.decide(estimate, variance).add_(flag)


def flagged(bits: Tensor, estimate: Tensor) -> Tensor:
    """The ``bits``, overwritten with NaN in each frame whose complex ``estimate`` is not finite."""
    parts = as_real(estimate)
    # On a CPU, looking costs less than a pass over the bits.
    if parts.is_cpu and has_values(parts) and math.isfinite(parts.sum().item()):
        return bits
    return bits.add_(nan_flag(parts.flatten(-2), 2))


def per_frame(noise_var: Tensor | float, like: Tensor) -> Tensor:
    """``noise_var`` as ``[..., 1, 1]``, large enough to divide by even its rounding error."""
    limits = torch.finfo(like.dtype)
    return as_tensor(noise_var, like).clamp(min=limits.tiny / limits.eps)[..., None, None]


def nan_flag(values: Tensor, ndim: int) -> Tensor:
    """0, or NaN where the last ``ndim`` axes hold a NaN or an Inf. It never stalls a GPU."""
    total = torch.sum(values.detach(), tuple(range(-ndim, 0)), keepdim=True)
    return total - total


alarm = nan_flag  # the released name
