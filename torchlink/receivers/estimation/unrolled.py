"""The iterative estimator with its constants, and its prior, made parameters."""

import torch
from torch import Tensor, nn

from torchlink._core.checks import require
from torchlink.layout import Layout
from torchlink.receivers.estimation.expansion import Expansion
from torchlink.receivers.estimation.iterative import IterativeEstimator
from torchlink.receivers.estimation.refinement import Scales
from torchlink.receivers.estimation.sources import source_count

# The names under which weights files hold the fields of Scales.
STORED_SCALES = ("variance", "divergence", "doubt", "noise")


class UnrolledEstimator(IterativeEstimator):
    """`IterativeEstimator` with learned constants. Untrained, the two are equal.

    It learns four factors on the variances of each iteration, the share of its error that the
    detector is told of, and the prior's power in each Doppler mode and each shape in delay. So
    training corrects a prior that is too loose; one that is too narrow has no coefficients to
    correct. The weights belong to one prior. The arguments are those of `IterativeEstimator`.
    """

    _fixed = (*IterativeEstimator._fixed, "iterations")

    def _add_parameters(self) -> None:
        modes = self.expansion.block_modes.shape[-2]
        shapes = len(self.expansion.spectra)
        sizes = {"modes": (modes, 1), "shapes": (shapes,), "error": ()}
        if self.iterations:
            sizes |= dict.fromkeys(STORED_SCALES, (self.iterations,))
        self.logs = nn.ParameterDict(
            {name: self.anchor.new_zeros(shape) for name, shape in sizes.items()}
        )

    def check(self, layout: Layout) -> None:
        super().check(layout)
        require(
            layout.waveform is self.waveform and layout.pilots is self.pilots,
            "the estimator was built for another waveform or other pilots: build a new one",
        )

    def _scales(self, iteration: int) -> Scales:
        return Scales(*(self.logs[name][iteration].exp() for name in STORED_SCALES))

    def _prior_precision(self, expansion: Expansion) -> Tensor:
        log_powers = self.logs["modes"] + self.logs["shapes"]
        # A finer expansion adds weaker modes and shapes, which keep the model's power.
        modes = expansion.block_modes.shape[-2] - log_powers.shape[0]
        shapes = len(expansion.spectra) - log_powers.shape[1]
        log_powers = nn.functional.pad(log_powers, (0, shapes, 0, modes)).flatten()
        of_one_source = torch.exp(-log_powers.index_select(0, expansion.index))
        return of_one_source.repeat(source_count(self.sent_pilots.antennas))

    def _reported_error(self, error: Tensor) -> Tensor:
        return error * self.logs["error"].exp()
