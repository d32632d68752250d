"""The whitened matched filter, by preconditioned conjugate gradients on many systems at once."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchlink._tensors import accumulate, mean_power, pairs
from torchlink._tracing import has_values, look_period
from torchlink.receivers.detection.solver import of_frames
from torchlink.receivers.operator import Frames, Operator

# The power of the residual over the noise's. The error that it leaves in an estimate is at most
# that of so much more noise.
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-20}
BLIND_STEPS = 32  # where the residuals cannot be looked at


class Preconditioner(Protocol):
    """Roughly C⁻¹, where a diagonal is too rough."""

    def __mul__(self, bins: Tensor) -> Tensor: ...

    def of_frames(self, batch: torch.Size, frames: Frames) -> "Preconditioner": ...


@dataclass(frozen=True)
class Covariance:
    """C = G·diag(variance)·Gᴴ + noise_var, of the received bins.

    Attributes:
        operator, noise_var: as `Solver` takes them.
        variance: of the symbols; broadcasts as ``[..., blocks, symbols]``.
        preconditioner: roughly C⁻¹; a tensor is its diagonal, ``[..., blocks, size]``.
        tolerance: the power of the residual over the noise's at which a system is finished; by
            default, so little that it changes no decision.
    """

    operator: Operator
    variance: Tensor
    noise_var: Tensor
    preconditioner: Tensor | Preconditioner
    tolerance: float | None = None

    def match(self, bins: Tensor, max_steps: int) -> tuple[Tensor, Tensor]:
        """Gᴴ·C⁻¹·bins ``[..., blocks, symbols]``, and which blocks ``[..., blocks, 1]`` are
        unfinished after ``max_steps``.

        Each system stops by its own residual, so the others in the batch do not affect it.
        """
        direction = self.preconditioner * bins
        energy = self._dot(bins, direction)
        steps = max_steps if has_values(bins) else min(max_steps, BLIND_STEPS)
        matched, unfinished = self._descend(bins, direction, energy, energy > 0, steps)
        return self.operator.from_bins(matched) if self._is_white else matched, unfinished

    def _descend(
        self, residual: Tensor, direction: Tensor, energy: Tensor, active: Tensor, steps: int
    ) -> tuple[Tensor, Tensor]:
        limit = self.noise_var * (self.tolerance or TOLERANCE[energy.dtype])
        period = look_period(residual)
        total = residual.new_zeros(())
        for step in range(1, steps + 1):
            product, matched = self._multiply(direction)
            length = _ratio(energy, self._dot(direction, product), active)
            total = torch.addcmul(total, length, matched)
            residual = torch.addcmul(residual, length, product, value=-1)
            active = active & (mean_power(residual.detach()).mean(self._axes, keepdim=True) > limit)
            batch = active.shape[:-2]
            looks = step % period == 0 and step < steps and has_values(active)
            busy = int(active.any(-2).sum()) if looks else batch.numel()
            if busy == 0:
                break
            weighted = self.preconditioner * residual
            energy, previous = self._dot(residual, weighted), energy
            direction = torch.addcmul(weighted, _ratio(energy, previous, active), direction)
            if busy <= batch.numel() // 2:  # the finished frames drop out
                frames = active.any(-2)[..., 0].nonzero(as_tuple=True)
                state = residual[frames], direction[frames], energy[frames], active[frames]
                rest, still = self._of(batch, frames)._descend(*state, steps - step)
                total[frames] += rest
                return total, active.index_put(frames, still)
        return total, active

    def _multiply(self, bins: Tensor) -> tuple[Tensor, Tensor]:
        """C·bins, and Gᴴ·bins. White symbols stay in the bins, which spares the waveform."""
        if self._is_white:
            matched = self.operator.channel.adjoint_bins(bins)
            signal = self.operator.channel.apply_bins(matched * self.variance)
        else:
            matched = self.operator.adjoint(bins)
            signal = self.operator.apply(matched * self.variance)
        return accumulate(signal, self.noise_var, bins), matched

    def _of(self, batch: torch.Size, frames: Frames) -> "Covariance":
        variance, noise_var = (of_frames(x, batch, frames) for x in (self.variance, self.noise_var))
        whole = self.preconditioner
        part = (
            of_frames(whole, batch, frames)
            if isinstance(whole, Tensor)
            else whole.of_frames(batch, frames)
        )
        operator = self.operator.expand(batch)[frames]
        return Covariance(operator, variance, noise_var, part, self.tolerance)

    def _dot(self, left: Tensor, right: Tensor) -> Tensor:
        """The real part of the inner product in each system."""
        return (pairs(left) * pairs(right)).flatten(-2).sum(self._axes, keepdim=True)

    @property
    def _is_white(self) -> bool:
        return self.operator.is_white(self.variance)

    @property
    def _axes(self) -> tuple[int, ...]:
        return (-1,) if self._is_white else self.operator.axes


def _ratio(top: Tensor, bottom: Tensor, active: Tensor) -> Tensor:
    """0 for finished systems, whose 0/0 must not reach the gradient either."""
    return top * active / torch.where(active, bottom, 1)
