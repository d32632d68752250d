"""What stands in the mapper's place on a link that carries complex values."""

from torch import Tensor

from torchlink._core.tensors import as_complex, as_tensor
from torchlink.mapping.base import Mapper


class GaussianSymbols(Mapper):
    """Symbols of any value, under a circular Gaussian prior of power 1.

    In place of two bits, a symbol takes its real and its imaginary part. Without a code, a frame
    passes those on as they are.
    """

    bits_per_group = 2

    def forward(self, bits: Tensor) -> Tensor:
        return as_complex(self._group_bits(bits))

    def llr(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        """There is no bit to know anything of."""
        return estimate.real.new_zeros(*estimate.shape[:-1], 2 * estimate.shape[-1])

    def posterior(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        return self.shrunk(estimate, as_tensor(variance, estimate).expand(estimate.shape))

    @staticmethod
    def shrunk(estimate: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance."""
        weight = (1 + variance).reciprocal()
        return estimate * weight, variance * weight
