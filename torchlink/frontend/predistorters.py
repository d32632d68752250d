"""Predistorters at the sample rate, before the pulse. For a single carrier that is on symbols."""

import torch
from torch import Tensor, nn

from torchlink._core.checks import require, require_range
from torchlink._core.tensors import abs2, as_complex, as_real, widened
from torchlink.frontend.amplifier import saturation_of
from torchlink.frontend.distortion import Clipper
from torchlink.frontend.shaping import match, shape
from torchlink.frontend.stages import Signal, TransmitStage

OVERSAMPLING = 4  # at which the classical predistorters look for peaks
ENVELOPE_OVERSAMPLING = 2  # at which the networks see the power
SILENT_POWER = 1e-3  # A weaker sample has no phase to speak of, and its correction fades out.


class NeuralPredistorter(TransmitStage):
    """Small networks that correct each sample in turn, given its neighbours.

    A network sees the neighbours, turned by the sample's own phase, and the power that the pulse
    gives at and between them. So turning the signal turns the output with it. The predistorter
    starts as the identity, and leaves silence silent.

    Args:
        reach: the neighbours on each side.
        width: the units of each of a network's two hidden layers.
        iterations: how many networks follow each other.
    """

    _fixed = ("reach",)

    def __init__(self, reach: int = 4, width: int = 32, iterations: int = 2) -> None:
        super().__init__()
        require_range("reach", reach, 0, 64)
        require_range("width", width, 1, 1024)
        require_range("iterations", iterations, 1, 16)
        self.reach = reach
        inputs = (2 + ENVELOPE_OVERSAMPLING) * (2 * reach + 1)
        self.networks = nn.ModuleList(_network(inputs, width) for _ in range(iterations))
        self.footprint = inputs + width

    def forward(self, signal: Signal) -> Signal:
        amplitude = signal.power**0.5
        samples = signal.samples / amplitude
        for network in self.networks:
            phase = samples * (abs2(samples) + SILENT_POWER).rsqrt()
            turned = self._windows(samples) * phase.conj().unsqueeze(-1)
            shaped = shape(signal.with_samples(samples), ENVELOPE_OVERSAMPLING).samples
            powers = self._windows(abs2(shaped) - 1, ENVELOPE_OVERSAMPLING)
            features = torch.cat([as_real(turned).flatten(-2), powers], -1)
            samples = samples + phase * as_complex(widened(network(features)))
        return signal.with_samples(samples * amplitude)

    def _windows(self, values: Tensor, rate: int = 1) -> Tensor:
        """``[..., samples, window]`` around each sample, of a frame that is taken to repeat."""
        length = values.shape[-1]
        margin = rate * self.reach
        places = torch.arange(-margin, length + margin, device=values.device) % length
        return values.index_select(-1, places).unfold(-1, 2 * margin + rate, rate)


class ClipAndFilter(TransmitStage):
    """Clips the envelope behind the pulse, and keeps what the matched filter passes of the change.

    Args:
        level_db: the clipper's limit, in dB above the nominal RMS.
        iterations: how often.
        step: the multiple of that change which is taken. Above 1 it makes up for the filter.
        trainable: tune the level and the step of each iteration.
    """

    log_levels: Tensor
    steps: Tensor
    footprint = 2 * OVERSAMPLING

    def __init__(
        self, level_db: float = 3.0, iterations: int = 2, step: float = 1.0, trainable: bool = False
    ) -> None:
        super().__init__()
        require_range("level_db", level_db, -20, 60)
        require_range("iterations", iterations, 1, 100)
        require_range("step", step, 0, 100)
        self.clipper = Clipper(0.0)
        self.store("log_levels", _log_amplitude(level_db).expand(iterations), trainable)
        self.store("steps", torch.full((iterations,), step), trainable)

    def forward(self, signal: Signal) -> Signal:
        for log_level, step in zip(self.log_levels, self.steps, strict=True):
            shaped = shape(signal, OVERSAMPLING)
            limit = log_level.exp() * signal.power**0.5
            change = self.clipper(shaped.samples / limit) * limit - shaped.samples
            in_band = match(shaped.with_samples(change)).samples
            signal = signal.with_samples(signal.samples + step * in_band)
        return signal


class SuccessivePredistorter(TransmitStage):
    r"""Moves the samples until a model of the amplifier gives the wanted ones.

    $$ x ← x + μ (γ s − g(x)) $$

    Here s is the input, and g is the pulse, the model and the matched filter.

    Args:
        model: the amplifier, as `PowerAmplifier` takes it.
        backoff_db: the input back-off at which the model is driven, in dB.
        iterations: how often.
        step: μ.
        gain: γ.
        oversampling: the rate at which the model works, over the sample rate.
        trainable: tune the back-off, the gain and the step of each iteration.
    """

    log_levels: Tensor
    gains: Tensor
    steps: Tensor

    def __init__(
        self,
        model: nn.Module,
        backoff_db: float = 3.0,
        iterations: int = 2,
        step: float = 0.5,
        gain: float = 0.85,
        oversampling: int = OVERSAMPLING,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        require(isinstance(model, nn.Module), f"the amplifier {model!r} is no nn.Module")
        require_range("backoff_db", backoff_db, -20, 120)
        require_range("iterations", iterations, 1, 100)
        require_range("step", step, 0, 100)
        require_range("gain", gain, 0, 100)
        require_range("oversampling", oversampling, 1, 64)
        self.model = model
        self.oversampling = oversampling
        self.footprint = 2 * oversampling
        self.store("log_levels", _log_amplitude(backoff_db).expand(iterations), trainable)
        self.store("gains", torch.full((iterations,), gain), trainable)
        self.store("steps", torch.full((iterations,), step), trainable)

    def forward(self, signal: Signal) -> Signal:
        wanted = signal.samples
        unit = (signal.power / saturation_of(self.model)) ** 0.5
        for log_level, gain, step in zip(self.log_levels, self.gains, self.steps, strict=True):
            shaped = shape(signal, self.oversampling)
            level = log_level.exp() * unit
            output = match(shaped.with_samples(self.model(shaped.samples / level) * level))
            signal = signal.with_samples(signal.samples + step * (gain * wanted - output.samples))
        return signal


def _network(inputs: int, width: int) -> nn.Module:
    output = nn.Linear(width, 2)
    nn.init.zeros_(output.weight)
    nn.init.zeros_(output.bias)
    return nn.Sequential(
        nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), output
    )


def _log_amplitude(level_db: float) -> Tensor:
    """In nepers, a level moves as fast under an optimiser as the weights beside it."""
    return torch.tensor(10 ** (level_db / 20), dtype=torch.float64).log()
