"""Generalised frequency-division multiplexing."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice, require_range
from torchlink._core.constants import constant
from torchlink.transforms.fourier import dft, idft
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.matrix import SINGULAR, warn_of_dependent_symbols
from torchlink.waveforms.ofdm import add_guard, remove_guard
from torchlink.waveforms.operations import COMPLEX_PRODUCT, Operations, fft_operations

SUBSYMBOLS = -2  # the axis


class GFDM(Waveform):
    r"""M subsymbols on each of K subcarriers, all on circular shifts of one prototype pulse g.

    $$ s[n] = ∑_{m,k} x[mK + k] \, g[(n − mK) \bmod N] \, e^{j2πkn/K} $$

    A block has N = K·M samples, and g has an energy of 1. The pulse is defined by its spectrum on
    the block's DFT bins. Where neighbouring subcarriers overlap, the waveform is not unitary.

    Args:
        subsymbols: M. It must divide ``size``.
        prototype: the spectrum of g: a raised cosine, ``rc``, or its root, ``rrc``.
        roll_off: of that spectrum, from 0 to 1.
        half_bin: move the spectrum of g up by half a bin. Without that, the matrix is singular if
            K and M are both even. By default it is done only then.
        guard: subcarriers left empty, half at each edge of the band. The others are then in order
            of frequency, from the most negative up.

    The other arguments are those of `Waveform`.

    >>> waveform = GFDM(size=80, subsymbols=5, guard=4)
    >>> waveform.subcarriers, waveform.symbols, waveform.is_unitary
    (16, 60, False)
    """

    _fixed = (*Waveform._fixed, "subsymbols", "subcarriers")

    def __init__(
        self,
        size: int = 64,
        cp: int = 32,
        blocks: int = 16,
        spacing_khz: float = 120.0,
        *,
        subsymbols: int = 4,
        prototype: Literal["rc", "rrc"] = "rc",
        roll_off: float = 0.5,
        half_bin: bool | None = None,
        guard: int = 0,
    ) -> None:
        super().__init__(size, cp, blocks, spacing_khz)
        require_range("subsymbols", subsymbols, 1, size)
        require(
            size % subsymbols == 0,
            f"subsymbols={subsymbols} must divide size={size}, which is subcarriers × subsymbols",
        )
        require_choice("prototype", prototype, ("rc", "rrc"))
        require_range("roll_off", roll_off, 0, 1)
        subcarriers = size // subsymbols
        require_range("guard", guard, 0, subcarriers - 1)
        if half_bin is None:
            half_bin = subcarriers % 2 == 0 and subsymbols % 2 == 0
        self.subsymbols = subsymbols
        self.subcarriers = subcarriers
        self.symbols = subsymbols * (subcarriers - guard)
        self._pulse = subcarriers, subsymbols, prototype, roll_off, half_bin
        gains = abs(_zak_transform(*self._pulse)) ** 2
        self.is_unitary = bool(np.allclose(gains, 1, rtol=0, atol=1e-9))
        if not guard:  # an empty subcarrier takes the dependent direction away
            subject = f"GFDM with half_bin={str(half_bin).lower()}"
            warn_of_dependent_symbols(subject, int(np.sum(gains > SINGULAR)), size)

    def modulate(self, symbols: Tensor) -> Tensor:
        carriers = add_guard(symbols.unflatten(-1, (self.subsymbols, -1)), self.subcarriers)
        periods = idft(carriers)
        return _filtered(periods, _zak_gains(*self._pulse, like=periods)).flatten(-2)

    def demodulate(self, samples: Tensor) -> Tensor:
        periods = samples.unflatten(-1, (self.subsymbols, -1))
        carriers = dft(_filtered(periods, _zak_gains(*self._pulse, like=periods).conj()))
        return remove_guard(carriers, self.symbols // self.subsymbols).flatten(-2)

    def operations(self) -> Operations:
        over_subcarriers = fft_operations(self.subcarriers) * self.subsymbols
        over_subsymbols = fft_operations(self.subsymbols) * (2 * self.subcarriers)
        return (over_subcarriers + over_subsymbols + COMPLEX_PRODUCT * self.size) * self.blocks

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, subsymbols={self.subsymbols}"


def _filtered(periods: Tensor, gains: Tensor) -> Tensor:
    """The circular convolution of ``[..., subsymbols, subcarriers]`` over the subsymbols."""
    return torch.fft.ifft(torch.fft.fft(periods, dim=SUBSYMBOLS) * gains, dim=SUBSYMBOLS)


def _zak_transform(
    subcarriers: int, subsymbols: int, prototype: str, roll_off: float, half_bin: bool
) -> np.ndarray:
    """Of the pulse, ``[subsymbols, subcarriers]``. Its moduli are the singular values of U."""
    bins = np.arange(-subsymbols, subsymbols + 1)
    spectrum = _raised_cosine((bins - half_bin / 2) / subsymbols, roll_off)
    if prototype == "rrc":
        spectrum = np.sqrt(spectrum)
    size = subcarriers * subsymbols
    pulse = np.fft.ifft(np.bincount(bins % size, spectrum, size))
    pulse *= subcarriers**0.5 / np.linalg.norm(pulse)
    return np.fft.fft(pulse.reshape(subsymbols, subcarriers), axis=0)


_zak_gains = constant(_zak_transform)


def _raised_cosine(frequency: np.ndarray, roll_off: float) -> np.ndarray:
    """At frequencies in subcarrier spacings."""
    beyond_edge = abs(frequency) - 0.5
    position = np.clip(2 * beyond_edge / max(roll_off, 1e-9), -1, 1)
    return (1 - np.sin(np.pi / 2 * position)) / 2
