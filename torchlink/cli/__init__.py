"""The ``torchlink`` command: the only part that knows configs."""

from torchlink._moved import on_first_use
from torchlink.cli.app import main

__all__ = ["main"]
__getattr__ = on_first_use(__name__)
