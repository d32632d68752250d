"""Maximal-ratio combining with decision feedback, for zero-padded Zak waveforms."""

import torch
from torch import Tensor

from torchlink._checks import require, require_range
from torchlink._tensors import MIN_VARIANCE, abs2, lookup, mean_power
from torchlink.channels import Realisation, TapRealisation
from torchlink.mapping import Mapper
from torchlink.mapping.informed import InformedMapper
from torchlink.mapping.masked import MaskedMapper
from torchlink.receivers.detection.base import ScaleFreeEqualiser
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.detection.scale import at_unit_scale
from torchlink.receivers.detection.settling import Iteration, settle
from torchlink.receivers.operator import Operator
from torchlink.transforms.fourier import idft
from torchlink.waveforms import Grid

DENSE_BITS, DENSE_DAMPING = 6, 0.25  # from 64QAM on, the authors' program trusts a decision less
STALLED = 1e-6  # a smaller relative fall of ‖Δ‖² may be rounding


class MRC(ScaleFreeEqualiser):
    """The rake detector of Thaj and Viterbo (2020), for OTFS and OTSM with ``prefix=zero``.

    It starts from the decisions of :class:`OneTap`. Each pass takes the delays m in turn, over all
    blocks at once: it combines c = x̃ₘ + Σₗ h*(m+l, l)·Δ[m+l] / Σₗ|h(m+l, l)|² from the residual Δ,
    decides on the symbols behind c, and updates Δ. It stops when ‖Δ‖ no longer falls.

    The LLRs take the decisions on all other symbols to be right, so they are too confident.

    Args:
        iterations: the most passes that a frame gets.
        damping: the weight ω of the decisions against c; by default 1, and 0.25 from 64 points on.
    """

    iterates = True

    def __init__(self, iterations: int = 50, damping: float | None = None) -> None:
        super().__init__()
        require_range("iterations", iterations, 1, 10_000)
        require_range("damping", 1 if damping is None else damping, 1e-3, 1)
        self.iterations, self.damping = iterations, damping

    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        damping = self.damping or (DENSE_DAMPING if mapper.bits_per_group >= DENSE_BITS else 1.0)
        rake = _Rake(received, operator, noise_var, mapper, damping)
        estimate, variance = settle(rake, self.iterations)
        batch = received.shape[:-2]
        return estimate.view(*batch, -1, operator.symbols), variance.view(*batch, 1, -1)

    def check(self, operator: Operator, mapper: Mapper) -> None:
        waveform = operator.waveform
        require(
            waveform.spans_blocks and waveform.grid.padding > 0 and type(operator) is Operator,
            "detector=mrc needs waveform=otfs or otsm with waveform.prefix=zero, and one channel: "
            "use those, or detector=ep",
        )
        require(
            mapper.group_size == 1,
            "detector=mrc decides on single symbols, and this mapper has groups: "
            "use mapper=qam or psk, or detector=ep",
        )

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        # A step works on one delay alone, so many frames at once still fit the cache.
        return 1 + len(_lags(operator.channel, operator.waveform.grid)) // 8


