"""The iterative estimator with its constants, and its prior, made parameters."""

import torch
from torch import Tensor, nn

from torchlink._checks import require
from torchlink.layout import Layout
from torchlink.receivers.estimation.iterative import IterativeEstimator, Scales


class UnrolledEstimator(IterativeEstimator):
    """`IterativeEstimator` with learned constants. Untrained, the two are equal.

    It learns four factors on the variances of each iteration, the share of its error that the
    detector is told of, and the prior's power in each Doppler mode and each shape in delay. So
    training corrects a prior that is too loose; one that is too narrow has no coefficients to
    correct. The weights belong to one prior. The arguments are those of `IterativeEstimator`.
    """

    _fixed = (*IterativeEstimator._fixed, "iterations")

    def _add_parameters(self) -> None:
        modes, shapes = self.expansion.block_modes.shape[-2], len(self.expansion.spectra)
        shapes_of = {"modes": (modes, 1), "shapes": (shapes,), "error": ()}
        shapes_of |= dict.fromkeys(Scales._fields if self.iterations else (), (self.iterations,))
        self.logs = nn.ParameterDict(
            {name: self.anchor.new_zeros(shape) for name, shape in shapes_of.items()}
        )

    def check(self, layout: Layout) -> None:
        super().check(layout)
        require(
            layout.waveform is self.waveform and layout.pilots is self._given_pilots,
            "the estimator was built for another waveform or other pilots: build a new one",
        )

    def _scales(self, iteration: int) -> Scales:
        return Scales(*(self.logs[name][iteration].exp() for name in Scales._fields))

    def _prior_precision(self) -> Tensor:
        powers = (self.logs["modes"] + self.logs["shapes"]).flatten()
        return torch.exp(-powers.index_select(0, self.expansion.index)).repeat(self.senders.sources)

    def _admitted(self, error: Tensor) -> Tensor:
        return error * self.logs["error"].exp()
