"""From the layers to the transmit antennas."""

from torch import Tensor

from torchlink.transforms.linear_map import LinearMap


class EqualPower(LinearMap):
    """No precoding: each of ``tx`` antennas sends one layer, with an equal share of the power.

    It maps ``[..., layers, blocks, size]`` to ``[..., tx, blocks, size]``, bins or samples alike.
    """

    def __init__(self, tx: int) -> None:
        self.amplitude = tx**-0.5

    def apply(self, values: Tensor) -> Tensor:
        if self.amplitude == 1:
            return values
        return values * self.amplitude

    def adjoint(self, values: Tensor) -> Tensor:
        return self.apply(values)
