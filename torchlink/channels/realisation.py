"""One draw of a channel, as a linear operator."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import MAX_DENSE, require
from torchlink._core.constants import constant
from torchlink._core.frames import PerFrame, own_axes
from torchlink._core.tensors import (
    MIN_VARIANCE,
    abs2,
    accumulate,
    as_complex,
    as_real,
    complex_dtype,
    mean_power,
    product,
)
from torchlink._core.tracing import is_plain
from torchlink.channels.doppler import Doppler
from torchlink.channels.interpolation import wraps
from torchlink.transforms.fourier import dft, idft
from torchlink.waveforms import Grid


class Realisation(PerFrame):
    r"""One draw of a channel: on each block, a few weighted circular convolutions.

    $$ H = ∑_r \operatorname{diag}(b_r) F^H \operatorname{diag}(t_r) F $$

    F is the unitary DFT, bᵣ a row of ``basis`` and tᵣ one of ``terms``.

    Args:
        terms: complex ``[..., rank, blocks, size]``. ``blocks`` is 1 if the blocks share their
            channel, and ``size`` is 1 if it is flat.
        basis: real ``[rank, size]`` with a first row of ones; not needed for rank 1.

    Method args:
        samples: blocks without their prefixes, complex ``[..., blocks, size]``.
        bins: the unitary DFT of each block, complex ``[..., blocks, size]``.
        count: into how many equal parts each block is cut.

    Attributes:
        nominal_power: the mean power of the model it was drawn from, for a model that is not
            normalised to 1.
        stated_error: for an estimate that a receiver reports: the error variance ``[...]`` that it
            added to the noise of each frame.
    """

    nominal_power: float | None = None
    stated_error: Tensor | None = None
    _per_frame = own_axes(terms=3)

    def __init__(self, terms: Tensor, basis: Tensor | None = None) -> None:
        self.terms = terms
        self.basis = basis
        self._conjugates: tuple[Tensor, ...] = ()
        self._weights: tuple[Tensor, ...] = ()
        if basis is not None:
            # The varying rows of the basis also carry the 1/N of two unscaled FFTs.
            self._weights = (basis[1:] * complex(1 / basis.shape[-1])).unbind()

    @property
    def rank(self) -> int:
        """How many terms there are; 1 if the channel stands still within a block."""
        return self.terms.shape[-3]

    def apply(self, samples: Tensor) -> Tensor:
        """H·s, shaped like ``samples``."""
        return idft(self.apply_bins(dft(samples)))

    def adjoint(self, samples: Tensor) -> Tensor:
        """Hᴴ·y."""
        return idft(self.adjoint_bins(dft(samples)))

    def apply_bins(self, bins: Tensor) -> Tensor:
        """F·H·Fᴴ: the channel between the DFTs of the blocks."""
        mean, *varying = self.terms.unbind(-3)
        if not varying:
            return mean * bins
        first, *rest = (
            torch.fft.ifft(term * bins, norm="forward").mul_(weight)
            for term, weight in zip(varying, self._weights, strict=True)
        )
        return accumulate(torch.fft.fft(sum(rest, first)), mean, bins)

    def adjoint_bins(self, bins: Tensor) -> Tensor:
        """F·Hᴴ·Fᴴ: the adjoint of `apply_bins`."""
        conjugates = self._conjugates or self.terms.conj().resolve_conj().unbind(-3)
        # Conjugates that belong to a graph or to inference mode would break a later backward pass.
        if is_plain(bins) and (self.terms.is_inference() or not torch.is_inference_mode_enabled()):
            self._conjugates = () if self.terms.requires_grad else conjugates
        mean, *varying = conjugates
        result = mean * bins
        if varying:
            samples = torch.fft.ifft(bins, norm="forward")
            for term, weight in zip(varying, self._weights, strict=True):
                result = accumulate(result, term, torch.fft.fft(samples * weight))
        return result

    def frequency_response(self) -> Tensor:
        """The mean response of each block, the diagonal of F·H·Fᴴ: ``[..., blocks, size]``."""
        return self.terms[..., 0, :, :]

    def leakage(self) -> Tensor:
        """The power gain of the inter-carrier interference: ``[..., blocks, 1]``."""
        return mean_power(self.terms[..., 1:, :, :]).sum(-3)

    def power(self) -> Tensor:
        """The mean power gain of each frame: ``[..., 1, 1]``."""
        return self.rank * mean_power(self.terms.flatten(-3)).unsqueeze(-1)

    @property
    def instants(self) -> int:
        """How many instants of a block resolve its fading, with the peaks and the deep fades.

        Up to rank 3 a block lasts less than a Doppler period. Every two further terms add one.
        """
        if self.basis is None or self.rank == 1:
            return 1
        return min(self.basis.shape[-1], 8 if self.rank <= 3 else 6 * self.rank)

    def local_gains(self) -> Tensor:
        """|H(t, f)|² at about `instants` times of each block, ``[..., blocks, points]``.

        While the channel changes little over its delay spread, these are distributed as the
        eigenvalues of HᴴH.
        """
        if self.rank == 1:
            return abs2(self.frequency_response())
        assert self.basis is not None
        step = self.basis.shape[-1] // self.instants
        instants = self.basis[:, step // 2 :: step].to(self.terms.dtype)
        return abs2(torch.einsum("...rbk,rt->...btk", self.terms, instants)).flatten(-2)

    def gains_over_time(self, count: int) -> Tensor:
        """|H(t, f)|² at the centres of ``count`` block parts, ``[..., count, blocks, size]``."""
        return abs2(self.responses_over_time(count)).contiguous()

    def responses_over_time(self, count: int) -> Tensor:
        """H(t, f) at the instants of `gains_over_time`."""
        if self.basis is None:
            return self.terms
        middles = torch.arange(1, 2 * count, 2, device=self.basis.device) * self.basis.shape[-1]
        instants = self.basis.index_select(-1, middles // (2 * count))
        # The samples of each row are rescaled to the row's own mean and variance.
        variance, mean = torch.var_mean(self.basis, -1, correction=0, keepdim=True)
        sampled_variance, sampled_mean = torch.var_mean(instants, -1, correction=0, keepdim=True)
        scale = (variance + MIN_VARIANCE).sqrt() * (sampled_variance + MIN_VARIANCE).rsqrt()
        instants = torch.addcmul(mean, scale, instants - sampled_mean).to(self.terms.dtype)
        return (instants.T @ self.terms.flatten(-2)).unflatten(-1, self.terms.shape[-2:])

    def matrix(self, size: int) -> Tensor:
        """H of each block, ``[..., blocks, size, size]``.

        Args:
            size: samples in a block.
        """
        require(size <= MAX_DENSE, f"size={size}: a dense channel is limited to {MAX_DENSE}")
        return self.apply(unit_vectors(size, self.terms.ndim - 1, self.terms)).movedim(0, -1)

    def scaled(self, factor: Tensor) -> Self:
        """The channel times a factor for each frame.

        Args:
            factor: real ``[..., 1, 1]``.
        """
        result = self._replace(terms=self.terms * factor.unsqueeze(-1))
        result.nominal_power = None
        return result

    def mixed(self, left: Tensor, right: Tensor) -> Self:
        """left·H·rightᵀ over the last two batch axes, which count the antennas.

        Args:
            left: complex ``[rx, rx]``.
            right: complex ``[tx, tx]``.
        """
        return self._replace(terms=mix_antennas(self.terms, left, right, 3))

    def _replace(self, **fields: Any) -> Self:
        return super()._replace(_conjugates=(), **fields)


class TapRealisation(Realisation):
    """A realisation that knows its taps at every sample.

    $$ h(t, l) = ∑_m g_{m,l} φ_m(t) $$

    The receiver opens its window ``advance`` samples early, inside the prefix, to catch the
    negative lags, and rotates the block back.

    Args:
        grid: the timing of the frame.
        gains: g, complex ``[..., modes, lags]``.
        lags: the delays l of the taps in samples, which may start below 0.
        doppler: gives the modes φ; None for one mode that stands still.
    """

    _per_frame = own_axes(**Realisation._per_frame, gains=2)

    def __init__(
        self, grid: Grid, gains: Tensor, lags: range, doppler: Doppler | None = None
    ) -> None:
        self._set_taps(grid, gains, lags, doppler)
        spectra = bin_spectra(gains, lags, grid)
        if doppler is None:
            super().__init__(spectra.unsqueeze(-2))
            return
        terms = product(doppler.block_modes(gains), as_real(spectra).flatten(-2))
        terms = as_complex(terms.view(*gains.shape[:-2], -1, grid.blocks, spectra.shape[-1], 2))
        super().__init__(terms, doppler.block_basis(self.advance, gains))

    @property
    def keeps_blocks_apart(self) -> bool:
        """Whether the prefix covers the taps, so that `apply` is exact."""
        return covers(self.grid, self.lags)

    def taps(self) -> Tensor:
        """h(t, lag), ``[..., samples, lags]``; ``samples`` is 1 for a static channel."""
        return self._over_time(self.gains)

    def taps_at_start(self) -> Tensor:
        """`taps` at the frame's first sample, ``[..., lags]``."""
        if self.doppler is None:
            return self.gains[..., 0, :]
        return self.doppler.modes(self.gains)[:, 0].to(self.gains.dtype) @ self.gains

    def convolve(self, stream: Tensor) -> Tensor:
        """The plain convolution, with silence around the frame; shaped like ``stream``.

        Args:
            stream: a frame with its prefixes, complex ``[..., samples]``.
        """
        if wraps(self.grid, self.lags):
            return self._convolve_blocks(stream)
        before = max(0, self.lags.stop - 1 + self.advance)
        after = max(0, -self.lags.start - self.advance)
        padded = torch.nn.functional.pad(stream, (before, after))
        result = stream.new_zeros(())
        for lag, tap in zip(self.lags, self._each_tap(), strict=True):
            delayed = padded.narrow(-1, before - lag - self.advance, stream.shape[-1])
            result = torch.addcmul(result, tap, delayed)
        return result

    def propagate(self, blocks: Tensor) -> Tensor:
        """What `apply` models, by convolution; right for a prefix of any length.

        Args:
            blocks: without their prefixes, complex ``[..., blocks, size]``.
        """
        return self.grid.receive(self.convolve(self.grid.add_prefix(blocks)), self.advance)

    def scaled(self, factor: Tensor) -> Self:
        result = super().scaled(factor)
        result.gains = self.gains * factor
        return result

    def mixed(self, left: Tensor, right: Tensor) -> Self:
        result = super().mixed(left, right)
        result.gains = mix_antennas(self.gains, left, right, 2)
        return result

    def _set_taps(
        self, grid: Grid, gains: Tensor, lags: range, doppler: Doppler | None = None
    ) -> None:
        self.grid = grid
        self.gains = gains
        self.lags = lags
        self.doppler = doppler
        self.advance = early_samples(grid, lags)

    def _convolve_blocks(self, stream: Tensor) -> Tensor:
        """A circular convolution of each block, which then gets its prefix anew."""
        return self.grid.add_prefix(self.apply(self.grid.remove_prefix(stream)))

    def _each_tap(self) -> Iterable[Tensor]:
        """``[..., samples]``, one at a time to spare memory."""
        if self.doppler is None:
            return self.gains.unbind(-1)
        modes = self.doppler.modes(self.gains).to(self.gains.dtype)
        return (gains @ modes for gains in self.gains.movedim(-1, 0).contiguous())

    def _over_time(self, gains: Tensor) -> Tensor:
        if self.doppler is None:
            return gains
        return self.doppler.modes(gains).T.to(gains.dtype) @ gains


