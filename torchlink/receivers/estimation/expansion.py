"""The basis expansion model: a channel as a linear function of a few coefficients."""

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import Layer, abs2, as_complex, as_real, full_precision, put, take
from torchlink.channels import Realisation
from torchlink.channels.realisation import lag_phases
from torchlink.receivers.estimation.channel_prior import ChannelPrior
from torchlink.waveforms import Grid

MAX_COEFFICIENTS = 2048
MAX_TABLE = 2**25
FEWER_COEFFICIENTS = "use fewer waveform.blocks, or csi=iterative with a larger csi.tolerance"


class Expansion(Layer):
    """For sent bins s, the received ones are Φ(s)·c. Φ is applied, and never formed.

    Args:
        prior: the modes and shapes whose products the coefficients c weigh.
        advance: as in `TapRealisation`.
        tolerance: the share of the power that the basis within a block may leave out.

    Attributes:
        count: of the coefficients.
        gains: the prior's mean power in each bin, ``[size]``.
        leakage: the mean power that it moves between the bins.
        powers: what each coefficient adds to the mean power of each bin, ``[count, size]``.
        dropped: the prior's power that no coefficient stands for.
    """

    basis: Tensor
    block_modes: Tensor
    spectra: Tensor
    index: Tensor

    def __init__(self, prior: ChannelPrior, grid: Grid, advance: int, tolerance: float) -> None:
        super().__init__()
        self.count = int(prior.kept.sum())
        windows = prior.modes.reshape(len(prior.modes), grid.blocks, -1)[..., grid.cp :]
        basis, left_out = _block_basis(windows, tolerance)
        block_modes = np.einsum("rn,mbn->rbm", basis, windows, optimize=True) / grid.size
        if np.allclose(block_modes, block_modes[:, :1]):
            block_modes = block_modes[:, :1]
        spectra = prior.shapes @ lag_phases(prior.lags, grid.size)
        mode, shape = np.nonzero(prior.kept)
        by_rank = np.mean(abs(block_modes) ** 2, 1)[:, mode]
        self.powers = by_rank.sum(0)[:, None] * abs(spectra[shape]) ** 2
        self.gains = by_rank[0] @ abs(spectra[shape]) ** 2
        self.leakage = max(0.0, float(self.powers.sum(0).mean() - self.gains.mean()))
        self.dropped = prior.dropped + left_out
        self.store_index("basis", torch.from_numpy(np.roll(basis, -advance, 1)).to(self.anchor))
        self.store_index("block_modes", as_real_table(block_modes, self))
        self.store_index("spectra", as_real_table(spectra, self))
        self.store_index("index", torch.from_numpy(np.flatnonzero(prior.kept)))

    def forward(self, coefficients: Tensor) -> Realisation:
        """The channel that has the coefficients ``[..., count]``."""
        modes = as_complex(self.block_modes)
        spectra = as_complex(self.spectra)
        table = put(coefficients, self.index, modes.shape[-1] * len(spectra))
        # With the modes last, both products are one large matrix product each.
        by_block = table.unflatten(-1, (-1, len(spectra))).mT @ modes.flatten(0, 1).T
        terms = (by_block.mT.contiguous() @ spectra).unflatten(-2, modes.shape[:2])
        return Realisation(terms, self.basis if len(self.basis) > 1 else None)

    def correlate(self, sent: Tensor, received: Tensor) -> Tensor:
        """Φ(sent)ᴴ·received, ``[..., count]``, for bins ``[..., blocks, size]``."""
        modes = as_complex(self.block_modes)
        spectra = as_complex(self.spectra)
        parts = [received]
        if len(self.basis) > 1:
            samples = torch.fft.ifft(received)
            parts += [torch.fft.fft(samples * row) for row in self.basis[1:] + 0j]
        conjugate = sent.conj().resolve_conj()
        analysis = spectra.mH.resolve_conj()
        by_block = torch.stack([(part * conjugate) @ analysis for part in parts], -3)
        if modes.shape[1] == 1:
            by_block = by_block.sum(-2, keepdim=True)
        table = by_block.flatten(-3, -2).mT @ modes.flatten(0, 1).conj()
        return take(table.mT.flatten(-2), self.index)

    def mean_gram(self, in_use: np.ndarray) -> np.ndarray:
        """M such that cᴴ·M·c is the channel's mean power in the bins ``in_use``."""
        modes = as_complex(self.block_modes.double()).cpu().numpy()
        spectra = as_complex(self.spectra.double()).cpu().numpy()[:, in_use]
        in_time = np.einsum("rbm,rbn->mn", modes.conj(), modes) / modes.shape[1]
        in_frequency = spectra.conj() @ spectra.T / in_use.sum()
        mode, shape = np.divmod(self.index.cpu().numpy(), len(spectra))
        return in_time[np.ix_(mode, mode)] * in_frequency[np.ix_(shape, shape)]


