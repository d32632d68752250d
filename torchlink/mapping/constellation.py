"""Constellations given by a table of points."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlink._core.bits import bit_llrs, hard_bits, marginalise, to_labels
from torchlink._core.checks import require, require_power_of_two, require_range
from torchlink._core.tensors import abs2, as_complex, as_real, full_precision, lookup
from torchlink._released.shortcuts import shortcut_for
from torchlink.mapping.base import Mapper, precision_of
from torchlink.mapping.bit_priors import extrinsic_llrs, with_prior


class Constellation(Mapper):
    r"""Any set of points; point ``i`` carries the bits of ``i``, MSB first.

    For an estimate z of variance v, the LLR of bit b sums over the points c in which it is 1 or 0:

    $$ L_b = \ln ∑_{c: b=1} e^{−|z − c|^2/v} − \ln ∑_{c: b=0} e^{−|z − c|^2/v} $$

    This sign makes LLRs logits; many textbooks use the opposite one.

    Args:
        points: complex ``[order]``, scaled here to unit mean power.
        max_log: approximate the LLRs by the nearest point of each bit value.
        trainable: make the points parameters. Their mean power stays 1.

    Method args:
        max_log: keep only the largest term of the sum.
    """

    table: Tensor

    def __init__(self, points: Tensor, *, max_log: bool = False, trainable: bool = False) -> None:
        super().__init__()
        require(points.ndim == 1, f"points has shape {list(points.shape)}: give a vector")
        self.order = len(points)
        self.bits_per_group = self.bits_per_symbol = bits_of(self.order)
        self.max_log = max_log
        self.footprint = self.order // 2
        self.store("table", as_real(points.to(torch.complex128)), trainable)

    @property
    def points(self) -> Tensor:
        """The points at unit mean power, complex ``[order]``."""
        return as_complex(self.table * (self.table.square().sum() / self.order).rsqrt())

    @property
    def per_axis(self) -> bool:
        """Whether the real and the imaginary part are demapped apart."""
        return False

    def forward(self, bits: Tensor) -> Tensor:
        return lookup(self.points, to_labels(self._group_bits(bits)))

    def llr(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        return self._llr(estimate, precision_of(variance, estimate), self.max_log)

    @shortcut_for("llr")
    def decide(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        return hard_bits(self._llr(estimate, precision_of(1.0, estimate), max_log=True))

    def posterior(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        return self._moments(self._logits(estimate, precision_of(variance, estimate)))

    def llr_given(self, estimate: Tensor, variance: Tensor | float, prior: Tensor) -> Tensor:
        llrs = extrinsic_llrs(*self._logits_and_prior(estimate, variance, prior), self.max_log)
        return torch.stack(llrs, -1).flatten(-2)

    def posterior_given(
        self, estimate: Tensor, variance: Tensor | float, prior: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self._moments(with_prior(*self._logits_and_prior(estimate, variance, prior)))

    def evidence(self, estimate: Tensor, variance: Tensor | float, max_log: bool) -> Tensor:
        """ln Σₛ p(estimate | s) / p(estimate | 0): how well some point explains each entry."""
        return marginalise(self._logits(estimate, precision_of(variance, estimate)), 0, max_log)

    def evidence_given(
        self, estimate: Tensor, variance: Tensor | float, prior: Tensor, max_log: bool
    ) -> Tensor:
        """`evidence` with each point weighed by its prior, over that of the likeliest."""
        logits = with_prior(*self._logits_and_prior(estimate, variance, prior))
        return marginalise(logits, 0, max_log)

    def _logits_and_prior(
        self, estimate: Tensor, variance: Tensor | float, prior: Tensor
    ) -> tuple[Tensor, Tensor]:
        """``[order, ..., symbols]`` and ``[bits_per_symbol, ..., symbols]``."""
        logits = self._logits(estimate, precision_of(variance, estimate))
        prior = self._group_prior(prior, estimate.expand(logits.shape[1:]))
        return logits, prior.movedim(-1, 0).contiguous()

    @full_precision
    def _moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        real, imag, power = torch.tensordot(self._features().T, logits.softmax(0), 1)
        return torch.complex(real, imag), (power - real.square() - imag.square()).clamp(min=0)

    def _features(self) -> Tensor:
        points = self.points
        return torch.stack([points.real, points.imag, abs2(points)], -1)

    @full_precision
    def _logits(self, estimate: Tensor, precision: Tensor) -> Tensor:
        """(|z|² − |z − s|²)/variance, with the points s on a new first axis."""
        weighted = estimate * (2 * precision)
        terms = torch.stack([weighted.real, weighted.imag, -precision.expand(weighted.shape)])
        return torch.tensordot(self._features(), terms, 1)

    def _llr(self, estimate: Tensor, precision: Tensor, max_log: bool) -> Tensor:
        return torch.stack(bit_llrs(self._logits(estimate, precision), max_log), -1).flatten(-2)

    def extra_repr(self) -> str:
        return f"order={self.order}"


class PSK(Constellation):
    """Gray-labelled phase-shift keying; label 0 is +1.

    Args:
        order: how many points, a power of two from 2 to 4096.

    The other arguments are those of `Constellation`.

    >>> PSK(2)(torch.tensor([0, 1])).real
    tensor([ 1., -1.])
    """

    def __init__(self, order: int = 8, *, max_log: bool = False, trainable: bool = False) -> None:
        steps = np.arange(2 ** bits_of(order))
        points = np.exp(2j * np.pi * np.argsort(steps ^ steps >> 1) / order).round(15)
        super().__init__(torch.from_numpy(points), max_log=max_log, trainable=trainable)
        self._is_real = order == 2 and not trainable

    @shortcut_for("points", "forward", "posterior", "posterior_given")  # type: ignore[prop-decorator]
    @property
    def separates(self) -> bool:  # type: ignore[override]
        return self._is_real

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state, prefix, *args)
        # Trained points may be loaded into a fixed mapper.
        self._is_real = self._is_real and not self.table[:, 1].any()


def bits_of(order: int) -> int:
    require_range("order", order, 2, 4096)
    require_power_of_two("order", order, "each point carries whole bits")
    return order.bit_length() - 1
