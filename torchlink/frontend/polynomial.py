"""An amplifier with memory."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_range
from torchlink._core.tensors import Layer, abs2

# A class AB amplifier, after Ding et al. (2004): lags 0 to 2 at four times the sample rate.
COEFFICIENTS = (
    (1.0513 + 0.0904j, -0.0542 - 0.2900j, -0.9657 - 0.7028j),
    (-0.0680 - 0.0023j, 0.2234 + 0.2317j, -0.2451 - 0.3735j),
    (0.0289 - 0.0054j, -0.0621 - 0.0932j, 0.1229 + 0.1508j),
)
COEFFICIENTS_OVERSAMPLING = 4


class MemoryPolynomial(Layer):
    r"""Odd powers of the present and the past samples, behind a limiter.

    $$ y[n] = ∑_q ∑_m c_{q,m} x[n − q] |x[n − q]|^{2m} $$

    A polynomial never saturates, so its input is limited first. The stream is taken to repeat.

    Args:
        coefficients: c, complex ``[lags, orders]``. By default those of a class AB amplifier, with
            three lags at an oversampling of 4 and the orders 1, 3 and 5.
        limit: the largest amplitude that reaches the polynomial.
        step: the samples from one lag to the next.
        trainable: learn the coefficients, as for a predistorter.

    Attributes:
        saturation: the output power for a constant input at the limit, with the first coefficients.

    >>> round(MemoryPolynomial().saturation ** 0.5, 3)
    0.589
    """

    coefficients: Tensor
    _fixed = ("coefficients", "limit")

    def __init__(
        self,
        coefficients: Tensor | Sequence[Sequence[complex]] = COEFFICIENTS,
        limit: float = 0.75,
        *,
        step: int = 1,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        require_range("limit", limit, 1e-6, 1e6)
        require_range("step", step, 1, 64)
        values = _as_table(coefficients)
        self.store("coefficients", torch.from_numpy(values), trainable)
        self.limit = limit
        self.step = step
        amplitudes = limit ** (2.0 * np.arange(values.shape[1]) + 1)
        self.saturation = float(abs(values.sum(0) @ amplitudes) ** 2)

    def forward(self, samples: Tensor) -> Tensor:
        """The amplified samples.

        Args:
            samples: complex ``[..., samples]``.
        """
        return memory_polynomial(samples, self.coefficients, self.limit**2, self.step)


def memory_polynomial(
    samples: Tensor, coefficients: Tensor, max_power: Tensor | float, step: int = 1
) -> Tensor:
    """`MemoryPolynomial`, for an input that is limited to ``max_power``."""
    power = abs2(samples).contiguous()
    excess = (power / max_power).clamp(min=1)
    limited = samples * excess.rsqrt()
    power = (power / excess).to(samples.dtype)

    def term(row: Tensor) -> Tensor:
        *lower, gain = row.unbind()
        for coefficient in reversed(lower):
            gain = (gain * power).add_(coefficient)
        return gain * limited

    first, *later = coefficients
    total = term(first)
    for lag, row in enumerate(later, 1):
        total += term(row).roll(lag * step, -1)
    return total


def _as_table(coefficients: Tensor | Sequence[Sequence[complex]]) -> np.ndarray:
    advice = "coefficients must be finite numbers such as 0.1-0.2j, in one equal row for each lag"
    if isinstance(coefficients, Tensor):
        coefficients = coefficients.tolist()
    try:
        values = np.array([[complex(each) for each in row] for row in coefficients])
    except (TypeError, ValueError):
        raise ValueError(advice) from None
    require(values.ndim == 2 and values.size > 0 and bool(np.isfinite(values).all()), advice)
    return values