class _Rake(Iteration):
    """All that a pass needs, with the delay first and ``[frames, blocks, 1]`` last.

    Attributes:
        taps, weights: ``[delays, lags, ...]``: h(m+l, l), and its share in the combination.
        sent, residual: x̃ for each delay, and Δ for each sample.
    """

    def __init__(
        self,
        received: Tensor,
        operator: Operator,
        noise_var: Tensor,
        mapper: Mapper,
        damping: float,
    ) -> None:
        self.waveform, self.damping, batch = operator.waveform, damping, received.shape[:-2]
        self.lags = _lags(operator.channel, self.waveform.grid)
        self.slicer = _Slicer(mapper)
        decided = mapper(mapper.decide(*one_tap(received, operator, noise_var)))
        self.sent = _by_delay(self.waveform.spread(decided))
        self.residual = _by_delay(idft(received - operator.apply(decided)))
        self.taps = _taps(operator.channel.expand(batch), self.lags, self.waveform.grid)
        inverse = (abs2(self.taps).sum(1, keepdim=True) + MIN_VARIANCE).reciprocal()
        self.weights = self.taps.conj() * inverse
        self.noise_gain = inverse.mean(-2).flatten(1).T.unsqueeze(-2)
        self.noise_var = noise_var.expand(*batch, 1, 1).reshape(-1, 1, 1)
        self.left = torch.full_like(self.noise_var, torch.inf)

    def step(self) -> tuple[Tensor, Tensor, Tensor]:
        waveform, estimates = self.waveform, []
        sent, residual = list(self.sent.unbind()), list(self.residual.unbind())
        for delay, (taps, weights) in enumerate(zip(self.taps, self.weights, strict=True)):
            echoes = [(delay + lag) % waveform.size for lag in self.lags]
            combined = sent[delay]
            for echo, weight in zip(echoes, weights, strict=True):
                combined = torch.addcmul(combined, weight, residual[echo])
            estimates.append(waveform.despread(combined))
            new = waveform.spread(self.slicer(estimates[-1], delay))
            if self.damping < 1:
                new = torch.lerp(combined, new, self.damping)
            surplus, sent[delay] = sent[delay] - new, new
            for echo, tap in zip(echoes, taps, strict=True):
                residual[echo] = torch.addcmul(residual[echo], tap, surplus)
        self.sent, self.residual = torch.stack(sent), torch.stack(residual)
        before, self.left = self.left, mean_power(self.residual.squeeze(-1)).mean(0).unsqueeze(-1)
        variance = torch.maximum(self.noise_var, self.left) * self.noise_gain
        finished = ~(self.left < (1 - STALLED) * before).flatten()
        return torch.stack(estimates).squeeze(-1).permute(1, 2, 0), variance, finished

    def keep(self, frames: Tensor) -> None:
        for name in ("sent", "residual", "taps", "weights", "noise_gain", "noise_var", "left"):
            setattr(self, name, getattr(self, name).index_select(-3, frames))


class _Slicer:
    """The nearest legal symbols of one delay, where pilots may have taken the place of some."""

    def __init__(self, mapper: Mapper) -> None:
        powers = getattr(mapper, "powers", None)
        self.amplitudes = None if powers is None else powers.sqrt().split(1, -1)
        while isinstance(mapper, InformedMapper | MaskedMapper):
            mapper = mapper.mapper
        self.mapper = mapper

    def __call__(self, estimate: Tensor, delay: int) -> Tensor:
        if self.amplitudes is None:
            return self.mapper.nearest(estimate)
        amplitude = self.amplitudes[delay]
        return amplitude * self.mapper.nearest(estimate / (amplitude + MIN_VARIANCE))


def _lags(channel: Realisation, grid: Grid) -> range:
    """An estimate names no lags; within the padding they may lie on either side of 0."""
    if isinstance(channel, TapRealisation):
        return channel.lags[: grid.size]
    return range(-grid.padding, grid.padding + 1)[: grid.size]


def _by_delay(samples: Tensor) -> Tensor:
    """``[..., blocks, delays]`` as ``[delays, frames, blocks, 1]``."""
    return samples.reshape(-1, *samples.shape[-2:], 1).movedim(-2, 0).contiguous()


def _taps(channel: Realisation, lags: range, grid: Grid) -> Tensor:
    """The gain with which sample m arrives at m + lag, ``[delays, lags, frames, blocks, 1]``."""
    terms = channel.terms.expand(*channel.terms.shape[:-2], grid.blocks, grid.size)
    at = torch.arange(lags.start, lags.stop, device=terms.device)
    by_lag = torch.fft.ifft(terms).index_select(-1, at % grid.size)
    by_lag = by_lag.reshape(-1, *by_lag.shape[-3:]).permute(3, 1, 0, 2)
    arrivals = at.unsqueeze(-1) + torch.arange(grid.size - grid.padding, device=at.device)
    basis = terms.real.new_ones(1, grid.size) if channel.basis is None else channel.basis
    courses = lookup(basis.T, arrivals % grid.size).to(terms.dtype)
    taps = courses @ by_lag.flatten(-2)
    return taps.transpose(0, 1).unflatten(-1, (-1, grid.blocks, 1))
