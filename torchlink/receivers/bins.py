"""The channel as a small matrix in each frequency bin, which is all that one tap sees of it.

The matrices are so small and so many that each entry is a tensor of its own, which holds all bins.
"""

import torch
from torch import Tensor

from torchlink._core.tensors import abs2, spectrum_of
from torchlink.receivers.ldl import LDL, Triangle
from torchlink.waveforms.streams import by_antenna, side_by_side

MIN_SNR = 1e-3  # a weaker stream's gain would be lost in the rounding of 1 − mmse
MAX_UNROLLED = 4  # receive antennas up to which a loop of products is faster than a reduction


class Bins:
    """y = A·x + noise in each bin, where A = H/√tx since the streams share the power.

    What is sent is laid out as ``[..., blocks, tx * size]``, and what is received as
    ``[..., blocks, rx * size]``. A last axis of 1 broadcasts.

    Args:
        responses: H, complex ``[..., rx, tx, blocks, size]``; ``size`` is 1 if it is flat.
        size: bins in a block.

    Attributes:
        gram: HᴴH.
        trace: the trace of HᴴH, ``[..., blocks, size]``.
        is_scalar: there is one antenna at each end, so that solving is dividing.
    """

    def __init__(self, responses: Tensor, size: int) -> None:
        self.rx, self.tx = responses.shape[-4:-2]
        self.size = size
        self.is_scalar = self.rx == self.tx == 1
        self.columns = responses.unbind(-3)
        self.conjugates = [column.conj().resolve_conj() for column in self.columns]
        self.gram: Triangle = []
        for index, conjugate in enumerate(self.conjugates):
            *row, power = (_inner(conjugate, column) for column in self.columns[: index + 1])
            # relu stops the gradient where H is 0. There it is 0 anyway, but may meet an overflow.
            self.gram.append([*row, power.real.relu()])
        self.trace = _total([row[-1] for row in self.gram])

    def arriving(self, power: Tensor) -> Tensor:
        """The mean power ``[..., blocks, size]`` at a receive antenna, if ``power`` is sent."""
        if self.is_scalar:
            return power * self.trace
        parts = [row[-1] * each for row, each in zip(self.gram, self.split(power), strict=True)]
        return _total(parts) / (self.rx * self.tx)

    def solve(self, received: Tensor, loading: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """E·Aᴴ·y and noise·diag(E), for E = (AᴴA + loading)⁻¹.

        Args:
            loading, noise: broadcast as ``[..., blocks, 1]``.
        """
        if self.is_scalar:
            weight = (self.trace + loading).reciprocal_()
            taps = weight.to(self.conjugates[0].dtype).mul_(self.conjugates[0].squeeze(-3))
            return received * taps, noise * weight
        factors = LDL(self.gram, [self.tx * loading] * self.tx)
        estimate = self.join(factors.solve(self.matched(received))).mul_(self.tx**0.5)
        return estimate, self.join(factors.inverse_diagonal()) * (self.tx * noise)

    def equalisation(self, power: Tensor, noise: Tensor) -> "Equalisation":
        """For the ``power`` of each sent bin, and white ``noise`` ``[..., blocks, 1]``."""
        return Equalisation(self, power, noise)

    def eigenvalues(self) -> Tensor:
        """The eigenvalues of AᴴA, ``[..., blocks, size, tx]``."""
        if self.tx == 1:
            return self.trace.unsqueeze(-1)
        if self.tx == 2:
            (first,), (cross, second) = self.gram
            discriminant = abs2(cross) + (first - second).square() / 4
            # The root has no gradient at 0, where the two eigenvalues meet.
            radius = (discriminant + 1e-12 * self.trace.square() + 1e-30).sqrt()
            centre = self.trace / 2
            return torch.stack([centre - radius, centre + radius], -1).clamp(min=0) / 2
        rows = []
        for index, (*left, diagonal) in enumerate(self.gram):
            right = [row[index].conj() for row in self.gram[index + 1 :]]
            rows.append(torch.stack([*left, diagonal + 0j, *right], -1))
        return spectrum_of(torch.stack(rows, -2)) / self.tx

    def matched(self, received: Tensor) -> list[Tensor]:
        """Hᴴ·y, stream by stream."""
        antennas = by_antenna(received, self.rx)
        return [_inner(conjugate, antennas) for conjugate in self.conjugates]

    def split(self, values: Tensor) -> list[Tensor]:
        """Each stream's part of ``[..., blocks, tx * size]``."""
        if values.shape[-1] == 1:
            return [values] * self.tx
        return list(values.chunk(self.tx, -1))

    def join(self, streams: list[Tensor]) -> Tensor:
        """The inverse of `split`, in new memory."""
        streams = list(torch.broadcast_tensors(*streams))
        return torch.cat([each.expand(*each.shape[:-1], self.size) for each in streams], -1)


class Equalisation:
    """LMMSE estimation in each bin, with W = (A·diag(power)·Aᴴ + noise)⁻¹.

    With several antennas it factors HᴴH + tx·noise/power among the streams, which is smaller and
    better conditioned than the inverse of W.
    """

    def __init__(self, bins: Bins, power: Tensor, noise: Tensor) -> None:
        self._bins = bins
        if bins.is_scalar:
            self._noise = noise
            self._weights = (bins.arriving(power) + noise).reciprocal_()
            return
        trace = bins.trace.mean(-1, keepdim=True)
        # Whitening subtracts what the streams explain, and must leave more than rounding.
        self._noise = noise + torch.finfo(trace.dtype).eps * 8 / bins.tx * trace.detach()
        weakest = MIN_SNR * self._noise
        least_power = weakest / (trace + weakest)
        self._powers = [torch.maximum(each, least_power) for each in bins.split(power)]
        self._loading = [bins.tx * self._noise / each for each in self._powers]
        self._factors = LDL(bins.gram, self._loading)
        self._mmse: list[Tensor] = []

    @property
    def gain(self) -> Tensor:
        """aᴴ·W·a for each sent bin, whose column of A is a."""
        if self._bins.is_scalar:
            return self._weights * self._bins.trace
        streams = zip(self._mmse_by_stream(), self._powers, strict=True)
        return self._bins.join([(1 - mmse).clamp(min=0) / power for mmse, power in streams])

    @property
    def mmse(self) -> Tensor:
        """1 − power·gain: the MMSE of each sent bin, as a share of its power."""
        if self._bins.is_scalar:
            return self._weights * self._noise
        return self._bins.join(self._mmse_by_stream())

    def match(self, received: Tensor) -> Tensor:
        """Aᴴ·W·y."""
        bins = self._bins
        if bins.is_scalar:
            return received * (bins.conjugates[0].squeeze(-3) * self._weights)
        streams = zip(self._factors.solve(bins.matched(received)), self._powers, strict=True)
        return bins.join([estimate * (bins.tx**0.5 / power) for estimate, power in streams])

    def whiten(self, received: Tensor) -> Tensor:
        """W·y."""
        bins = self._bins
        if bins.is_scalar:
            return received * self._weights
        residual = by_antenna(received, bins.rx)
        estimates = self._factors.solve(bins.matched(received))
        for column, estimate in zip(bins.columns, estimates, strict=True):
            residual = torch.addcmul(residual, column, estimate.unsqueeze(-3), value=-1)
        return side_by_side(residual) / self._noise

    def _mmse_by_stream(self) -> list[Tensor]:
        if not self._mmse:
            streams = zip(self._loading, self._factors.inverse_diagonal(), strict=True)
            self._mmse = [loading * diagonal for loading, diagonal in streams]
        return self._mmse


def _total(values: list[Tensor]) -> Tensor:
    return sum(values[1:], values[0])


def _inner(left: Tensor, right: Tensor) -> Tensor:
    """The sum of the products over the receive antennas."""
    if left.shape[-3] > MAX_UNROLLED:
        return (left * right).sum(-3)
    first, *others = zip(left.unbind(-3), right.unbind(-3), strict=True)
    total = torch.mul(*first)
    for factors in others:
        total = torch.addcmul(total, *factors)
    return total
