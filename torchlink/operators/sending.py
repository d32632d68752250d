"""The transmitter's factors of G."""

from torchlink.operators.antennas import Antennas
from torchlink.operators.layers import Unstack, UserShares
from torchlink.operators.modulation import WaveformMap
from torchlink.operators.precoding import EqualPower
from torchlink.transforms.linear_map import LinearMap, Product


def sending_map(modulation: WaveformMap, antennas: Antennas) -> LinearMap:
    """From symbols ``[..., blocks, layers * symbols]`` to ``[..., users, tx, blocks, size]``."""
    return Product(
        EqualPower(antennas.tx),
        modulation,
        UserShares(modulation.waveform, antennas.users),
        Unstack(antennas.layers),
    )
