"""The rules of transmit and receive stages, and of anything else that serves as a front end."""

import torch
from torch import Tensor, nn

from torchlink._core.checks import require
from torchlink._core.seeds import seeded_generator
from torchlink._core.tensors import Layer, complex_normal
from torchlink._released.front_ends import stages_of
from torchlink.contracts.rules import Contract, require_close, require_gradient
from torchlink.frontend.stages import Signal, run_stages
from torchlink.operators.antennas import Antennas
from torchlink.waveforms import Grid

FRAMES = 3


class WithFrontEnd(Layer):
    """Gives a front end the device and the precision that a link would."""

    def __init__(self, frontend: nn.Module) -> None:
        super().__init__()
        self.frontend = frontend


def contract_on(grid: Grid, antennas: Antennas) -> Contract:
    """The rules for streams of this timing, between these antennas."""

    def some_samples(part: WithFrontEnd) -> Tensor:
        """Those of both ends, as ``[frames, users * tx + rx, samples]``."""
        like = part.anchor
        shape = FRAMES, antennas.users * antennas.tx + antennas.rx, grid.samples
        return complex_normal(shape, like, seeded_generator("contract", device=like.device))

    def through(part: WithFrontEnd, samples: Tensor) -> Tensor:
        stages = stages_of(part.frontend)
        generator = seeded_generator("stage", device=samples.device)
        sent = samples[:, antennas.rx :].unflatten(1, (antennas.users, antennas.tx))
        arrived = samples[:, : antennas.rx]
        sent = run_stages(stages.transmit, Signal(sent, grid, generator=generator)).samples
        arrived = run_stages(stages.receive, Signal(arrived, grid, generator=generator)).samples
        return torch.cat([arrived, sent.flatten(1, 2)], 1)

    def exercise(part: WithFrontEnd) -> Tensor:
        return through(part, some_samples(part))

    def shapes(part: WithFrontEnd) -> None:
        """each end gives a Signal with as many complex samples as it got"""
        exercise(part)

    def seeding(part: WithFrontEnd) -> None:
        """everything random comes from signal.generator, so that a seed fixes the result"""
        require(torch.equal(exercise(part), exercise(part)), "two equal calls differ")

    def frames_apart(part: WithFrontEnd) -> None:
        """a frame's samples do not depend on the other frames of its batch"""
        samples = some_samples(part)
        louder = torch.cat([samples[:1], 3 * samples[1:].flip(-1)])
        require_close(through(part, louder)[0], through(part, samples)[0])

    def finite(part: WithFrontEnd) -> None:
        """the samples and their gradients are finite, also where the input is 0"""
        samples = some_samples(part)
        samples[..., ::2] = 0
        require(bool(through(part, samples).isfinite().all()), "the output holds NaN or Inf")
        require_gradient(lambda each: through(part, each), samples)

    return Contract((shapes, seeding, frames_apart, finite), exercise)
