"""Sending along the strongest directions of the channel."""

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import abs2, in_gpu_batches, phasor
from torchlink.precoding.base import Precoder


class EigenPrecoder(Precoder):
    """The strongest right singular vectors of H, with equal power on each.

    With one layer and one receive antenna this is maximum-ratio transmission.

    Args:
        per_carrier: choose them for each DFT bin, with phases that keep H·W smooth over the band.
            Otherwise one matrix serves all bins: the eigenvectors of the mean of HᴴH over those
            in use.

    The other arguments are those of `Precoder`.

    >>> from torchlink import QAM, Link, OneTap, Rayleigh
    >>> from torchlink.waveforms import Flat
    >>> link = Link(QAM(4), Flat(), Rayleigh(), OneTap(), tx_antennas=4, precoder=EigenPrecoder())
    >>> round(link.effective_channel(link.draw(1000, 0)).power().mean().item())
    4
    """

    _fixed = (*Precoder._fixed, "per_carrier")

    def __init__(self, layers: int = 1, delay_s: float = 0.0, *, per_carrier: bool = True) -> None:
        super().__init__(layers, delay_s)
        self.per_carrier = per_carrier

    def forward(self, response: Tensor | None, spectrum: Tensor) -> Tensor:
        assert response is not None
        if response.shape[-3] == 1:
            directions = _strongest(response, self.layers)
        elif self.per_carrier:
            directions = _with_smooth_phases(_strongest(response, self.layers), response)
        else:
            all_bins = (response * spectrum.sqrt()[..., None, None]).flatten(-3, -2)
            directions = _strongest(all_bins, self.layers).unsqueeze(-3)
        return directions * self.layers**-0.5

    def check(self, rx: int, tx: int) -> None:
        require(
            self.layers <= min(rx, tx),
            f"precoder.layers={self.layers}, but the channel between tx_antennas={tx} and "
            f"rx_antennas={rx} has at most {min(rx, tx)} directions: use fewer layers, or more "
            "antennas",
        )

    def extra_repr(self) -> str:
        return f"layers={self.layers}, delay_s={self.delay_s:g}, per_carrier={self.per_carrier}"


def _strongest(matrices: Tensor, count: int) -> Tensor:
    """Right singular vectors as columns ``[..., tx, count]``, each with a real first entry."""
    if matrices.shape[-2] == 1:
        row = matrices + (abs2(matrices).sum(-1, keepdim=True) == 0)  # No channel, so any beam.
        rows = row * abs2(row).sum(-1, keepdim=True).rsqrt()
    else:
        # On a GPU this waits for the device, and works in double precision as `spectrum_of` does.
        precise = matrices if matrices.is_cpu else matrices.to(torch.complex128)
        rows = in_gpu_batches(lambda part: torch.linalg.svd(part, full_matrices=False).Vh, precise)
        rows = rows[..., :count, :].to(matrices.dtype)
    first = rows[..., :1]
    return rows.mH * (first + (first == 0)).sgn().mT


def _with_smooth_phases(directions: Tensor, response: Tensor) -> Tensor:
    """Turn each bin's directions, so that each layer arrives in phase with the bin before.

    A singular vector has an arbitrary phase, and H·W could not be interpolated between pilots if
    that jumped. The turn that is left after one round over the bins is spread evenly over them,
    which keeps the impulse response of H·W short.
    """
    arriving = (response.unsqueeze(-1) * directions.unsqueeze(-3)).sum(-2)
    steps = (arriving.conj() * arriving.roll(-1, -3)).sum(-2).angle()
    left_over = phasor(steps.sum(-2, keepdim=True)).angle()
    steps = steps - left_over / steps.shape[-2]
    return directions * phasor(steps - steps.cumsum(-2)).unsqueeze(-2)
