"""Where data symbols sit among a waveform's symbols."""

from dataclasses import dataclass

from torch import Tensor

from torchlink._tensors import put, take


@dataclass(frozen=True)
class Placement:
    """Data symbol i, turned by ``phases[i]``, is symbol ``positions[i]`` of ``size``.

    Both tensors are ``[count]`` or, to differ between blocks, ``[..., blocks, count]``.
    """

    size: int
    positions: Tensor
    phases: Tensor | None = None

    def apply(self, data: Tensor) -> Tensor:
        return put(data if self.phases is None else data * self.phases, self.positions, self.size)

    def adjoint(self, symbols: Tensor) -> Tensor:
        data = take(symbols, self.positions)
        return data if self.phases is None else data * self.phases.conj()

    def inside(self, outer: "Placement | None") -> "Placement":
        """This placement followed by one without phases."""
        if outer is None:
            return self
        return Placement(outer.size, take(outer.positions, self.positions), self.phases)
