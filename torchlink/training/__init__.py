"""Training any parameter of a link. Lightning is loaded only when `train` runs."""

from torchlink.training.api import train
from torchlink.training.losses import (
    aclr_loss,
    backoff_loss,
    capacity_loss,
    cross_entropy_loss,
    decoded_loss,
    mse_loss,
    nmse_loss,
    papr_loss,
    saturation_snr_loss,
    union_bound_loss,
)
from torchlink.training.recipe import Recipe

__all__ = [
    "Recipe",
    "aclr_loss",
    "backoff_loss",
    "capacity_loss",
    "cross_entropy_loss",
    "decoded_loss",
    "mse_loss",
    "nmse_loss",
    "papr_loss",
    "saturation_snr_loss",
    "train",
    "union_bound_loss",
]
