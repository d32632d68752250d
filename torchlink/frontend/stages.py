"""Stages on the stream of samples, at the transmitter and at the receiver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchlink._core.checks import require
from torchlink._core.tensors import Layer, complex_dtype, mean_power
from torchlink.waveforms import Grid


@dataclass(frozen=True)
class Signal:
    """A batch of frames as streams of samples, prefixes included.

    Attributes:
        samples: complex ``[..., users, tx, samples]`` at the transmitter, and
            ``[..., rx, samples]`` at the receiver. Every axis is there, even with a length of 1.
        grid: the timing of a frame.
        power: the nominal mean power of each stream, with the noise at the receiver; a number, or
            a tensor that broadcasts against ``samples``. Zero padding does not count.
        oversampling: the rate of ``samples`` over the grid's sample rate. A stage that raises it
            needs a later one at the same end that brings it back to 1.
        advance: by how many of the grid's samples the stream starts before the frame does. A
            receiver starts early to catch the taps before lag 0.
        generator: for whatever a stage draws at random.
    """

    samples: Tensor
    grid: Grid
    power: Tensor | float = 1.0
    oversampling: int = 1
    advance: int = 0
    generator: torch.Generator | None = None

    @property
    def sample_rate_hz(self) -> float:
        """The rate of ``samples``."""
        return self.oversampling * self.grid.sample_rate_hz

    def with_samples(self, samples: Tensor, oversampling: int | None = None) -> "Signal":
        """The same signal with other samples.

        Args:
            samples: complex, with the same leading axes.
            oversampling: their rate, if it has changed.
        """
        return replace(self, samples=samples, oversampling=oversampling or self.oversampling)

    def with_power_of(self, other: "Signal") -> "Signal":
        """Each stream of each frame, scaled to the mean power that it has in another signal.

        Args:
            other: as a rule a stage's input, so that the stage cannot gain by sending more power.
        """
        own = mean_power(self.samples).clamp(min=torch.finfo(self.samples.dtype).tiny)
        return self.with_samples(self.samples * (mean_power(other.samples).sqrt() * own.rsqrt()))

    def blocks(self) -> Tensor:
        """The samples without prefixes, ``[..., blocks, size]``, at an ``oversampling`` of 1."""
        require(self.oversampling == 1, "blocks needs a signal at the sample rate: decimate first")
        return self.grid.receive(self.samples, self.advance)

    def __getitem__(self, frames: slice | Tensor) -> "Signal":
        """The ``frames`` of the first batch axis."""
        power = self.power
        if isinstance(power, Tensor) and power.ndim == self.samples.ndim and len(power) > 1:
            power = power[frames]
        return replace(self, samples=self.samples[frames], power=power)


Step = Callable[[Signal], Signal]
Kind = TypeVar("Kind")


class Stages(NamedTuple):
    """What a link runs at each end, and the working values for each sample that this needs."""

    transmit: Sequence[Step] | nn.ModuleList = ()
    receive: Sequence[Step] | nn.ModuleList = ()
    footprint: int = 1


class StageSource(Layer, ABC):
    """What a link takes as its ``frontend``."""

    @abstractmethod
    def _by_end(self) -> Stages: ...


class Stage(StageSource):
    """A step from a `Signal` to a `Signal`, at either end."""

    footprint = 1

    @abstractmethod
    def forward(self, signal: Signal) -> Signal:
        """The stage's output, most easily from `Signal.with_samples`.

        Args:
            signal: the output of the stage before it.
        """


class TransmitStage(Stage):
    """A step between the waveform and the channel, such as a predistorter or an amplifier.

    A subclass writes `forward`. Its signal has the samples ``[..., users, tx, samples]``. The
    receiver is not told of it, and the SNR refers to the power before it.

    Attributes:
        footprint: working values for each sample, from which batches are sized.

    >>> from torchlink import AWGN, OFDM, QAM, Link, OneTap
    >>> class Invert(TransmitStage):
    ...     def forward(self, signal):
    ...         return signal.with_samples(-signal.samples)
    >>> link = Link(QAM(4), OFDM(), AWGN(), OneTap(), frontend=Invert())
    >>> bits = link.random_bits(1)
    >>> bool(((link(bits, 1e-3) < 0) == bits).all())
    True
    """

    def _by_end(self) -> Stages:
        return Stages(transmit=(self,), footprint=self.footprint)


class ReceiveStage(Stage):
    """A step between the noise and the receiver, such as an oscillator, a converter or a filter.

    A subclass writes `forward`. Its signal has the samples ``[..., rx, samples]``. The receiver is
    not told of it, and takes the noise variance to be that before it.

    Attributes:
        footprint: working values for each sample, from which batches are sized.
    """

    def _by_end(self) -> Stages:
        return Stages(receive=(self,), footprint=self.footprint)


class Chain(StageSource):
    """Several stages at each end, in the order that the signal meets them.

    Besides stages it takes any module that maps samples of a nominal power of 1 to as many
    samples, such as a `RappAmplifier`, a `Clipper` or a `Quantiser`.

    Args:
        transmit: each a `TransmitStage`, or such a module.
        receive: each a `ReceiveStage`, or such a module.

    >>> from torchlink.frontend import Quantiser, RappAmplifier
    >>> radio = Chain(transmit=[RappAmplifier(backoff_db=6)], receive=[Quantiser(bits=8)])
    """

    _fixed = ("transmit", "receive")

    def __init__(self, transmit: Iterable[nn.Module] = (), receive: Iterable[nn.Module] = ()):
        super().__init__()
        self.transmit = nn.ModuleList(_as_stage(each, "transmit") for each in transmit)
        self.receive = nn.ModuleList(_as_stage(each, "receive") for each in receive)

    def _by_end(self) -> Stages:
        stages: list[Any] = [*self.transmit, *self.receive]
        footprint = max((stage.footprint for stage in stages), default=1)
        # The lists themselves are handed over, so that a link follows a change to them.
        return Stages(self.transmit, self.receive, footprint)


def _as_stage(layer: nn.Module, end: str) -> nn.Module:
    require(isinstance(layer, nn.Module), f"{end} holds {layer!r}: give stages or nn.Modules")
    if not hasattr(layer, "_by_end"):
        return _AtUnitPower(layer)
    stages = layer._by_end()  # type: ignore[operator]
    require(
        hasattr(layer, "footprint") and bool(getattr(stages, end)),
        f"{type(layer).__name__} is no {end} stage: list single stages, each at its own end",
    )
    return layer


class _AtUnitPower(Layer):
    footprint = 1

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, signal: Signal) -> Signal:
        return at_unit_power(self.module, signal)


def at_unit_power(module: nn.Module, signal: Signal) -> Signal:
    """Apply a module whose levels refer to a nominal power of 1."""
    samples = module(signal.samples * signal.power**-0.5)
    require_samples_like(signal.samples, samples, type(module).__name__)
    return signal.with_samples(samples * signal.power**0.5)


def stages_in(frontend: nn.Module | None, kind: type[Kind]) -> list[Kind]:
    """The layers of a kind that a front end holds."""
    layers = () if frontend is None else frontend.modules()
    return [layer for layer in layers if isinstance(layer, kind)]


def run_stages(stages: Iterable[Step], signal: Signal) -> Signal:
    """The signal behind all the stages of one end, which must keep its shape."""
    result = signal
    name = ""
    for stage in stages:
        result = stage(result)
        name = type(stage).__name__
        require(
            isinstance(result, Signal),
            f"{name} gave a {type(result).__name__}: return signal.with_samples(...)",
        )
    require_samples_like(signal.samples, result.samples, name)
    return result.with_samples(result.samples.to(complex_dtype(signal.samples)))


def require_samples_like(given: Tensor, returned: Tensor, name: str) -> None:
    if not isinstance(returned, Tensor):
        raise ValueError(f"the front end's {name} gave a {type(returned).__name__}: give samples")
    if not returned.is_complex() or returned.shape != given.shape:
        raise ValueError(
            f"the front end's {name} gave {returned.dtype} {list(returned.shape)}: give complex "
            f"samples {list(given.shape)}, at the rate and length that it got"
        )
