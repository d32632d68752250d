"""The ``torchlink`` command: the only part that knows configs."""

from torchlink._moved import submodules_of
from torchlink.cli.app import main

__all__ = ["main"]
__getattr__ = submodules_of(__name__)
