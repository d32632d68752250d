"""The rules of mappers, codes, waveforms and pilots."""

import torch
from torch import Tensor

from torchlink._core.bits import hard_bits, random_bits
from torchlink._core.checks import require
from torchlink._core.settings import is_untrained
from torchlink._core.tensors import abs2
from torchlink.coding import Code
from torchlink.coding.noiseless import noiseless_failure
from torchlink.contracts.rules import (
    Contract,
    noise,
    require_close,
    require_gradient,
    require_shape,
)
from torchlink.mapping import Mapper
from torchlink.transforms.fourier import dft
from torchlink.waveforms import Waveform


def _bits(mapper: Mapper, *batch: int, groups: int = 3) -> Tensor:
    groups *= mapper.shortest_row // mapper.group_size
    return random_bits((*batch, groups * mapper.bits_per_group), mapper.anchor)


def mapper_shapes(mapper: Mapper) -> None:
    """each bits_per_group bits on the last axis become group_size complex symbols, and back"""
    bits = _bits(mapper, 2, 5)
    symbols = mapper(bits)
    require_shape("forward", symbols, 2, 5, 3 * mapper.shortest_row, is_complex=True)
    require_shape("llr", mapper.llr(symbols, 0.1), *bits.shape, is_complex=False)
    require_shape("decide", mapper.decide(symbols, 0.1), *bits.shape, is_complex=False)
    mean, variance = mapper.posterior(symbols, 0.1)
    require_shape("posterior, for the mean,", mean, *symbols.shape, is_complex=True)
    require_shape("posterior, for the variance,", variance, *symbols.shape, is_complex=False)


def symbol_power(mapper: Mapper) -> None:
    """the symbols have a mean power of 1, on which SNR and Eb/N0 rest"""
    listed = mapper.bits_per_group <= 12
    groups = mapper.user_codebooks() if listed else mapper(_bits(mapper, 4096, groups=1))
    powers = abs2(groups).mean(-1)
    margin = 0.01 + (0 if listed else 5 * float(powers.std()) / 64)
    require(abs(float(powers.mean()) - 1) < margin, f"it is {float(powers.mean()):.4g}")


def groups_apart(mapper: Mapper) -> None:
    """a frame's symbols do not depend on the other frames of its batch"""
    bits = _bits(mapper, 8)
    require_close(mapper(bits[:1]), mapper(bits)[:1])


def llr_sign(mapper: Mapper) -> None:
    """without noise, decide gives the bits, and llr is ln P(1)/P(0): positive for a 1"""
    bits = _bits(mapper, 16)
    symbols = mapper(bits)
    for name, found in (
        ("decide", mapper.decide(symbols, 1e-5)),
        ("llr", hard_bits(mapper.llr(symbols, 1e-5))),
    ):
        require(bool((found == bits).all()), f"{name} gets {(found != bits).sum()} bits wrong")


def posterior(mapper: Mapper) -> None:
    """the posterior mean is the symbol without noise, and its variance is never negative"""
    symbols = mapper(_bits(mapper, 16))
    require_close(mapper.posterior(symbols, 1e-6)[0], symbols, 1e-2)
    lowest = float(mapper.posterior(noise(mapper, *symbols.shape), 0.3)[1].min())
    require(lowest >= 0, f"the variance falls to {lowest:.2g}")


def separate_axes(mapper: Mapper) -> None:
    """with separates=True, the even bits choose the real part and the odd ones the imaginary"""
    if not mapper.separates:
        return
    estimate = noise(mapper, 64, mapper.group_size)
    variance = torch.full_like(estimate.real, 0.3)
    mean, _ = mapper.axis_posterior(torch.stack([estimate.real, estimate.imag]), variance)
    require_close(torch.complex(*mean), mapper.posterior(estimate, variance)[0])


def soft_gradients(mapper: Mapper) -> None:
    """llr has a finite gradient in the estimate, even at a variance of 0"""
    for variance in (0.3, 0.0):
        require_gradient(
            lambda estimate, v=variance: mapper.llr(estimate, v),  # type: ignore[misc]
            noise(mapper, 4, mapper.shortest_row),
        )


def code_shapes(code: Code) -> None:
    """forward maps [..., k] to bits [..., n] of 0 and 1, and decode maps [..., n] to [..., k]"""
    words = code(random_bits((2, 3, code.k), code.anchor))
    require_shape("forward", words, 2, 3, code.n, is_complex=False)
    require(bool(((words == 0) | (words == 1)).all()), "forward gives other values than 0 and 1")
    require_shape("decode", code.decode(2.0 * words - 1), 2, 3, code.k, is_complex=False)


def decoding(code: Code) -> None:
    """decode gives the message of a clean codeword"""
    if is_untrained(code):
        return
    if failure := noiseless_failure(code, code.anchor):
        raise ValueError(failure)


def _symbols(waveform: Waveform, *batch: int) -> Tensor:
    return noise(waveform, *batch, waveform.blocks, waveform.symbols)


def waveform_shapes(waveform: Waveform) -> None:
    """modulate maps [..., blocks, symbols] to [..., blocks, size], and demodulate back"""
    symbols = _symbols(waveform, 2, 3)
    samples = waveform.modulate(symbols)
    require_shape("modulate", samples, 2, 3, waveform.blocks, waveform.size, is_complex=True)
    require_shape("demodulate", waveform.demodulate(samples), *symbols.shape, is_complex=True)


def unitary(waveform: Waveform) -> None:
    """modulate maps each block or is a Zak form, is unitary as declared, and has its adjoint"""
    waveform.check()


def bins(waveform: Waveform) -> None:
    """to_bins is the DFT of modulate, from_bins its adjoint, and per_bin gives each symbol one"""
    symbols = _symbols(waveform, 2)
    samples = waveform.modulate(symbols)
    require_close(waveform.to_bins(symbols), dft(samples))
    require_close(waveform.from_bins(dft(samples)), waveform.demodulate(samples))
    if waveform.per_bin:
        require_close(abs2(waveform.to_bins(symbols)), waveform.bin_average(abs2(symbols)))


def waveform_gradients(waveform: Waveform) -> None:
    """modulate and demodulate are differentiable"""
    require_gradient(lambda x: waveform.demodulate(waveform.modulate(x)), _symbols(waveform))


MAPPER = Contract(
    (mapper_shapes, symbol_power, groups_apart, llr_sign, posterior, separate_axes, soft_gradients),
    lambda mapper: mapper.llr(mapper(_bits(mapper, 2)), 0.1),
)
CODE = Contract(
    (code_shapes, decoding), lambda code: code.decode(code(code.anchor.new_zeros(2, code.k)))
)
WAVEFORM = Contract(
    (waveform_shapes, unitary, bins, waveform_gradients),
    lambda waveform: waveform.demodulate(waveform.modulate(_symbols(waveform))),
)
