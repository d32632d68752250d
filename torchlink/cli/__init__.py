"""The ``torchlink`` command: the only part that knows configs."""

from torchlink.cli.app import main

__all__ = ["main"]