def mix_antennas(values: Tensor, left: Tensor, right: Tensor, ndim: int) -> Tensor:
    """left·H·rightᵀ for ``values`` ``[..., rx, tx]`` that have ``ndim`` more axes."""
    tx_mixed = right @ values.flatten(-ndim)
    return (left @ tx_mixed.flatten(-2)).view(values.shape)


def prefix_needed(lags: range) -> int:
    """The shortest prefix, in samples, that keeps the blocks apart."""
    return max(lags.stop - 1, 0) - min(lags.start, 0)


def covers(grid: Grid, lags: range) -> bool:
    """Whether the prefix keeps the blocks apart."""
    return wraps(grid, lags) or grid.guard - grid.pulse.overlap >= prefix_needed(lags)


def early_samples(grid: Grid, lags: range) -> int:
    """How early a receiver opens its window, to catch the negative lags."""
    if wraps(grid, lags):
        return 0
    early = max(0, -lags.start)
    if covers(grid, lags):
        return early
    # A short prefix goes mostly to the strong, positive lags.
    return min(early, grid.guard // 3)


def unit_vectors(size: int, ndim: int, like: Tensor) -> Tensor:
    """The identity as ``size`` inputs, on a new first axis before ``ndim`` axes."""
    identity = torch.eye(size, dtype=complex_dtype(like), device=like.device)
    return identity.view(size, *[1] * (ndim - 1), size)


def lag_phases(lags: range, size: int) -> np.ndarray:
    """The response ``[lags, size]`` of each tap."""
    return np.exp(-2j * np.pi * np.outer(lags, np.arange(size)) / size)


_lag_phases = constant(lag_phases)


def lag_turns(lags: range, grid: Grid) -> np.ndarray:
    """The phase ``[lags]`` that each tap gains from the shift of the grid's bins."""
    return np.exp(-2j * np.pi * grid.shift * np.array(lags) / grid.size)


_lag_turns = constant(lag_turns)


def bin_spectra(gains: Tensor, lags: range, grid: Grid) -> Tensor:
    """`tap_spectra` at the bins of the grid."""
    if grid.shift:
        gains = gains * _lag_turns(lags, grid, like=gains)
    return tap_spectra(gains, lags, grid.size)


def tap_spectra(gains: Tensor, lags: range, size: int) -> Tensor:
    """The response ``[..., size]`` of taps ``[..., lags]``; ``[..., 1]`` if it is flat."""
    if lags == range(1):
        return gains
    if len(lags) <= 32:
        return gains @ _lag_phases(lags, size, like=gains)
    padded = torch.nn.functional.pad(gains, (0, -len(lags) % size))
    return torch.fft.fft(padded.unflatten(-1, (-1, size)).sum(-2).roll(lags.start, -1))
