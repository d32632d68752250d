"""The rules of precoders."""

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import Layer, abs2
from torchlink.contracts.rules import Contract, noise, require_close
from torchlink.operators.antennas import MAX_TX, Antennas
from torchlink.precoding import Precoder
from torchlink.waveforms import Grid

FRAMES = 16


class OnArray(Layer):
    """A precoder between arrays of some size, on random channels."""

    def __init__(self, precoder: Precoder, antennas: Antennas | None, grid: Grid) -> None:
        super().__init__()
        self.precoder = precoder
        self.antennas = antennas or _first_array_for(precoder)
        self.size = grid.size
        self.to(precoder.anchor)

    def responses(self, bins: int) -> Tensor:
        return noise(self, FRAMES, 1, bins, self.antennas.rx, self.antennas.tx)

    def forward(self, responses: Tensor) -> Tensor:
        """W of each frame."""
        spectrum = self.anchor.new_full((1, self.size), 1 / self.size)
        matrices = self.precoder(responses if self.precoder.needs_channel else None, spectrum)
        require(matrices.ndim >= 3, f"it gives {list(matrices.shape)}")
        return matrices.expand(len(responses), 1, -1, -1, -1)


def _first_array_for(precoder: Precoder) -> Antennas:
    layers = precoder.layers
    for tx in (min(2 * layers + 1, MAX_TX), *range(1, MAX_TX + 1)):
        try:
            precoder.check(layers, tx)
        except ValueError:
            continue
        return Antennas(layers, tx)
    raise ValueError(f"{type(precoder).__name__} refuses the usual arrays: check its link instead")


def precoder_shapes(trial: OnArray) -> None:
    """forward gives complex [..., size or 1, tx, layers], for flat channels too"""
    wanted = trial.antennas.tx, trial.precoder.layers
    for bins in (trial.size, 1):
        matrices = trial(trial.responses(bins))
        fits = matrices.shape[-3] in (1, trial.size) and matrices.shape[-2:] == wanted
        require(
            fits and matrices.is_complex(), f"it gives {matrices.dtype} {list(matrices.shape[-3:])}"
        )


def transmit_power(trial: OnArray) -> None:
    """the squared entries of W add up to 1 on average, on which SNR and Eb/N0 rest"""
    for bins in (trial.size, 1):
        powers = abs2(trial(trial.responses(bins))).sum((-2, -1)).flatten(1).mean(1)
        margin = 0.01 + 5 * float(powers.std()) / FRAMES**0.5
        require(abs(float(powers.mean()) - 1) < margin, f"they add up to {powers.mean():.4g}")


def frames_apart(trial: OnArray) -> None:
    """a frame's W does not depend on the other frames of its batch"""
    responses = trial.responses(trial.size)
    require_close(trial(responses[:1]), trial(responses)[:1])


def no_channel(trial: OnArray) -> None:
    """W is finite in a bin where the channel is 0"""
    responses = trial.responses(trial.size)
    responses[..., 0, :, :] = 0
    require(bool(trial(responses).isfinite().all()), "it holds NaN or Inf")


def weight_gradients(trial: OnArray) -> None:
    """W has a finite gradient in each trainable parameter"""
    parameters = [each for each in trial.parameters() if each.requires_grad]
    if not parameters:
        return
    with torch.enable_grad():
        responses = trial.responses(trial.size)
        gain = abs2(responses @ trial(responses)).mean()
        require(gain.requires_grad, "it is cut off from them")
        gradients = torch.autograd.grad(gain, parameters, materialize_grads=True)
    require(all(each.isfinite().all() for each in gradients), "the gradient holds NaN or Inf")


PRECODER = Contract(
    (precoder_shapes, transmit_power, frames_apart, no_channel, weight_gradients),
    lambda trial: trial(trial.responses(trial.size)),
)
