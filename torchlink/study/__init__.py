"""Studies: experiments, or links of your own, trained, measured, stored and drawn."""

from typing import TYPE_CHECKING

from torchlink._released.moved import on_first_use

if TYPE_CHECKING:
    from torchlink.study.api import Results, run

__all__ = ["Results", "run"]
# The command line reads the configs through this package before it needs PyTorch.
__getattr__ = on_first_use(__name__, {"api": __all__})
