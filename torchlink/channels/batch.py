"""The batch of a draw between antenna arrays.

A channel has one ``forward`` for any number of antennas. What it may want to know of the arrays
travels with its ``batch``, so a subclass or a wrapper that passes that on loses nothing.
"""

from torch import Tensor

from torchlink.channels.correlation import AntennaCorrelation


class ArrayBatch(tuple[int, ...]):
    """The shape ``(*frames, rx, tx)``, which knows that its last axes count antennas."""

    frames: tuple[int, ...]
    antennas: tuple[int, ...]
    correlation: AntennaCorrelation | None


def array_batch(
    frames: tuple[int, ...], antennas: tuple[int, ...], correlation: AntennaCorrelation | None
) -> ArrayBatch:
    batch = ArrayBatch((*frames, *antennas))
    batch.frames = frames
    batch.antennas = (*antennas,)
    batch.correlation = correlation
    return batch


def with_antennas(frames: tuple[int, ...], antennas: tuple[int, ...]) -> ArrayBatch:
    """The batch for the two shapes of ``draw_pairs``, whose second may hold a correlation."""
    return array_batch(frames, antennas, correlation_of(antennas))


def correlation_of(batch: tuple[int, ...]) -> AntennaCorrelation | None:
    if isinstance(batch, ArrayBatch):
        return batch.correlation
    return None


def shared_by_antennas(batch: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of what all antennas of a frame have in common, such as a drawn delay."""
    if isinstance(batch, ArrayBatch):
        return (*batch.frames, *[1] * len(batch.antennas))
    return batch


def scattered_gains(white: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Independent Gaussian gains ``[*batch, ...]``, correlated as the batch's antennas are."""
    correlation = correlation_of(batch)
    if correlation is None:
        return white
    return correlation.scattered(white, white.ndim - len(batch))


def direct_ray_gains(white: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Gains of modulus 1 and uniform phase, from independent Gaussian ones ``[*batch, 1, 1]``."""
    correlation = correlation_of(batch)
    if correlation is None:
        return white.sgn()
    return correlation.direct_ray(white[..., 0, 0])[..., None, None]
