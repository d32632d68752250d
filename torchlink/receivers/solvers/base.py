"""The solver interface: the linear step of LMMSE and EP."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchlink._core.frames import PerFrame, own_axes
from torchlink._core.tensors import abs2
from torchlink.mapping import Mapper
from torchlink.mapping.prior import symbol_powers
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.real_model import AXES, AxisPriors
from torchlink.waveforms.streams import side_by_side

MIN_GAIN = 1e-6  # below this, 1 − MMSE is lost in the rounding of float32
MAX_PRIOR_VARIANCE = 8.0  # over a symbol's power
PEAK_GAIN = 8  # about the largest gain of a fading channel over its mean


class Solver(PerFrame, ABC):
    """LMMSE estimation of x in y = G·x + noise, under independent Gaussian priors.

    Args:
        operator: G, at about unit scale.
        noise_var: positive, and broadcasts as ``[..., 1, 1]``.

    Attributes:
        noise_var: the noise that is assumed, which rounding keeps above a floor.
        mean_gain: the mean of the diagonal of GᴴG over each linear system.
    """

    operator: Operator
    noise_var: Tensor
    mean_gain: Tensor
    _per_frame = own_axes(operator=0, noise_var=2, mean_gain=2)

    @abstractmethod
    def __init__(self, operator: Operator, noise_var: Tensor) -> None: ...

    @abstractmethod
    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The unbiased correction to each prior mean, and the error variance after it.

        Args:
            residual: y − G·(prior means), complex ``[..., blocks, size]``.
            variance: of the priors; broadcasts as ``[..., blocks, symbols]``. Where it is 0 the
                symbol is known, and the results are finite but have no meaning.
        """

    @abstractmethod
    def extrinsic_by_axis(self, residual: Tensor, priors: AxisPriors) -> tuple[Tensor, Tensor]:
        """`extrinsic` in the real model, for a waveform that does not span blocks.

        Returns:
            The complex correction, and error variances that broadcast as ``priors.variance``.
        """

    def cavities(self, residual: Tensor, priors: AxisPriors) -> tuple[Tensor, Tensor]:
        """A further solve of EP, in the model that the priors' axes ask for.

        The results are shaped like those of `extrinsic_by_axis`.
        """
        if priors.variance.shape[AXES] == 2:
            return self.extrinsic_by_axis(residual, priors)
        variance = priors.variance.squeeze(AXES)
        correction, error_var = self.extrinsic(residual * priors.wanted, variance)
        return correction, error_var.unsqueeze(AXES)

    def symbol_gains(self) -> Tensor:
        """The diagonal of GᴴG, or an approximation; broadcasts as ``[..., blocks, symbols]``."""
        return approximate_gains(self.operator)

    def max_prior_variance(self) -> float:
        """The widest prior that is worth its cost, over the symbol's power."""
        return MAX_PRIOR_VARIANCE

    def pool(self, values: Tensor) -> Tensor:
        """Variances ``[..., blocks, symbols]``, averaged where one solve needs them equal."""
        return values

    @staticmethod
    @abstractmethod
    def footprint(operator: Operator, shared: bool) -> int:
        """Working values for each received sample; ``shared`` if all blocks have one prior."""


def approximate_gains(operator: Operator) -> Tensor:
    """About the diagonal of GᴴG, from the mean response and the leakage of each block."""
    antennas = operator.antennas
    of_streams = (
        abs2(operator.responses()).sum(-4) + antennas.rx * operator.leakage()[..., None, :, :]
    )
    of_bins = side_by_side(of_streams, operator.single.size) / antennas.tx
    return operator.symbol_average(of_bins)


def first_prior(mapper: Mapper, noise_var: Tensor) -> Tensor:
    """The symbols' variances before detection: the mapper's ``powers`` if it has any, or 1."""
    powers = symbol_powers(mapper)
    return noise_var.new_ones(1, 1) if powers is None else powers.to(noise_var)


def is_white(operator: Operator, prior_var: Tensor) -> bool:
    """Whether the symbols of each linear system have one prior variance, and fill all bins."""
    is_uniform = all(prior_var.shape[axis] == 1 for axis in operator.axes)
    return is_uniform and operator.symbols == operator.waveform.size


def safe_noise(noise_var: Tensor, largest_gain: Tensor) -> Tensor:
    """The noise, kept above the rounding error of GᴴG, which would else act as a channel."""
    return noise_var + 4 * torch.finfo(noise_var.dtype).eps * largest_gain.detach()
