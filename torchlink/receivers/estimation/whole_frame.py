"""The LMMSE estimate of a whole frame from its pilots, with its exact mean squared error."""

import numpy as np
from torch import Tensor

from torchlink._core.tensors import abs2, as_complex
from torchlink.receivers.estimation.expansion import as_real_table
from torchlink.receivers.estimation.iterative import IterativeEstimator
from torchlink.receivers.estimation.pilot_places import band_bins, bins_in_use


class WholeFrameLMMSE(IterativeEstimator):
    """`IterativeEstimator` without iterations, which `LMMSEEstimator` uses beyond a comb.

    Over the bins that a source sends on, the basis is not orthogonal. So the error there takes
    the whole posterior covariance of the coefficients, and not its diagonal alone.
    """

    gram_roots: Tensor

    def _weighs_symbols(self) -> bool:
        """With no iteration to follow, the start must see which pilots the data hardly reach."""
        return not self.waveform.per_bin

    def _prepare_error(self) -> None:
        super()._prepare_error()
        self.sent_power = self.waveform.symbols / len(band_bins(self.waveform))
        roots = []
        for in_use in bins_in_use(self.sent_pilots):
            values, vectors = np.linalg.eigh(self.expansion.mean_gram(in_use))
            roots.append(vectors * np.sqrt(values.clip(0)))
        self.store_index("gram_roots", as_real_table(np.stack(roots), self))

    def _error(self, factor: Tensor) -> Tensor:
        roots = as_complex(self.gram_roots)
        by_source = factor.unflatten(-1, (len(roots), -1)).transpose(-3, -2)
        errors = abs2(by_source @ roots).sum((-2, -1))
        return errors.mean(-1)[..., None, None] + self.expansion.dropped
