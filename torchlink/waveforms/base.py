"""The waveform interface."""

import copy
import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import MAX_DENSE, require
from torchlink._core.precision import strict_float32
from torchlink._core.seeds import seeded_generator
from torchlink._core.tensors import (
    Layer,
    abs2,
    as_complex,
    as_real,
    complex_dtype,
    linear,
    product,
    real_dtype,
)
from torchlink._core.tracing import has_values, is_plain, is_real
from torchlink.transforms.fourier import dft, idft
from torchlink.waveforms.grid import SINC, Grid
from torchlink.waveforms.operations import Operations
from torchlink.waveforms.pulses import Pulse

Derive = Callable[[Tensor], Tensor]

DENSE_SIZE = 64
MIN_REAL_PRODUCT = 2**15  # complex values


class Waveform(Layer, ABC):
    """A linear map U, as a rule with UᴴU = I. A subclass writes `modulate` and `demodulate`.

    Args:
        size: samples in a block.
        cp: samples in the cyclic prefix of each block.
        blocks: blocks in a frame.
        spacing_khz: the carrier spacing in kHz, which is the sample rate over ``size``.

    Method args:
        symbols: complex ``[..., blocks, symbols]``.
        samples: blocks without their prefixes, complex ``[..., blocks, size]``.
        bins: the unitary DFT of each block, complex ``[..., blocks, size]``.

    Attributes:
        symbols: symbols in a block; ``size`` unless carriers stay empty.
        is_unitary: whether UᴴU = I. Otherwise the receivers work with the whole matrix of a block,
            or refuse. Such a waveform treats each block by itself, and is not ``per_bin``.
        symbol_energy: the mean energy that a symbol of power 1 has in the samples, on which SNR
            and Eb/N0 rest.
        users: equal, consecutive shares of each block's symbols.
        spans_blocks: False if U treats every block alike and by itself. True for the Zak form, in
            which symbol (b, n) is spread with equal power over sample n of all blocks.
        per_bin: every symbol has one DFT bin to itself, as in OFDM.
        users_share_bins: some DFT bin carries more than one user.
        max_doppler_hz: the largest Doppler shift that the waveform is tuned for.
        grid: the timing of the frame.
    """

    is_unitary = True
    symbol_energy = 1.0
    users = 1
    spans_blocks = False
    per_bin = False
    users_share_bins = False
    max_doppler_hz = math.inf
    _fixed: tuple[str, ...] = (
        *("size", "cp", "blocks", "symbols", "users", "grid"),
        *("is_unitary", "symbol_energy"),
    )

    def __init__(
        self, size: int = 64, cp: int = 32, blocks: int = 16, spacing_khz: float = 120.0
    ) -> None:
        super().__init__()
        self.grid = Grid(size, cp, blocks, spacing_khz)
        self.size = size
        self.cp = cp
        self.blocks = blocks
        self.symbols = size
        self._tables: dict[tuple[str, torch.device, torch.dtype], Tensor] = {}

    @abstractmethod
    def modulate(self, symbols: Tensor) -> Tensor:
        """U·x: the samples without prefixes, complex ``[..., blocks, size]``."""

    @abstractmethod
    def demodulate(self, samples: Tensor) -> Tensor:
        """Uᴴ·s, complex ``[..., blocks, symbols]``: the symbols, if U is unitary."""

    def forward(self, symbols: Tensor) -> Tensor:
        """The samples of a frame with its prefixes, complex ``[..., grid.samples]``."""
        return self.grid.add_prefix(self.modulate(symbols))

    def with_pulse(self, pulse: Pulse | None) -> Self:
        """This waveform with another pulse. The two share their parameters.

        Build pilots and estimators from the result, so that their prior has the same pulse.

        Args:
            pulse: an `RRC`, a `WOLA`, or None for the sinc.
        """
        require(
            pulse is None or isinstance(pulse, Pulse),
            f"pulse={pulse!r} is no pulse: pass RRC(...), WOLA(...) or another Pulse",
        )
        grid = dataclasses.replace(self.grid, pulse=pulse or SINC)
        grid.pulse.check(grid)
        other = copy.copy(self)
        own = {name: copy.copy(vars(self)[name]) for name in ("_buffers", "_modules", "_tables")}
        vars(other).update(own, grid=grid)
        return other

    def to_bins(self, symbols: Tensor) -> Tensor:
        """F·U: the DFT of each modulated block."""
        if self._is_small:
            return self._times_table(symbols, _transpose, _real_form)
        return dft(self.modulate(symbols))

    def from_bins(self, bins: Tensor) -> Tensor:
        """The adjoint of `to_bins`."""
        if self._is_small:
            return self._times_table(bins, _conjugate, _real_adjoint)
        return self.demodulate(idft(bins))

    def spread(self, symbols: Tensor) -> Tensor:
        """The transform across the blocks, for a waveform that has ``spans_blocks``.

        Args:
            symbols: complex ``[..., blocks, columns]``, with any number of columns.
        """
        return self.modulate(symbols)

    def despread(self, samples: Tensor) -> Tensor:
        """The inverse of `spread`.

        Args:
            samples: complex ``[..., blocks, columns]``.
        """
        return self.demodulate(samples)

    def to_outputs(self, bins: Tensor) -> Tensor:
        """`from_bins`, followed by the waveform's empty positions if echoes fall on them."""
        return self.from_bins(bins)

    def symbol_average(self, per_bin: Tensor) -> Tensor:
        """For each symbol, the mean of values on the bins, weighted by its power spectrum.

        The weights of a symbol add up to its energy, which is 1 if the waveform is unitary.

        Args:
            per_bin: real ``[..., blocks, size]``.

        Returns:
            Real, and broadcasts as ``[..., blocks, symbols]``.
        """
        if self.spans_blocks:
            return per_bin.mean((-2, -1), keepdim=True)
        if not self.is_unitary:
            per_bin = per_bin.expand(*per_bin.shape[:-1], self.size)
        elif per_bin.shape[-1] == 1 or self.size > MAX_DENSE:
            return per_bin.mean(-1, keepdim=True)
        return product(per_bin, self._table(abs2, per_bin).T)

    def bin_average(self, per_symbol: Tensor) -> Tensor:
        """The power that independent symbols put into each bin.

        Args:
            per_symbol: their powers, real ``[..., blocks, symbols]``.

        Returns:
            Real, and broadcasts as ``[..., blocks, size]``.
        """
        if self.spans_blocks:
            return per_symbol.mean((-2, -1), keepdim=True) * (self.symbols / self.size)
        if not self.is_unitary:
            per_symbol = per_symbol.expand(*per_symbol.shape[:-1], self.symbols)
        elif per_symbol.shape[-1] == 1 or self.size > MAX_DENSE:
            return per_symbol.mean(-1, keepdim=True)
        return product(per_symbol, self._table(abs2, per_symbol))

    @property
    def symbols_per_lag(self) -> int:
        """By how many symbols a delay of one sample moves a symbol; 0 if it does not move it."""
        return int(self.spans_blocks)

    @property
    def native(self) -> "Waveform":
        """The waveform whose blocks and symbols give the pilots' places; as a rule, this one."""
        return self

    def from_native(self, values: np.ndarray) -> np.ndarray:
        """Values for the symbols of `native`, arranged as ``[blocks, symbols]``.

        Args:
            values: ``[native.blocks, native.symbols]``.
        """
        return values

    @property
    def title(self) -> str:
        """Its name in messages."""
        return type(self).__name__

    def operations(self) -> Operations:
        """The arithmetic operations that modulate one frame."""
        raise ValueError(f"{type(self).__name__} does not count its operations")

    def check(self) -> None:
        """Refuse a map that breaks what the detectors assume, since their numbers would mislead."""
        self._check_declarations()
        if not has_values(self.anchor):
            return
        full_precision = torch.autocast(self.anchor.device.type, enabled=False)
        with torch.no_grad(), strict_float32(), full_precision:
            symbols = self._test_signal(self.symbols, 0)
            check_map = self._check_unitary if self.is_unitary else self._check_general
            check_map(symbols, self._test_signal(self.size, 1))
            self._check_block_structure(symbols)

    def check_lags(self, lags: range) -> None:
        """Raise ``ValueError`` if the waveform has no meaning on a channel with these taps.

        Args:
            lags: the delays of the taps, in samples.
        """

    def _test_signal(self, width: int, index: int) -> Tensor:
        generator = seeded_generator("check", index)
        values = torch.randn(self.blocks, width, dtype=torch.cfloat, generator=generator)
        return values.to(self.anchor.device, complex_dtype(self.anchor))

    def _check_declarations(self) -> None:
        if self.is_unitary:
            return
        require(
            not (self.spans_blocks or self.per_bin),
            f"{self.title} is not unitary, and spans_blocks and per_bin promise that: leave them "
            "False, and write a whole frame as one block if its symbols span it",
        )
        require(
            max(self.size, self.symbols) <= MAX_DENSE,
            f"{self.title} is not unitary, so receivers need its matrix, of {self.size} samples "
            f"and {self.symbols} symbols (limit {MAX_DENSE}): use a smaller waveform.size",
        )

    def _check_unitary(self, x: Tensor, y: Tensor) -> None:
        require(
            self._has_adjoint(x, y) and _close(self.demodulate(self.modulate(x)), x),
            f"{type(self).__name__} is not unitary: modulate must keep the energy, and demodulate "
            "must be its adjoint (for torch.fft, pass norm='ortho'). If it is not meant to be, set "
            "is_unitary = False in the class",
        )

    def _check_general(self, x: Tensor, y: Tensor) -> None:
        name = type(self).__name__
        require(
            self._has_adjoint(x, y),
            f"{name}.modulate must be linear, and demodulate its adjoint Uᴴ, not its inverse",
        )
        units = torch.eye(self.symbols, dtype=x.dtype, device=x.device).unsqueeze(-2)
        energy = float(abs2(self.modulate(units)).sum(-1).mean())
        require(
            abs(energy / self.symbol_energy - 1) < 1e-3,
            f"{name} gives a symbol a mean energy of {energy:.4g}, and SNR and Eb/N0 assume "
            f"symbol_energy={self.symbol_energy:.4g}: scale modulate and demodulate to that",
        )

    def _has_adjoint(self, x: Tensor, y: Tensor) -> bool:
        """Whether ⟨U·x, y⟩ = ⟨x, Uᴴ·y⟩."""
        name = type(self).__name__
        samples = self.modulate(x)
        require(samples.shape == y.shape, f"{name}.modulate must give [..., blocks, size]")
        mismatch = (samples * y.conj()).sum() - (x * self.demodulate(y).conj()).sum()
        return bool(mismatch.abs() < 1e-3 * y.norm())

    def _check_block_structure(self, x: Tensor) -> None:
        name = type(self).__name__
        if self.spans_blocks:
            require(
                self.symbols == self.size,
                f"{name} is a Zak form (spans_blocks) with {self.symbols} symbols on "
                f"{self.size} samples: let it fill every sample, and leave the last ones "
                "empty with waveform.prefix=zero (ZeroPadded)",
            )
            x[1:] = 0
            holds = _close(self.modulate(x).abs(), x[:1].abs() / self.blocks**0.5)
        else:
            samples = self.modulate(x)
            holds = _close(self.modulate(x.roll(1, 0)), samples.roll(1, 0))
            holds = holds and _close(self.modulate(x[:1]), samples[:1])
        require(holds, f"{name} must treat each block by itself, or be a Zak form (spans_blocks)")

    def _change(self, name: str, value: Any) -> None:
        super()._change(name, value)
        self._tables.clear()

    @property
    def _is_fixed(self) -> bool:
        """Whether nothing that training or loading could change enters the map."""
        return not self.state_dict()

    @property
    def _is_small(self) -> bool:
        """Whether one product with a stored matrix beats the transforms."""
        return (
            self.size <= DENSE_SIZE
            and not torch.compiler.is_compiling()
            and not self.spans_blocks
            and (bool(self._tables) or self._is_fixed)
        )

    def _table(self, derive: Derive, like: Tensor) -> Tensor:
        """``derive`` applied to the transpose ``[symbols, size]`` of F·U; kept if it is fixed."""
        key = derive.__name__, like.device, real_dtype(like)
        if key in self._tables and (is_real(like) or torch.compiler.is_dynamo_compiling()):
            return self._tables[key]
        # A table that is kept must not depend on the modes of the call that happened to make it.
        exact = torch.autocast("cpu" if like.is_meta else like.device.type, enabled=False)
        with torch.inference_mode(False), exact:
            identity = torch.eye(self.symbols, dtype=complex_dtype(like), device=like.device)
            table = derive(dft(self.modulate(identity.unsqueeze(-2))).squeeze(-2)).contiguous()
        if is_plain(like) and self._is_fixed:
            self._tables[key] = table
        return table

    def _times_table(self, x: Tensor, complex_form: Derive, real_form: Derive) -> Tensor:
        """The real product has the faster kernel, but it pays for its set-up only on many rows."""
        if x.is_complex() and x.numel() < MIN_REAL_PRODUCT:
            return x @ self._table(complex_form, x)
        return _multiply(x, self._table(real_form, x))

    def extra_repr(self) -> str:
        return f"size={self.size}, cp={self.cp}, blocks={self.blocks}"


def _transpose(transpose: Tensor) -> Tensor:
    return transpose


def _conjugate(transpose: Tensor) -> Tensor:
    return transpose.mH.resolve_conj()


def _real_form(transpose: Tensor) -> Tensor:
    """The real matrix that acts on interleaved real and imaginary parts."""
    return as_real(torch.stack([transpose, 1j * transpose], 1)).flatten(2).flatten(0, 1).T


def _real_adjoint(transpose: Tensor) -> Tensor:
    return _real_form(transpose).T


def _multiply(x: Tensor, real_form: Tensor) -> Tensor:
    return as_complex(linear(as_real(x).flatten(-2), real_form).unflatten(-1, (-1, 2)))


def _close(actual: Tensor, expected: Tensor) -> bool:
    return bool((actual - expected).abs().max() < 1e-3)
