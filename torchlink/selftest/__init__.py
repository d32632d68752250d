"""Whether a device gives the right numbers: the main links against the CPU and closed forms."""

from torchlink.selftest.api import checks, run

__all__ = ["checks", "run"]