class WeightedGram(Layer):
    """ΦᴴN⁻¹Φ of an expansion with real modes, from products of the sent bins alone.

    It is approximate: the leakage between the bins of a block gets that block's mean weight.
    """

    waves: Tensor
    shape_products: Tensor
    mode_products: Tensor
    index: Tensor

    def __init__(self, prior: ChannelPrior, expansion: Expansion, size: int) -> None:
        super().__init__()
        modes, shapes = prior.kept.shape
        taps = len(prior.lags)
        require(
            expansion.count <= MAX_COEFFICIENTS
            and max(modes**2, 4 * taps) * shapes**2 <= MAX_TABLE,
            f"the prior has {expansion.count} coefficients, {modes} in time by {shapes} in delay "
            f"(limit {MAX_COEFFICIENTS}): {FEWER_COEFFICIENTS}",
        )
        # The entry for two taps depends only on the DFT of the weights at the taps' distance.
        angles = 2 * np.pi * np.outer(np.arange(size), np.arange(taps)) / size
        shifted = np.stack(
            [prior.shapes[:, d:].conj() @ prior.shapes[:, : taps - d].T for d in range(taps)]
        )
        mirrored = shifted.conj().transpose(0, 2, 1) * (np.arange(taps) > 0)[:, None, None]
        products = np.concatenate([shifted + mirrored, 1j * (shifted - mirrored)])
        by_block = expansion.block_modes[..., 0].double().numpy()
        outer = by_block[..., None] * by_block[..., None, :]
        outer = np.stack([outer[0], outer[1:].sum(0)]).reshape(-1, modes**2)
        mode, shape = np.nonzero(prior.kept)
        index = (np.add.outer(mode * modes, mode) * shapes**2) + np.add.outer(shape * shapes, shape)
        waves = np.hstack([np.cos(angles), np.sin(angles)])
        self.store_index("waves", torch.from_numpy(waves).to(self.anchor))
        self.store_index("shape_products", as_real_table(products, self).flatten(1))
        self.store_index("mode_products", torch.from_numpy(outer).to(self.anchor))
        self.store_index("index", torch.from_numpy(index))

    def forward(self, sent: Tensor, weights: Tensor) -> Tensor:
        """``[..., sources * count, sources * count]``.

        Args:
            sent: ``[..., sources, blocks, size]``.
            weights: 1/N, ``[..., blocks, size]``.
        """
        if sent.shape[-3] == 1:
            return self._of_power(abs2(sent.squeeze(-3)), weights)
        # The real parts are symmetric in the sources and the imaginary ones antisymmetric, so
        # their sum loses nothing.
        cross = sent.conj().unsqueeze(-3) * sent.unsqueeze(-4)
        blocks = self._of_power(cross.real + cross.imag, weights[..., None, None, :, :])
        blocks = blocks * (0.5 + 0.5j) + blocks.transpose(-4, -3) * (0.5 - 0.5j)
        return blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)

    @full_precision
    def _of_power(self, power: Tensor, weights: Tensor) -> Tensor:
        rows = torch.stack([power * weights, power * weights.mean(-1, keepdim=True)], -3)
        if len(self.mode_products) == 2:
            rows = rows.sum(-2, keepdim=True)
        by_modes = (rows.flatten(-3, -2) @ self.waves).mT @ self.mode_products
        table = as_complex((by_modes.mT.contiguous() @ self.shape_products).unflatten(-1, (-1, 2)))
        return take(table.flatten(-2), self.index.flatten()).unflatten(-1, self.index.shape)


def as_real_table(array: np.ndarray, layer: Layer) -> Tensor:
    """A complex table as a real tensor, at the layer's precision."""
    return as_real(torch.from_numpy(np.ascontiguousarray(array + 0j))).to(layer.anchor)


def _block_basis(windows: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
    """Real orthogonal rows of unit RMS, the first constant; and the share that they leave out."""
    size = windows.shape[-1]
    rows = windows.reshape(-1, size)
    rows = rows[abs(rows).max(1) > 0]
    varying = rows - rows.mean(1, keepdims=True)
    if np.iscomplexobj(rows):
        varying = np.vstack([varying.real, varying.imag])
    _, values, vectors = np.linalg.svd(varying, full_matrices=False)
    left_out = np.append(np.cumsum(values[::-1] ** 2)[::-1], 0) / np.sum(abs(rows) ** 2)
    rank = int(np.argmax(left_out <= tolerance))
    return np.vstack([np.ones(size), vectors[:rank] * size**0.5]), float(left_out[rank])
