"""Running any estimator, and checking what it gives."""

from typing import Any

from torch import Tensor

from torchlink._core.checks import require
from torchlink._released.estimators.csi import estimate_with, predates_antennas
from torchlink.channels import Realisation
from torchlink.layout import Layout
from torchlink.receivers.receiver import Arrival

__all__ = ["check_estimate", "estimate_with", "predates_antennas"]

ADVICE = "return ChannelEstimate.from_response(response, error_var, layout)"


def check_estimate(estimate: Any, arrival: Arrival, layout: Layout) -> None:
    """Raise ``ValueError`` for shapes that would fail later, or broadcast to something wrong."""
    channel = getattr(estimate, "channel", None)
    if not isinstance(channel, Realisation):
        raise ValueError(f"it gives a {type(estimate).__name__} without a channel: {ADVICE}")
    frames = layout.antennas.with_antenna_axis(arrival.bins).shape[:-3]
    axes = layout.channel_axes
    batch = channel.terms.shape[:-3]
    fits = batch == (*frames, *axes) if axes else _broadcasts(batch, frames)
    require(
        fits and (channel.rank == 1 or channel.basis is not None),
        f"its channel has terms {list(channel.terms.shape)}, where the frames, users and antennas "
        f"call for {[*frames, *axes]} before the rank, blocks and size: {ADVICE}",
    )
    error_var = estimate.error_var
    if isinstance(error_var, Tensor):
        require(
            _broadcasts(error_var.shape, frames) and not error_var.is_complex(),
            f"its error_var is {error_var.dtype} {list(error_var.shape)}, and not real "
            f"{list(frames)} with one value for each frame: {ADVICE}",
        )


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    lengths = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(own in (1, wanted) for own, wanted in lengths)
