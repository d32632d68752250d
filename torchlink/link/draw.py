"""Everything random in a batch of frames."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlink._core.seeds import partial_generator, seeded_generator
from torchlink.channels import TapRealisation

Seed = tuple[int | str, ...]


@dataclass(frozen=True)
class Draw:
    """Everything random in a batch of frames; slicing it selects frames.

    Attributes:
        bits: the information bits, ``[..., bits_per_frame]``.
        channel: a realisation for each frame, and for each of its users and pairs of antennas.
        noise: of unit variance, shaped like the bins of an `Arrival`.
        source: for a part that draws numbers of its own: a generator, or the seed of one.
        within: for a `part`, its frames among those of the whole, and how many those are.
        prefix_noise: of unit variance, on the samples that the receiver's windows leave out,
            ``[..., rx, blocks, cp]``; None on a link in which nothing sees those samples.
        earlier_taps: the channel as a precoder with a delay knows it, ``[..., lags]``; else None.
    """

    bits: Tensor
    channel: TapRealisation
    noise: Tensor
    source: Seed | torch.Generator | None = None
    within: tuple[slice, int] | None = None
    prefix_noise: Tensor | None = None
    earlier_taps: Tensor | None = None

    def __getitem__(self, frames: slice | Tensor) -> "Draw":
        source = self.source
        if isinstance(source, tuple) and isinstance(frames, slice) and frames.start:
            source = (*source, frames.start)
        prefix_noise = None if self.prefix_noise is None else self.prefix_noise[frames]
        earlier_taps = None if self.earlier_taps is None else self.earlier_taps[frames]
        return Draw(
            self.bits[frames],
            self.channel[frames],
            self.noise[frames],
            source,
            prefix_noise=prefix_noise,
            earlier_taps=earlier_taps,
        )

    def part(self, frames: slice) -> "Draw":
        """Some frames, for which ``csi=noisy`` draws what it would for them in the whole.

        Args:
            frames: a slice of the first batch axis.
        """
        return replace(self[frames], source=self.source, within=(frames, len(self.bits)))

    def generator(self, name: str = "receiver") -> torch.Generator | None:
        """The generator of a part's own draws. One that comes from a seed starts anew.

        Args:
            name: of the part. Each name has numbers of its own.
        """
        if not isinstance(self.source, tuple):
            return self.source
        whole = seeded_generator(*self.source, name, device=self.noise.device)
        if self.within is None:
            return whole
        return partial_generator(whole, *self.within)
