"""Quadrature amplitude modulation."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlink._core.bits import above_zero, bit_llrs, marginalise, unnormalised_softmax
from torchlink._core.constants import constant
from torchlink._core.tensors import abs2, as_complex, as_real, full_precision
from torchlink._core.tracing import is_plain, require_compiler
from torchlink._released.shortcuts import shortcut_for
from torchlink.mapping.base import precision_of
from torchlink.mapping.bit_priors import extrinsic_llrs, with_prior
from torchlink.mapping.constellation import Constellation, bits_of


class QAM(Constellation):
    """Gray QAM as in 3GPP TS 38.211: even bits choose the real part, odd bits the imaginary.

    ``order=2`` is BPSK, and other odd bit counts are rectangular. A square constellation that is
    not trainable is demapped on each axis apart, so 1024QAM weighs 64 levels, not 1024 points.

    Args:
        order: how many points, a power of two from 2 to 4096.

    The other arguments are those of `Constellation`.

    >>> QAM(16)(torch.tensor([0, 0, 1, 0])) * 10**0.5
    tensor([3.+1.j])
    >>> QAM(2).llr(torch.tensor([1 + 0j]), 0.5)
    tensor([-8.])
    """

    def __init__(self, order: int = 4, *, max_log: bool = False, trainable: bool = False) -> None:
        width = bits_of(order)
        bits = np.arange(order)[:, None] >> np.arange(width)[::-1] & 1
        points = _amplitudes(bits[:, ::2]) + 1j * _amplitudes(bits[:, 1::2])
        super().__init__(torch.from_numpy(points), max_log=max_log, trainable=trainable)
        self.on_grid = not trainable
        self.unit = math.sqrt(1.5 / (order - 1))  # the smallest amplitude on a square grid
        self.axis_bits = width // 2
        self._fused_llrs: Callable[..., list[Tensor]] | None = None
        if self.per_axis:
            self.footprint = 2**self.axis_bits // 2

    @shortcut_for("points")  # type: ignore[prop-decorator]
    @property
    def per_axis(self) -> bool:
        return self.on_grid and self.bits_per_symbol % 2 == 0

    @shortcut_for("points", "forward", "posterior", "posterior_given")  # type: ignore[prop-decorator]
    @property
    def separates(self) -> bool:  # type: ignore[override]
        return self.on_grid

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        before = self.table.detach().clone()
        super()._load_from_state_dict(state, prefix, *args)
        # Trained points may be loaded into a fixed mapper, which then has no axes to work on.
        if self.on_grid and not torch.allclose(self.table, before):
            self.on_grid = False

    @shortcut_for("llr", "decide")  # type: ignore[prop-decorator]
    @property
    def decides_by_sign(self) -> bool:  # type: ignore[override]
        return self._is_qpsk

    @property
    def _is_qpsk(self) -> bool:
        return self.per_axis and self.order == 4

    def forward(self, bits: Tensor) -> Tensor:
        if not self._is_qpsk:
            return super().forward(bits)
        return as_complex(torch.rsub(self._group_bits(bits), self.unit, alpha=2 * self.unit))

    @shortcut_for("llr")
    def decide(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        if not self.per_axis:
            return super().decide(estimate, variance)
        if self._is_qpsk:
            parts = as_real(estimate.detach()).flatten(-2)
            if not is_plain(parts):
                return above_zero(-parts)
            return torch.lt(parts, 0, out=torch.empty_like(parts))  # one pass
        # Gray labels are reflections: each bit is the side of a fold.
        folds = [-as_real(estimate.detach())]
        for bit in range(1, self.axis_bits):
            folds.append(folds[-1].abs().sub_(self.unit * 2 ** (self.axis_bits - bit)))
        return above_zero(_interleave(folds))

    @shortcut_for("forward", "llr", "decide")
    def nearest(self, estimate: Tensor) -> Tensor:
        if not self._is_qpsk:
            return super().nearest(estimate)
        return as_complex(as_real(estimate).sign().mul_(self.unit))

    def posterior(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        if not self.per_axis:
            return super().posterior(estimate, variance)
        if self._is_qpsk:
            mean = self._qpsk_mean(estimate, variance)
            return mean, (1 - abs2(mean)).relu_()
        return self._axis_moments(self._axis_logits(estimate, precision_of(variance, estimate)))

    @shortcut_for("posterior")
    def posterior_mean(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        if not self._is_qpsk:
            return super().posterior_mean(estimate, variance)
        return self._qpsk_mean(estimate, variance)

    def _qpsk_mean(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        # tanh(x) = 2·sigmoid(2x) − 1, and the sigmoid is eight times faster on a CPU.
        negative = as_real(estimate * (-4 * self.unit * precision_of(variance, estimate))).sigmoid()
        return as_complex(torch.rsub(negative, self.unit, alpha=2 * self.unit))

    def llr_given(self, estimate: Tensor, variance: Tensor | float, prior: Tensor) -> Tensor:
        if not self.per_axis:
            return super().llr_given(estimate, variance, prior)
        if self._is_qpsk:  # each bit has an axis to itself, so no other prior bears on it
            self._group_prior(prior, estimate)
            return self.llr(estimate, variance)
        logits, prior = self._axis_logits_and_prior(estimate, variance, prior)
        return _interleave(extrinsic_llrs(logits, prior, self.max_log))

    def posterior_given(
        self, estimate: Tensor, variance: Tensor | float, prior: Tensor
    ) -> tuple[Tensor, Tensor]:
        if not self.per_axis:
            return super().posterior_given(estimate, variance, prior)
        if self._is_qpsk:
            llr = self.llr(estimate, variance).unflatten(-1, (-1, 2))
            negative = (llr + self._group_prior(prior, estimate)).sigmoid()
            mean = as_complex(torch.rsub(negative, self.unit, alpha=2 * self.unit))
            return mean, (1 - abs2(mean)).relu_()
        logits, prior = self._axis_logits_and_prior(estimate, variance, prior)
        return self._axis_moments(with_prior(logits, prior))

    def compile_kernels(self) -> None:
        """Fuse the exact LLRs of square QAM with ``torch.compile``, which needs a compiler."""
        if self.per_axis and not self._is_qpsk and not self.max_log:
            require_compiler()
            self._fused_llrs = torch.compile(_axis_llrs, dynamic=True, fullgraph=True)

    def evidence(self, estimate: Tensor, variance: Tensor | float, max_log: bool) -> Tensor:
        if not self.per_axis:
            return super().evidence(estimate, variance, max_log)
        precision = precision_of(variance, estimate)
        if not max_log:
            axes = marginalise(self._axis_logits(estimate, precision), 0, max_log)
            return axes[..., 0] + axes[..., 1]
        size = as_real(estimate).abs() / self.unit
        nearest = (size.detach() / 2).floor_().clamp_max_(2 ** (self.axis_bits - 1) - 1) * 2 + 1
        axes = nearest * (2 * size - nearest)
        return (axes[..., 0] + axes[..., 1]) * (precision * self.unit**2)

    def evidence_given(
        self, estimate: Tensor, variance: Tensor | float, prior: Tensor, max_log: bool
    ) -> Tensor:
        if not self.per_axis:
            return super().evidence_given(estimate, variance, prior, max_log)
        logits = with_prior(*self._axis_logits_and_prior(estimate, variance, prior))
        axes = marginalise(logits, 0, max_log)
        return axes[..., 0] + axes[..., 1]

    def _axis_logits_and_prior(
        self, estimate: Tensor, variance: Tensor | float, prior: Tensor
    ) -> tuple[Tensor, Tensor]:
        """``[levels, ..., symbols, 2]`` and ``[axis_bits, ..., symbols, 2]``."""
        logits = self._axis_logits(estimate, precision_of(variance, estimate))
        prior = self._group_prior(prior, estimate.expand(logits.shape[1:-1]))
        return logits, prior.unflatten(-1, (-1, 2)).movedim(-2, 0).contiguous()

    @full_precision
    def _axis_moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        powers = _powers_of_levels(self.axis_bits, like=logits)
        total, first, second = torch.tensordot(powers, unnormalised_softmax(logits), 1)
        mean = first / total
        real, imaginary = torch.addcmul(second / total, mean, mean, value=-1).relu().unbind(-1)
        return as_complex(mean), real + imaginary

    @full_precision
    def _axis_logits(self, estimate: Tensor, precision: Tensor) -> Tensor:
        """The logits ``[levels, ..., 2]`` of the real and the imaginary part."""
        weighted = estimate * (2 * precision)
        offset = torch.complex(-precision, -precision).expand(weighted.shape)
        terms = as_real(torch.stack([weighted, offset]))
        return torch.tensordot(_levels(self.axis_bits, like=terms), terms, 1)

    def _llr(self, estimate: Tensor, precision: Tensor, max_log: bool) -> Tensor:
        if not self.per_axis:
            return super()._llr(estimate, precision, max_log)
        if self._is_qpsk:
            return as_real(estimate * (-4 * self.unit * precision)).flatten(-2)
        if self._fused_llrs is not None and not max_log:
            estimate, precision = torch.broadcast_tensors(estimate, precision)
            twice = as_real(torch.complex(precision, precision)).flatten()
            levels = _levels(self.axis_bits, like=precision)[:, 0].contiguous()
            llrs = self._fused_llrs(as_real(estimate).flatten(), twice, levels.unbind())
            return _interleave([llr.view(*estimate.shape, 2) for llr in llrs])
        return _interleave(bit_llrs(self._axis_logits(estimate, precision), max_log))


def _axis_llrs(parts: Tensor, precision: Tensor, levels: Sequence[Tensor]) -> list[Tensor]:
    """``bit_llrs`` as pointwise operations on real vectors, which fuse into one loop."""

    def total(logits: list[Tensor]) -> Tensor:
        if len(logits) == 2:
            gap = (logits[0] - logits[1]).abs().clamp(max=40)
            return torch.maximum(*logits) + (1 + torch.exp(-gap)).log()
        peak = functools.reduce(torch.maximum, logits).detach()
        weights = [(logit - peak).clamp(min=-40).exp() for logit in logits]
        return peak + functools.reduce(torch.add, weights).log()

    def llrs(logits: list[Tensor]) -> list[Tensor]:
        if len(logits) == 2:
            return [logits[1] - logits[0]]
        low = 2 ** (len(logits).bit_length() // 2)
        rows = [total(logits[start : start + low]) for start in range(0, len(logits), low)]
        return llrs(rows) + llrs([total(logits[start::low]) for start in range(low)])

    return llrs([level * (2 * parts - level) * precision for level in levels])


def _interleave(axis_bits: list[Tensor]) -> Tensor:
    """Order one ``[..., symbols, 2]`` for each bit of an axis as the bits of the symbols."""
    if len(axis_bits) == 1:
        return axis_bits[0].flatten(-2)
    return as_real(torch.stack([as_complex(values) for values in axis_bits], -1)).flatten(-3)


def _amplitudes(bits: np.ndarray) -> np.ndarray:
    """The odd integer that each row of Gray bits selects; 0 for no bits."""
    amplitude = np.zeros(len(bits))
    for depth, column in enumerate(bits.T[::-1]):
        amplitude = (1 - 2 * column) * (2**depth - amplitude)
    return amplitude


@constant
def _levels(width: int) -> np.ndarray:
    """Each amplitude of one axis beside its square."""
    return _axis_levels(width)[:, None] ** [1, 2]


@constant
def _powers_of_levels(width: int) -> np.ndarray:
    """A row of ones, one of the amplitudes and one of their squares."""
    return _axis_levels(width) ** np.arange(3)[:, None]


def _axis_levels(width: int) -> np.ndarray:
    levels = _amplitudes(np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1)
    return levels / np.sqrt(2 * np.mean(levels**2))
