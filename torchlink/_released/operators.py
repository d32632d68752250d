"""The released class for users with channels of their own."""

from torchlink.antennas import Antennas
from torchlink.channels import Realisation
from torchlink.receivers.operator import Operator
from torchlink.waveforms import Waveform
from torchlink.waveforms.placement import Placement


class MultiUserOperator(Operator):
    """An `Operator` whose channel has a last batch axis for the users of the waveform."""

    def __init__(
        self, channel: Realisation, waveform: Waveform, placement: Placement | None = None
    ) -> None:
        super().__init__(channel, waveform, placement, Antennas(users=waveform.users))
