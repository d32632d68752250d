"""The energy in the cyclic prefixes, which pilots can make unlike what their length suggests."""

import math

import torch

from torchlink._core.constants import cast
from torchlink._core.seeds import fixed_rng, global_seed
from torchlink._core.tensors import abs2, evaluating
from torchlink._core.tracing import has_values, uncompiled
from torchlink.channels import Channel
from torchlink.layout import Layout
from torchlink.transmitter import Transmitter

# So many samples give the ratio to about 0.003 dB.
SAMPLES = 2**18
# A smaller deviation counts as chance, so that ordinary links are charged exactly by length.
RESOLUTION_DB = 0.02


class PrefixEnergy:
    """Measures the mean power of a frame with its prefixes and preamble, over that without them."""

    def __init__(self, layout: Layout, channel: Channel) -> None:
        self.transmitter = Transmitter(layout, channel=channel)
        self._ratio: float | None = None

    def ratio(self) -> float:
        """It is kept, unless training can change it."""
        if self._ratio is not None:
            return self._ratio
        return self._measure()

    @uncompiled
    @torch.no_grad()
    def _measure(self) -> float:
        layout = self.transmitter.layout
        grid = layout.waveform.grid
        like = layout.mapper.anchor
        if not (grid.cp or layout.preamble_samples) or not has_values(like):
            return 1.0
        frames = math.ceil(SAMPLES / (grid.blocks * grid.size))
        # These bits are the same on every device, and so are the points of a curve.
        bits = fixed_rng("prefix").randint(2, size=(frames, layout.bits), dtype=bool)
        with evaluating(layout), global_seed("prefix", device=like.device):
            powers = abs2(self.transmitter(cast(bits, like.device, like.dtype))).double()
        ratio = float(powers.mean() / grid.windows(powers[..., layout.preamble_samples :]).mean())
        if abs(10 * math.log10(ratio)) < RESOLUTION_DB:
            ratio = 1.0
        ratio = round(ratio, 3)
        if not list(layout.parameters()):
            self._ratio = ratio
        return ratio
