"""Following the phase of an oscillator through a frame, with the detected data as pilots."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlink._core.checks import require_range
from torchlink._core.tensors import MIN_VARIANCE, Layer, abs2, phasor, widened
from torchlink.channels import TapRealisation
from torchlink.frontend import Signal
from torchlink.layout import Layout
from torchlink.operators.layers import Unstack
from torchlink.operators.precoding import EffectiveChannel
from torchlink.receivers.model import ModelReceiver
from torchlink.receivers.receiver import Arrival, Receiver
from torchlink.transforms.fourier import dft, idft

DEFAULT_LINEWIDTH_HZ = 100.0
FIRST_ERROR = 1 / 8  # the phase error that the first pass expects, over the drift of a frame
DISTRUST = 4  # the power of its excess residual by which a block is discounted
FIRST_RELAXATION = 1.9
RELAXATIONS = (1.0, 3.0)
MAX_LLR = 30.0
MAX_PHASE_ERROR = 0.1  # in radians squared; beyond it, an error is no longer like noise


class PhaseTracker(Layer):
    r"""Estimates the oscillator's phase at every sample, and turns the samples back.

    Each pass estimates the channel, detects, and rebuilds the samples ŷ from the soft decisions.
    With the noise variance σ², and the variance s² of a Wiener process's step, the phases minimise

    $$ ∑_t \frac{|y_t e^{−jφ_t} − ŷ_t|^2}{σ^2} + \frac{(φ_t − φ_{t−1})^2}{2 s^2} $$

    So it removes a part of the interference between the carriers too. The phase error that is
    left is added to the noise. A pass costs as much as the receiver without a tracker.

    Args:
        linewidth_hz: that of the `WienerPhaseNoise` which it expects, in hertz; by default 100.
        passes: how many come before the last detection.

    >>> from torchlink import OFDM, QAM, TDL, Link, OneTap
    >>> from torchlink.frontend import Radio
    >>> radio = Radio(phase_noise_hz=100)
    >>> link = Link(QAM(4), OFDM(), TDL(), OneTap(), frontend=radio, tracker=PhaseTracker(100))
    """

    def __init__(self, linewidth_hz: float | None = None, passes: int = 4) -> None:
        super().__init__()
        if linewidth_hz is not None:
            require_range("linewidth_hz", linewidth_hz, 0, 1e9)
        require_range("passes", passes, 1, 100)
        self.linewidth_hz = linewidth_hz
        self.passes = passes

    def forward(self, arrival: Arrival, layout: Layout, receiver: Receiver) -> Arrival:
        """The arrival without the phase noise, as far as it is known.

        Args:
            arrival: the received bins of a batch of frames, with their noise variance.
            layout: what the transmitter and the receiver agree on.
            receiver: that of the link, whose estimator and detector are used.
        """
        if not isinstance(receiver, ModelReceiver):
            raise ValueError(
                f"tracker=phase needs a detector and a channel estimate, which "
                f"{type(receiver).__name__} does not show: use receiver=model, or tracker=none"
            )
        advance = _advance(arrival, layout, receiver)
        grid = layout.waveform.grid
        antennas = layout.antennas
        linewidth_hz = DEFAULT_LINEWIDTH_HZ if self.linewidth_hz is None else self.linewidth_hz
        step = max(2 * math.pi * linewidth_hz / grid.sample_rate_hz, MIN_VARIANCE)

        def in_time(bins: Tensor) -> Tensor:
            return idft(bins).roll(advance, -1).flatten(-2)

        received = in_time(antennas.with_antenna_axis(arrival.bins))
        noise_var = antennas.with_antenna_axis(arrival.noise_var)[..., 0, 0, 0]
        power = (abs2(received).mean((-2, -1)) - noise_var).clamp(min=0)

        def corrected(phases: Tensor, phase_error: Tensor | float) -> Arrival:
            turned = received * phasor(-phases).unsqueeze(-2)
            bins = dft(turned.unflatten(-1, (grid.blocks, -1)).roll(-advance, -1))
            return replace(
                arrival,
                bins=antennas.without_antenna_axis(bins),
                noise_var=antennas.per_frame(noise_var + power * phase_error),
                signal=arrival.signal and _turned_back(arrival.signal, phases),
            )

        # A step across a prefix is longer than one between the samples of a block.
        places = torch.arange(received.shape[-1], device=received.device)
        lengths = 1 + grid.cp * (places % grid.size == 0)
        stiffness = (places > 0) / (step * lengths.to(power.dtype))
        phases = torch.zeros_like(received[..., 0, :].real)
        phase_error: Tensor | float = min(FIRST_ERROR * step * grid.samples, MAX_PHASE_ERROR)
        relaxation: Tensor | float = FIRST_RELAXATION
        last_change = None
        for passes_left in reversed(range(self.passes)):
            current = corrected(phases, phase_error)
            bins, error_var = _rebuilt(current, layout, receiver)
            turned = in_time(antennas.with_antenna_axis(current.bins))
            expected = in_time(bins)
            precision = 2 * _trust(turned - expected, error_var, grid.size)
            weights = precision * abs2(expected).sum(-2) + MIN_VARIANCE
            slopes = precision * (turned * expected.conj()).imag.sum(-2)
            change = smooth(weights, weights * phases + slopes, stiffness) - phases
            mean_weight = weights.mean(-1)
            phase_error = (mean_weight * (mean_weight + 4 / step)).rsqrt()
            if passes_left:
                phase_error = phase_error + 2 * change.square().mean(-1)
                if last_change is not None:
                    relaxation = _relaxation(relaxation, last_change, change)
                last_change = change
                change = relaxation * change
            phase_error = phase_error.clamp(max=MAX_PHASE_ERROR)
            phases = phases + change
        return corrected(phases, phase_error)


def _advance(arrival: Arrival, layout: Layout, receiver: Receiver) -> int:
    """How many samples early each block's window was opened."""
    if layout.sync is not None:
        return layout.sync.advance
    truth = arrival.truth
    if truth is not None and isinstance(truth.channel, TapRealisation | EffectiveChannel):
        return truth.channel.advance
    return receiver.advance


