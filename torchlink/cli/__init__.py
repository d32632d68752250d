"""The ``torchlink`` command: its arguments, its processes and its one-line errors."""

import sys

from torchlink._released.moved import old_modules_of, on_first_use
from torchlink.study.overview import help_text

__all__ = ["main"]
__path__.append(old_modules_of(__name__))
__getattr__ = on_first_use(__name__)


def main() -> None:
    """Run the command in ``sys.argv``. ``HYDRA_FULL_ERROR=1`` brings back the tracebacks."""
    if sys.argv[1:] in (["--help"], ["-h"]):
        encoding = sys.stdout.encoding or "utf-8"
        print(help_text().encode(encoding, "replace").decode(encoding))
        return
    from torchlink.cli.app import main as run_hydra

    run_hydra()
