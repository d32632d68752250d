"""LMMSE interpolation on a grid of pilots, as two filters of one dimension each."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import abs2, as_complex, inverse_of
from torchlink.receivers.estimation.expansion import as_real_table
from torchlink.receivers.estimation.grid_interpolation import GridInterpolator, PilotGrid

MAX_ENTRIES = 2**26
NEGLIGIBLE = 1e-10  # of the channel's power
TRIAL_SNRS_DB = (10, 20, 30)


class WienerInterpolator(GridInterpolator):
    """An LMMSE filter along one axis of the grid, and then one along the other.

    The second takes the results of the first, freed of their bias, as independent observations.
    The stated error does not assume that they are.

    Both filters solve for the white coefficients of the channel's modes, of which there are few.
    Their weights are found in double precision, which a high SNR needs. In the shapes below, i
    runs along the first filter's axis and m over its modes; j and n are those of the second.

    Args:
        time_first: filter over the blocks first, and not over the carriers.
    """

    mask: Tensor
    first_modes: Tensor
    second_modes: Tensor
    true_first_modes: Tensor
    true_second_modes: Tensor
    gram_roots: Tensor
    true_roots: Tensor

    def __init__(self, grid: PilotGrid, time_first: bool) -> None:
        super().__init__()
        self.time_first = time_first
        self.power = float(np.sum(abs(grid.frequency_factor) ** 2, 0).mean())
        in_frequency = grid.frequency_factor.T / math.sqrt(self.power)
        assumed = [_modes_of(grid.jakes_correlation), in_frequency]
        true = [_modes_of(grid.time_correlation), in_frequency]
        self.footprint = max(assumed[0].shape[1], true[0].shape[1]) * in_frequency.shape[1]
        require(
            self.footprint * grid.mask.size <= MAX_ENTRIES,
            f"interpolation=lmmse cannot hold {self.footprint} modes of the channel on "
            f"{grid.mask.size} bins (limit 2^26 for their product): use fewer waveform.blocks, or "
            "csi.interpolation=linear",
        )
        first, second = (0, 1) if time_first else (1, 0)
        shares = grid.shares if time_first else grid.shares.swapaxes(1, 2)
        # With these roots, the weighted error along a line is a norm of a few coefficients.
        both = np.hstack([assumed[second], true[second]])
        roots = np.linalg.qr(np.sqrt(shares)[..., None] * both, "r")
        gram_roots, true_roots = np.split(roots, [assumed[second].shape[1]], -1)
        self.store_index("mask", torch.from_numpy(grid.mask).to(self.anchor))
        self.store_index("first_modes", as_real_table(assumed[first], self))
        self.store_index("second_modes", as_real_table(assumed[second], self))
        self.store_index("true_first_modes", as_real_table(true[first], self))
        self.store_index("true_second_modes", as_real_table(true[second], self))
        self.store_index("gram_roots", as_real_table(gram_roots, self))
        self.store_index("true_roots", as_real_table(true_roots, self))

    @classmethod
    def in_better_order(cls, grid: PilotGrid) -> "WienerInterpolator":
        """The order with the lower mean error in dB.

        Along an axis on which the pilots are too far apart, the first filter makes errors that
        the second takes for signal. So the wrong order can cost many dB.
        """

        def log_error(candidate: WienerInterpolator) -> float:
            variances = (candidate.power * 10 ** (-snr_db / 10) for snr_db in TRIAL_SNRS_DB)
            return sum(math.log(candidate.error_at(grid, each)) for each in variances)

        # Where the orders are equally good, rounding errors must not decide.
        frequency_first, time_first = cls(grid, False), cls(grid, True)
        gain = log_error(frequency_first) - log_error(time_first)
        return time_first if gain > 1e-3 else frequency_first

    def forward(self, estimates: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        first_modes = _in_double(self.first_modes)
        second_modes = _in_double(self.second_modes)
        precisions = self._oriented(self.mask / (variances.double() / self.power + NEGLIGIBLE)).mT
        unweighted = _unweighted_filter(first_modes, precisions)
        first_filter = unweighted * precisions.unsqueeze(-2)
        errors = (unweighted * first_modes.T).real.sum(-2).mT + NEGLIGIBLE**2

        # Without its bias, an estimate ĥ of error e and prior variance v has the precision
        # 1/e − 1/v, and its product with that precision is ĥ/e.
        prior_variances = abs2(first_modes).sum(-1, keepdim=True) + NEGLIGIBLE**2
        extrinsic = (errors.reciprocal() - prior_variances.reciprocal()).clamp(min=0)
        second_filter = _unweighted_filter(second_modes, extrinsic) / errors.unsqueeze(-2)

        dtype = estimates.dtype
        values = self._oriented(estimates)
        values = torch.einsum("...sjmi,...rsij->...rsmj", first_filter.to(dtype), values)
        values = first_modes.to(dtype) @ values
        values = torch.einsum("...sinj,...rsij->...rsin", second_filter.to(dtype), values)
        response = self._oriented(values @ second_modes.to(dtype).T)
        error = self._error(first_filter, second_filter, self._oriented(variances).mT)
        return response, error.to(variances.dtype)

    def _error(self, first_filter: Tensor, second_filter: Tensor, variances: Tensor) -> Tensor:
        """The mean squared error: the noise that passes, plus the bias of each true mode.

        Args:
            first_filter: ``[..., sources, j, m, i]``.
            second_filter: ``[..., sources, i, n, j]``.
            variances: of the estimates, ``[..., sources, j, i]``.
        """
        first_modes = _in_double(self.first_modes)
        true_first_modes = _in_double(self.true_first_modes)
        weights = _in_double(self.gram_roots) @ second_filter

        noise_covariance = (first_filter * variances.unsqueeze(-2)) @ first_filter.mH
        noise = ((first_modes @ noise_covariance) * first_modes.conj()).real.sum(-1)
        of_noise = (abs2(weights).sum(-2) * noise.mT).sum((-3, -2, -1))

        passed = (first_modes @ (first_filter @ true_first_modes)).movedim(-3, -1)
        found = (weights.unsqueeze(-3) * passed.unsqueeze(-2)) @ _in_double(self.true_second_modes)
        wanted = true_first_modes[..., None, None] * _in_double(self.true_roots).unsqueeze(-3)
        return of_noise + self.power * abs2(found - wanted).sum((-5, -4, -3, -2, -1))

    def _oriented(self, values: Tensor) -> Tensor:
        """``[..., blocks, carriers]`` to ``[..., i, j]``, and back."""
        return values if self.time_first else values.mT


def _modes_of(correlation: np.ndarray) -> np.ndarray:
    """A ``[points, rank]`` such that A·Aᴴ is the correlation."""
    powers, vectors = np.linalg.eigh(correlation)
    kept = powers > NEGLIGIBLE
    return vectors[:, kept] * np.sqrt(powers[kept])


def _in_double(table: Tensor) -> Tensor:
    return as_complex(table.double())


def _unweighted_filter(modes: Tensor, precisions: Tensor) -> Tensor:
    """(I + AᴴDA)⁻¹Aᴴ, for the modes A ``[points, rank]`` and the diagonal D ``[..., points]``."""
    gram = (modes.mH * precisions.unsqueeze(-2)) @ modes
    identity = torch.eye(modes.shape[-1], dtype=gram.dtype, device=gram.device)
    return inverse_of(gram + identity) @ modes.mH
