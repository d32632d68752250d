"""What the two ends of a link agree on."""

from torchlink.layout.layout import Layout as Layout

__all__: list[str] = []
