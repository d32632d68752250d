"""Subclasses of torchlink's channels that define ``draw_pairs``.

In release 0.2.0 the ``draw_pairs`` of most channels did not call ``forward``, and the ``forward``
of two called ``draw_pairs``. A subclass of that time may therefore make its change in both methods,
or in ``draw_pairs`` alone. It gets a base class on which ``super()`` does what it did then.
"""

from collections.abc import Callable
from typing import Any

Shape = tuple[int, ...]

FORWARD_CALLED_DRAW_PAIRS = {"Paths", "Varied"}
NEVER_CALLED_FORWARD = {*FORWARD_CALLED_DRAW_PAIRS, "AWGN", "FrequencyOffset", "Kronecker"}


def adapt_channel(kind: type, with_antennas: Callable[[Shape, Shape], Shape]) -> None:
    """Adapt a new subclass of ``Channel``, if it needs that.

    Args:
        with_antennas: makes the batch of ``forward`` from the two shapes of ``draw_pairs``.
    """
    if "draw_pairs" not in vars(kind):
        return
    parent: Any = next(base for base in kind.__mro__[1:] if _is_built_in_channel(base))
    if parent.__name__ == "Channel" or hasattr(kind, "_is_adapted"):
        return

    def draw_pairs(self: Any, grid: Any, batch: Shape, pairs: Shape, generator: Any = None) -> Any:
        if _skipped_forward(parent, self):
            return parent.forward(self, grid, with_antennas(batch, pairs), generator)
        return parent.draw_pairs(self, grid, batch, pairs, generator)

    def forward(self: Any, grid: Any, batch: Shape = (), generator: Any = None) -> Any:
        if parent.__name__ in FORWARD_CALLED_DRAW_PAIRS:
            return self.draw_pairs(grid, batch, (), generator)
        return parent.forward(self, grid, batch, generator)

    class Released(parent):
        _is_adapted = True

    Released.draw_pairs = draw_pairs
    Released.forward = forward
    bases = [Released if base is parent else base for base in kind.__bases__]
    if Released not in bases:
        bases.append(Released)
    kind.__bases__ = tuple(bases)


def _is_built_in_channel(kind: type) -> bool:
    return kind.__module__.startswith(("torchlink.channels.", "torchlink.interop"))


def _skipped_forward(parent: type, channel: Any) -> bool:
    if parent.__name__ in NEVER_CALLED_FORWARD:
        return True
    return channel.antennas is not None or getattr(channel, "fading", None) == "tones"
