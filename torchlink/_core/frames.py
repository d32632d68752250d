"""Selecting and broadcasting the frames of whatever holds tensors with a value for each frame."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

Frames = slice | Tensor | tuple[Tensor, ...]  # an index into the leading batch axes


def own_axes(**fields: int) -> Mapping[str, int]:
    """The fields of a `PerFrame`, each with the number of axes that follow its batch axes."""
    return fields


class PerFrame:
    """Gives ``[frames]`` and `expand` to a class that names its fields in ``_per_frame``.

    ``_per_frame = own_axes(bins=2, channel=0)`` stands for ``bins`` ``[..., blocks, size]`` and a
    realisation. A field holds a tensor, None, or another `PerFrame`, whose last batch axes may
    count as its own, as those of the antennas do. A tensor without batch axes serves all frames.

    Where the fields only broadcast against each other, select with ``x.expand(batch)[frames]``.
    """

    _per_frame = own_axes()

    def __getitem__(self, frames: Frames) -> Self:
        """The ``frames`` of the first batch axis: a slice, or a tensor of indices."""
        selected = {}
        for name, axes in self._per_frame.items():
            value = getattr(self, name)
            if _has_axes(value, axes + 1):
                selected[name] = _select(value, frames)
        return self._replace(**selected)

    def expand(self, batch: Sequence[int]) -> Self:
        """A view whose batch axes are broadcast.

        Args:
            batch: their new shape.
        """
        expanded = {}
        for name, axes in self._per_frame.items():
            value = getattr(self, name)
            if _has_axes(value, axes):
                expanded[name] = value.expand((*batch, *[-1] * axes))
        return self._replace(**expanded)

    def _rearranged(self, change: Callable[[Tensor, int], Tensor]) -> Self:
        """A copy with ``change(tensor, own_axes)`` for each tensor, to move its batch axes."""
        changed: dict[str, Any] = {}
        for name, axes in self._per_frame.items():
            value = getattr(self, name)
            if isinstance(value, PerFrame):
                changed[name] = value._rearranged(change)
            elif _has_axes(value, axes):
                changed[name] = change(value, axes)
        return self._replace(**changed)

    def _replace(self, **fields: Any) -> Self:
        """A shallow copy with other values. A class that caches results drops them here."""
        result = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(result, name, value)  # frozen dataclasses allow only this form
        return result


def _select(value: Any, frames: Frames) -> Any:
    if isinstance(value, Tensor) and isinstance(frames, tuple) and len(frames) == 1:
        # That is what ``nonzero`` gives. Copying whole rows is several times faster on a CPU.
        (rows,) = frames
        if rows.ndim == 1 and rows.dtype == torch.int64 and rows.device == value.device:
            return value.index_select(0, rows)
    return value[frames]


def _has_axes(value: Tensor | PerFrame | None, count: int) -> bool:
    if isinstance(value, Tensor):
        return value.ndim >= count
    return value is not None
