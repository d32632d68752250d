"""Where data symbols sit among a waveform's symbols."""

from dataclasses import dataclass

from torch import Tensor

from torchlink._core.frames import PerFrame, own_axes
from torchlink._core.tensors import put, take
from torchlink.transforms.linear_map import LinearMap


@dataclass(frozen=True)
class Placement(LinearMap, PerFrame):
    """Data symbol i, turned by ``phases[i]``, is symbol ``positions[i]`` of ``size``.

    Both tensors are ``[count]`` or, to differ between blocks, ``[..., blocks, count]``.
    ``layers_alike`` says that layers which lie side by side all have the same positions.
    """

    size: int
    positions: Tensor
    phases: Tensor | None = None
    layers_alike: bool = True

    _per_frame = own_axes(positions=2, phases=2)

    def apply(self, data: Tensor) -> Tensor:
        if self.phases is not None:
            data = data * self.phases
        return put(data, self.positions, self.size)

    def adjoint(self, symbols: Tensor) -> Tensor:
        data = take(symbols, self.positions)
        if self.phases is not None:
            data = data * self.phases.conj()
        return data

    def inside(self, outer: "Placement | None") -> "Placement":
        """This placement followed by one without phases."""
        if outer is None:
            return self
        positions = take(outer.positions, self.positions)
        return Placement(outer.size, positions, self.phases, self.layers_alike)