def _turned_back(signal: Signal, phases: Tensor) -> Signal:
    """Without the phases of its windows, which are interpolated across the prefixes."""
    grid = signal.grid
    windows = phases.unflatten(-1, (grid.blocks, -1))
    before = torch.cat([windows[..., :1, :1], windows[..., :-1, -1:]], -2)
    shares = torch.arange(1, grid.cp + 1, dtype=phases.dtype, device=phases.device) / (grid.cp + 1)
    whole = torch.cat([torch.lerp(before, windows[..., :1], shares), windows], -1).flatten(-2)
    return signal.with_samples(signal.samples * phasor(-whole).unsqueeze(-2))


def _trust(residual: Tensor, noise_var: Tensor, size: int) -> Tensor:
    """The inverse noise variance of each sample, ``[..., samples]``.

    It is far lower in a block whose residual exceeds the noise. Its decisions are wrong, and would
    hold the phase where it is; it follows its neighbours instead.
    """
    noise_var = noise_var.unsqueeze(-1) + MIN_VARIANCE
    misfit = abs2(residual).mean(-2).unflatten(-1, (-1, size)).mean(-1) / noise_var
    return (misfit.clamp(min=1) ** -DISTRUST / noise_var).repeat_interleave(size, -1)


def _relaxation(last: Tensor | float, last_change: Tensor, change: Tensor) -> Tensor:
    """The factor ``[..., 1]`` on a pass's change, by Aitken's rule.

    The decisions and the channel's estimate hide a part of the error from each pass. How much the
    change has shrunk since the last pass shows how large a part.
    """
    shrinkage = (last_change - change).detach()
    progress = (last_change.detach() * shrinkage).sum(-1, keepdim=True)
    size = shrinkage.square().sum(-1, keepdim=True) + MIN_VARIANCE
    return (last * progress / size).clamp(*RELAXATIONS)


def _rebuilt(arrival: Arrival, layout: Layout, receiver: ModelReceiver) -> tuple[Tensor, Tensor]:
    """The noiseless bins ``[..., rx, blocks, size]`` of the soft decisions, and their noise."""
    received, operator, noise_var, _ = receiver.observe(arrival, layout)
    llr = receiver.detector(received, operator, noise_var, layout.prior)
    symbols, _ = layout.symbol_prior.given(widened(llr).clamp(-MAX_LLR, MAX_LLR)).moments()
    residual = Unstack(layout.antennas.rx).apply(received - operator.apply(symbols))
    return layout.antennas.with_antenna_axis(arrival.bins) - residual, noise_var


def smooth(weights: Tensor, weighted: Tensor, stiffness: Tensor) -> Tensor:
    """The x that minimises Σ weights·(x − m)² + stiffness·(x − the x before it)².

    The system is tridiagonal. Parallel cyclic reduction solves it in log₂ n steps. Its diagonal is
    kept as the sum of three positive parts, so that nothing cancels in single precision.

    Args:
        weights: positive, ``[..., n]``.
        weighted: the weights times the measurements m.
        stiffness: ``[n]``, of which the first is 0.
    """
    left = stiffness
    right = _shifted(stiffness, -1)
    distance = 1
    while distance < weights.shape[-1]:
        inverse = (weights + left + right).reciprocal()
        from_left = left * _shifted(inverse, distance)
        from_right = right * _shifted(inverse, -distance)
        weights, weighted = (
            each + from_left * _shifted(each, distance) + from_right * _shifted(each, -distance)
            for each in (weights, weighted)
        )
        left = from_left * _shifted(left, distance)
        right = from_right * _shifted(right, -distance)
        distance *= 2
    return weighted / weights


def _shifted(values: Tensor, distance: int) -> Tensor:
    """The value so many places earlier, and 0 where there is none."""
    return pad(values, (distance, -distance))
