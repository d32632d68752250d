"""The per-user equalisers of the wavelet SC-FDMA paper."""

from typing import Literal

from torch import Tensor

from torchlink._core.checks import require, require_choice
from torchlink._core.tensors import MIN_VARIANCE, abs2, product
from torchlink.channels.realisation import unit_vectors
from torchlink.mapping import Mapper
from torchlink.receivers.detection.base import ScaleFreeEqualiser
from torchlink.receivers.operator import Operator, own_shares
from torchlink.receivers.solvers.dense import dense_footprint, require_dense, times
from torchlink.receivers.solvers.scale import at_unit_scale
from torchlink.transforms.fourier import idft
from torchlink.waveforms import SCFDMA


class PerUser(ScaleFreeEqualiser):
    """Equalises the whole block with each user's channel, then takes that user's carriers.

    These are eqs. 8 to 13 of Lu, El-Hajjar and Yang: each carrier is scaled to unit gain before
    the user's inverse transform. The other users are ignored, so under the DWT with independent
    channels the BER has a high floor. The variance returned includes their interference.

    Args:
        criterion: ``mf`` (matched filter), ``zf`` or ``mmse``.
    """

    takes_antennas = False

    def __init__(self, criterion: Literal["mf", "zf", "mmse"] = "mmse") -> None:
        super().__init__()
        require_choice("criterion", criterion, ("mf", "zf", "mmse"))
        self.criterion = criterion

    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        weights = self._weights(operator, noise_var)
        identity = unit_vectors(operator.symbols, 1, received)
        interference = abs2(weights @ operator.matrix() - identity).sum(-1)
        return times(weights, received), interference + noise_var * abs2(weights).sum(-1)

    def _weights(self, operator: Operator, noise_var: Tensor) -> Tensor:
        """The equaliser as matrices ``[..., blocks, symbols, size]``."""
        waveform = operator.waveform
        assert isinstance(waveform, SCFDMA)
        has_own_channels = operator.antennas.users > 1
        response = operator.channel.frequency_response()
        if not has_own_channels:
            response = response.unsqueeze(-3)
        response = response.expand(*response.shape[:-1], waveform.size)
        taps = response.conj()
        if self.criterion != "mf":
            loading = noise_var.unsqueeze(-3) if self.criterion == "mmse" else MIN_VARIANCE
            taps = taps * (abs2(response) + loading).reciprocal()
        to_carriers = waveform.transform(idft(unit_vectors(waveform.size, 1, response)))
        carrier_gains = product((taps * response).real, abs2(to_carriers)).clamp(min=MIN_VARIANCE)
        rows = taps.unsqueeze(-1) * to_carriers * carrier_gains.reciprocal().unsqueeze(-2)
        symbols = waveform.from_carriers(rows).movedim(-2, 0)
        if has_own_channels:
            return own_shares(symbols).movedim(0, -1)
        return symbols.squeeze(-3).movedim(0, -1)

    def check(self, operator: Operator, mapper: Mapper) -> None:
        require(
            isinstance(operator.waveform, SCFDMA) and operator.placement is None,
            "detector=per_user needs waveform=sc_fdma without SLM and with prefix=cyclic: "
            "use one_tap or lmmse",
        )
        require_dense(operator, "per_user")

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        return dense_footprint(operator)
