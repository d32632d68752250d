"""Taps that move, as the weights of a few polynomials of time.

Sample by sample, the taps of a frame take several times the space of all its other arrays.
"""

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import abs2, as_complex, as_real
from torchlink.channels import TapRealisation
from torchlink.channels.sampled import RANKS, polynomials

# The share of the power that the modes leave out of some trial frames, and at most of any others.
TRIAL_TOLERANCE = 1e-9
TOLERANCE = 1e-6
MAX_BASIS = 2**23  # values
TAPS_AT_ONCE = 2**20


def find_basis(trial: TapRealisation) -> Tensor | None:
    """The fewest rows ``[modes, samples]`` that hold such taps; None if that saves too little."""
    like = trial.gains
    samples = trial.grid.samples
    if trial[:1].taps().shape[-2] == 1:
        return None
    for modes in RANKS:
        if 4 * modes > samples or modes * samples > MAX_BASIS:
            break
        basis = polynomials(samples, modes, like=like)
        if _expand(trial, basis)[1] <= TRIAL_TOLERANCE:
            return basis
    return None


def tap_modes(channel: TapRealisation, basis: Tensor) -> Tensor:
    """The weights ``[frames, ..., modes, lags]`` of the basis."""
    weights, left_out = _expand(channel, basis)
    require(
        not left_out > TOLERANCE,
        f"some frames fade so much faster than most that tap_modes would miss {left_out:.1g} of "
        "their power: list the fields, with taps in place of tap_modes",
    )
    return weights


def _expand(channel: TapRealisation, basis: Tensor) -> tuple[Tensor, float]:
    """The weights, and the share of the power that they leave out."""
    samples = basis.shape[-1]
    frames, *pairs = channel.terms.shape[:-3]
    step = max(1, TAPS_AT_ONCE // (torch.Size(pairs).numel() * samples * len(channel.lags)))
    weights = []
    power = 0.0
    left_out = 0.0
    for start in range(0, frames, step):
        taps = channel[start : start + step].taps()
        parts = as_real(taps.expand(*taps.shape[:-2], samples, -1)).flatten(-2)
        own = basis @ parts / samples
        weights.append(as_complex(own.unflatten(-1, (-1, 2))))
        power += samples * float(abs2(weights[-1]).sum())
        left_out += float(torch.dist(basis.T @ own, parts)) ** 2
    return torch.cat(weights), left_out / max(power + left_out, 1e-300)
