"""A radio's impairments, as one chain of stages that a config can set up."""

from torch import nn

from torchlink.frontend.stages import Chain


class Radio(Chain):
    """The impairments of a radio. Each stage exists if its level is given."""

    def __init__(self) -> None:
        # The amplifier comes first, so that it is calibrated on the clean signal.
        transmit: list[nn.Module] = []

        receive: list[nn.Module] = []
        super().__init__(transmit, receive)
