"""A link's frames as data, for models that are trained elsewhere."""

from torchlink.datasets.dataset import LinkDataset

__all__ = ["LinkDataset"]
