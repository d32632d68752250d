"""The released class for users with channels of their own."""

from torchlink.channels import Realisation
from torchlink.operators.antennas import Antennas
from torchlink.receivers.operator import Operator
from torchlink.waveforms import Waveform
from torchlink.waveforms.placement import Placement


class MultiUserOperator(Operator):
    """An `Operator` whose channel has a last batch axis for the users of the waveform."""

    def __init__(
        self, channel: Realisation, waveform: Waveform, placement: Placement | None = None
    ) -> None:
        super().__init__(channel, waveform, placement, Antennas(users=waveform.users))


def operator_for_detectors(
    channel: Realisation, waveform: Waveform, placement: Placement | None, antennas: Antennas
) -> Operator:
    """G as users' detectors get it. They may test its class, or build another one from that."""
    if antennas.users > 1 and antennas.pairs == 1:
        return MultiUserOperator(channel, waveform, placement)
    return Operator(channel, waveform, placement, antennas)
