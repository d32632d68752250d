"""What lets a folder of release 0.2 go on with the weights that ``pretrained`` meant then."""

from typing import Any

import torch
from torch import nn

from torchlink._core.checks import warn
from torchlink.receivers import UnrolledEP
from torchlink.weights import FORMER_PRETRAINED, MARK, PRETRAINED, load_weights, without_marks


def keep_former_weights(link: nn.Module) -> None:
    """Give each detector that has today's pretrained weights those of release 0.2."""
    detectors = [each for each in link.modules() if isinstance(each, UnrolledEP)]
    if not detectors:
        return
    shipped = {name: UnrolledEP() for name in (PRETRAINED, FORMER_PRETRAINED)}
    for name, detector in shipped.items():
        load_weights(detector, name)
    for detector in detectors:
        if _has_weights_of(detector, shipped[PRETRAINED]):
            load_weights(detector, FORMER_PRETRAINED)
    if any(_has_weights_of(each, shipped[FORMER_PRETRAINED]) for each in detectors):
        warn(
            "this folder was begun with the pretrained weights of release 0.2, and goes on with "
            f"them (weights={FORMER_PRETRAINED}): for the better ones, choose another folder"
        )


def without_described_marks(description: dict[str, Any]) -> dict[str, Any]:
    """The description of a link in training, as it will be after `keep_former_weights`."""
    return {key: value for key, value in description.items() if f".{MARK}" not in key}


def _has_weights_of(detector: nn.Module, other: nn.Module) -> bool:
    own = detector.state_dict()
    return all(
        name in own and torch.equal(own[name].to(values), values)
        for name, values in without_marks(other.state_dict()).items()
    )
