"""The error of a channel estimate whose pilots' codes may have been misread."""

import math

import torch
from torch import Tensor

from torchlink._core.bits import relative_weights
from torchlink._core.tensors import Layer, abs2, as_complex, as_real, product
from torchlink.channels import Channel
from torchlink.receivers.estimation.interpolation import Wiener
from torchlink.receivers.estimation.pilot_places import PilotPlaces
from torchlink.transforms.hadamard import fwht
from torchlink.waveforms import Waveform

SWEEPS = 3  # of the mean field: the error is then within 1 dB, and more gain little


class MisreadError(Layer):
    """The mean squared error of an estimate, under the posterior of the codes and the channel.

    Given the codes, the channel is Gaussian around its LMMSE estimate. The rules that read the
    codes are no likelihoods, and can be sure of a wrong one, so the posterior comes from the
    channel's prior. It is exact for one code from each antenna. Several subblocks get a mean-field
    approximation, which starts from the codes that were read.

    Hadamard codes form a group: once the code that was read is taken off, the pilots hold another
    code, which is number 0 if the reading was right.

    Args:
        channel: the model that serves as the prior.
        places: of a comb.
        layers: the transmit antennas, which take the pilots in turn.
        subblocks: the codes of each antenna in a block.

    Attributes:
        footprint: working values for each received sample.
    """

    carrier_weights: Tensor

    def __init__(
        self, waveform: Waveform, channel: Channel, places: PilotPlaces, layers: int, subblocks: int
    ) -> None:
        super().__init__()
        self.wiener = Wiener(waveform, channel, places.carriers[0], places.sources[0])
        self.layers = layers
        self.subblocks = subblocks
        self.footprint = math.ceil(self.wiener.analysis[..., 0].numel() / waveform.size)
        weights = places.in_use.flatten() / places.in_use.sum()
        self.store_index("carrier_weights", torch.from_numpy(weights).to(self.anchor))

    def forward(
        self, at_pilots: Tensor, noise_var: Tensor, response: Tensor, error_if_right: Tensor
    ) -> Tensor:
        """The error of each frame, ``[..., 1, 1]``.

        Args:
            at_pilots: least squares under the codes that were read, ``[..., rx, blocks, pilots]``.
            noise_var: ``[..., 1, 1]``.
            response: the estimate, ``[..., rx, blocks, sources * band]``.
            error_if_right: what the estimator states for known codes, ``[..., 1, 1]``.
        """
        synthesis = as_complex(self.wiener.synthesis)
        singular_values = self.wiener.singular_values
        inverse = (singular_values.square() + noise_var).reciprocal()
        mode_power = product(abs2(synthesis), self.carrier_weights)
        lmmse_error = (noise_var * inverse * mode_power).sum(-1) + self.wiener.unobserved_power

        # On these projections, the log-likelihood of the codes is |their sum|² / noise_var.
        scale = inverse.sqrt().unsqueeze(-2)
        projections = self._projections(at_pilots.transpose(-3, -2), singular_values * scale)
        posterior = self._posterior(projections, noise_var[..., None, None])
        as_read = projections[..., :1, :]
        shift, variance = _moments(projections - as_read, posterior)
        all_right = posterior[..., 0, 0].prod(-1)

        def by_mode(values: Tensor) -> Tensor:
            """The sum over the subblocks, ``[..., blocks, rx, modes, 2]``."""
            return values.sum((-3, -2)).unflatten(-1, (-1, len(synthesis), 2))

        def as_response(values: Tensor) -> Tensor:
            return (as_complex(by_mode(values)) * scale).transpose(-3, -2) @ synthesis

        residual = response - as_response(as_read)
        spread = (by_mode(variance).sum(-1).mean(-2) * inverse * mode_power).sum(-1)
        error = self._power(residual - as_response(shift)) + spread + lmmse_error
        # As far as the codes are right, the estimator's own statement stands.
        error = error - all_right * (self._power(residual) + lmmse_error)
        error = error.relu() + all_right * error_if_right[..., 0]
        return error.mean(-1)[..., None, None]

    def _projections(self, at_pilots: Tensor, gains: Tensor) -> Tensor:
        """Each subblock of ``[..., blocks, rx, pilots]`` under each code, on the channel's modes.

        Returns:
            Real ``[..., blocks, layers * subblocks, codes, rx * modes * 2]``.
        """
        code_length = at_pilots.shape[-1] // (self.layers * self.subblocks)
        analysis = as_complex(self.wiener.analysis) * (gains * code_length**0.5)
        terms = as_real(at_pilots.mT.unsqueeze(-1) * analysis.unsqueeze(-2)).flatten(-3)
        by_subblock = terms.unflatten(-2, (self.subblocks, code_length, self.layers))
        return fwht(by_subblock.movedim(-3, -1).flatten(-4, -3)).mT

    def _posterior(self, projections: Tensor, noise_var: Tensor) -> Tensor:
        """The probability of each code, ``[..., blocks, layers * subblocks, 1, codes]``."""
        energy = projections.square().sum(-1).unsqueeze(-2)
        if self.subblocks == 1:
            return _normalised(energy, noise_var)

        def given_others(mean: Tensor) -> Tensor:
            others = mean.sum(-3, keepdim=True) - mean
            return _normalised(energy + 2 * product(others, projections.mT), noise_var)

        posterior = given_others(projections[..., :1, :])
        for _ in range(SWEEPS - 1):
            posterior = given_others(product(posterior, projections))
        return posterior

    def _power(self, response: Tensor) -> Tensor:
        """The mean over the carriers in use and the receive antennas, ``[..., blocks]``."""
        weights = self.carrier_weights.unsqueeze(-1).expand(-1, 2).flatten()
        return product(as_real(response).flatten(-2).square(), weights).mean(-2)


def _normalised(scores: Tensor, noise_var: Tensor) -> Tensor:
    """Probabilities along the last axis, from log-likelihoods times ``noise_var``."""
    logits = scores / noise_var
    weights = relative_weights(logits, logits.amax(-1, keepdim=True))
    return weights / weights.sum(-1, keepdim=True)


def _moments(values: Tensor, posterior: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance over the codes of ``[..., codes, n]``, each ``[..., 1, n]``."""
    mean = product(posterior, values)
    return mean, product(posterior, values.square()) - mean.square()
