"""The plain MIMO channel of the detection papers."""

from torchlink._core.checks import require
from torchlink.waveforms.ofdm import OFDM


class Flat(OFDM):
    """One symbol on each antenna at a time, with no prefix: y = H·x + noise.

    It is OFDM with a single carrier, and takes only channels of one tap. The antennas share a
    power of 1, so the SNR is E‖H·x‖² / E‖noise‖².

    Args:
        blocks: the vectors of a frame, which all see one draw of the channel.
        spacing_khz: the symbol rate in kHz. It matters only if the channel moves.

    >>> from torchlink import LMMSE, QAM, Link, Rayleigh
    >>> link = Link(QAM(16), Flat(), Rayleigh(), LMMSE(), tx_antennas=8, rx_antennas=8)
    >>> link.observe(link.draw(5, 0), 0.01).operator.matrix().shape
    torch.Size([5, 1, 8, 8])
    """

    def __init__(self, blocks: int = 1, spacing_khz: float = 120.0) -> None:
        super().__init__(1, 0, blocks, spacing_khz)

    def check_lags(self, lags: range) -> None:
        require(
            lags == range(1),
            f"waveform=flat needs a channel of one tap, and this one has delays from {lags.start} "
            f"to {lags.stop - 1} samples: use channel=rayleigh with channel.taps=1, or "
            "waveform=ofdm, whose carriers each see a flat channel",
        )

    def extra_repr(self) -> str:
        return f"blocks={self.blocks}"
