"""Trying an estimator and a detector on one frame, so that a misfit is named before a run."""

import contextlib
from collections.abc import Iterator

from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.seeds import global_seed
from torchlink._released.detectors import needs_trial
from torchlink.layout import Layout
from torchlink.receivers.detection.base import Detector
from torchlink.receivers.estimation.base import ChannelEstimator
from torchlink.receivers.estimation.calling import check_estimate, estimate_with
from torchlink.receivers.operator import Operator
from torchlink.receivers.receiver import Arrival


def try_estimator(csi: ChannelEstimator, arrival: Arrival, layout: Layout) -> None:
    with _blaming_antennas(csi, layout):
        estimate = estimate_with(csi, arrival, layout)
    try:
        check_estimate(estimate, arrival, layout)
    except ValueError as error:
        name = type(csi).__name__
        if layout.antennas.pairs > 1:
            name += " does not work with several antennas"
        raise ValueError(f"{name}: {error}") from error


def try_detector(
    detector: Detector, received: Tensor, operator: Operator, noise_var: Tensor, layout: Layout
) -> None:
    if not needs_trial(detector):
        return
    try:
        with global_seed("check"), _blaming_antennas(detector, layout):
            llr = detector(received, operator, noise_var, layout.prior)
    except Exception:
        if layout.antennas.pairs > 1:
            raise
        return  # it may need gradients or a larger batch; real use will tell
    blocks = layout.framing.blocks
    bits = layout.channel_bits - blocks * layout.framing.pilot_bits
    name = type(detector).__name__
    advice = f"give real LLRs [1, {blocks}, {bits // blocks}], one for each bit of each block"
    require(isinstance(llr, Tensor), f"{name} gave {type(llr).__name__} for one frame: {advice}")
    require(
        not llr.is_complex() and llr.ndim == received.ndim and llr.shape[-2:].numel() == bits,
        f"{name} gave {llr.dtype} {list(llr.shape)} for one frame: {advice}",
    )


@contextlib.contextmanager
def _blaming_antennas(part: object, layout: Layout) -> Iterator[None]:
    """A part that was written for one antenna usually fails on a shape."""
    try:
        yield
    except (RuntimeError, IndexError) as error:
        if layout.antennas.pairs == 1:
            raise
        raise ValueError(
            f"{type(part).__name__} does not work with several antennas ({error}): "
            "use tx_antennas=1 and rx_antennas=1"
        ) from error
