"""What the data do to the pilots, in a basis in which that interference is uncorrelated."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchlink._core.constants import cast
from torchlink._core.seeds import seeded_generator
from torchlink._core.tensors import Layer, abs2, as_complex, as_real, complex_dtype, full_precision
from torchlink.receivers.estimation.expansion import Expansion
from torchlink.receivers.estimation.sent_pilots import SentPilots, data_places
from torchlink.transforms.fourier import dft, idft
from torchlink.waveforms import Waveform
from torchlink.waveforms.streams import by_antenna

MAX_EIGENPROBLEM = 2**27  # the sum of the cubes of the matrices' sizes


class Interference(Layer, ABC):
    """An orthonormal basis of the received frame, with the data's mean power along each vector.

    Attributes:
        powers: ``[blocks, any]``, laid out as `analyse` gives its result.
    """

    powers: Tensor

    @abstractmethod
    def analyse(self, bins: Tensor) -> Tensor:
        """The coordinates of the bins ``[..., blocks, size]``."""

    @abstractmethod
    def synthesise(self, coordinates: Tensor) -> Tensor:
        """The adjoint of `analyse`."""


class AmongBins(Interference):
    """The DFT bins. That is exact for OFDM on a channel that stands still within a block."""

    def __init__(self, expansion: Expansion, waveform: Waveform, data_powers: Tensor) -> None:
        super().__init__()
        sent = waveform.bin_average(data_powers).expand(waveform.blocks, waveform.size)
        gains = cast(expansion.gains, sent.device, sent.dtype)
        self.store_index("powers", sent * gains + expansion.leakage * sent.mean(-1, keepdim=True))

    def analyse(self, bins: Tensor) -> Tensor:
        return bins

    def synthesise(self, coordinates: Tensor) -> Tensor:
        return coordinates


class AmongSymbols(Interference):
    """The waveform's symbols, which shows the pilots that the data hardly reach."""

    waveform: Waveform

    def __init__(self, expansion: Expansion, waveform: Waveform, data_powers: Tensor) -> None:
        super().__init__()
        vars(self).update(waveform=waveform)
        generator = seeded_generator("interference")

        def normal(*size: int) -> Tensor:
            values = torch.randn(size, dtype=torch.cfloat, generator=generator)
            return values.to(data_powers.device, complex_dtype(data_powers))

        # No formula serves every waveform, and an error of 10% in a weight costs next to nothing.
        frames = max(32, 2**18 // (waveform.blocks * waveform.size))
        data = waveform.to_bins(normal(frames, *data_powers.shape) * data_powers.sqrt())
        arrived = expansion(normal(frames, expansion.count)).apply_bins(data)
        powers = abs2(waveform.from_bins(arrived)).mean(0)
        if _blocks_are_alike(data_powers):
            powers = powers.mean(0).expand(powers.shape)
        self.store_index("powers", powers)

    def analyse(self, bins: Tensor) -> Tensor:
        return self.waveform.from_bins(bins)

    def synthesise(self, coordinates: Tensor) -> Tensor:
        return self.waveform.to_bins(coordinates)


class AmongEigenvectors(Interference):
    """The eigenvectors of the interference's covariance, which is exact for any waveform.

    The channel multiplies the bins by a response, and then the samples by a mode. Each of the two
    multiplies the data's covariance, entry by entry, by a covariance of its own.

    Args:
        joint: whether the data correlate the blocks, so that one matrix covers the frame.
    """

    vectors: Tensor

    def __init__(
        self, expansion: Expansion, waveform: Waveform, data_powers: Tensor, joint: bool
    ) -> None:
        super().__init__()
        systems = 1 if joint else waveform.blocks

        def covariance(signals: Tensor) -> Tensor:
            """Σ s·sᴴ over the signals ``[count, blocks, size]``."""
            signals = signals.to("cpu", torch.cdouble).expand(-1, waveform.blocks, waveform.size)
            rows = signals.reshape(len(signals), systems, -1).transpose(0, 1)
            return rows.mT @ rows.conj()

        def by_block(matrices: Tensor) -> Tensor:
            return matrices.unflatten(-1, (-1, waveform.size))

        spectra = as_complex(expansion.spectra).unsqueeze(-2)
        in_bins = covariance(_data_bins(waveform, data_powers, joint)) * covariance(spectra)
        half = idft(by_block(in_bins.mT)).flatten(-2)
        in_samples = idft(by_block(half.mH)).flatten(-2).conj()
        modes = torch.einsum("rbm,rn->mbn", as_complex(expansion.block_modes), expansion.basis + 0j)
        powers, vectors = torch.linalg.eigh(in_samples * covariance(modes))
        rows = dft(by_block(vectors.mT)).flatten(-2)
        self.store_index("vectors", as_real(rows.contiguous()).to(data_powers))
        self.store_index("powers", powers.clamp(min=0).view(waveform.blocks, -1).to(data_powers))

    def analyse(self, bins: Tensor) -> Tensor:
        return _times(bins, as_complex(self.vectors).mH)

    def synthesise(self, coordinates: Tensor) -> Tensor:
        return _times(coordinates, as_complex(self.vectors))


@torch.no_grad()
def interference_of(expansion: Expansion, sent: SentPilots) -> Interference:
    """The exact basis where its matrices are small enough, and else the nearest plain one."""
    waveform = sent.waveform
    layers = sent.layers
    is_data = by_antenna(data_places(layers, waveform.blocks), sent.antennas.tx).mean(0)
    data_powers = is_data * layers.data_power
    is_white = bool((data_powers == data_powers[0, 0]).all()) and waveform.symbols == waveform.size
    is_white = is_white and waveform.is_unitary
    if len(expansion.basis) == 1 and (waveform.per_bin or is_white):
        return AmongBins(expansion, waveform, data_powers)
    joint = waveform.spans_blocks and not _blocks_are_alike(data_powers)
    systems = 1 if joint else waveform.blocks
    if systems * (waveform.blocks * waveform.size // systems) ** 3 <= MAX_EIGENPROBLEM:
        return AmongEigenvectors(expansion, waveform, data_powers, joint)
    if waveform.per_bin or is_white or not waveform.is_unitary:
        return AmongBins(expansion, waveform, data_powers)
    return AmongSymbols(expansion, waveform, data_powers)


def _blocks_are_alike(data_powers: Tensor) -> bool:
    return bool((data_powers == data_powers[:1]).all())


def _data_bins(waveform: Waveform, data_powers: Tensor, joint: bool) -> Tensor:
    """Signals ``[count, blocks, size]`` whose outer products add up to the data's covariance."""
    amplitudes = data_powers.sqrt() + 0j
    if joint:
        return waveform.to_bins(amplitudes.flatten().diag().unflatten(-1, amplitudes.shape))
    units = torch.eye(waveform.symbols, device=amplitudes.device).unsqueeze(-2)
    if waveform.spans_blocks:
        # A symbol of the first row reaches all blocks with equal power, as each of the others does.
        amplitudes = torch.cat([amplitudes[:1] * waveform.blocks**0.5, 0 * amplitudes[1:]])
    return waveform.to_bins(units * amplitudes)


@full_precision
def _times(values: Tensor, matrices: Tensor) -> Tensor:
    """Each system of ``values`` ``[..., blocks, size]``, as a row, times its matrix."""
    rows = values.reshape(-1, *matrices.shape[:2]).transpose(0, 1)
    return (rows @ matrices).transpose(0, 1).reshape(values.shape)
