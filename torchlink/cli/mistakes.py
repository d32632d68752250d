"""Turning a user's mistake into one line."""

import contextlib
import sys
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from torchlink.study.explaining import explain

USER_ERRORS = (ValueError, OSError, FloatingPointError, HydraException, OmegaConfBaseException)
REPORTED = 2  # the exit status after such a line
NO_MEMORY = (
    "out of memory: lower waveform.blocks, waveform.size or the number of antennas, "
    "or run fewer curves at once with only=[...]"
)


@contextlib.contextmanager
def one_line_errors(enabled: bool = True) -> Iterator[None]:
    """Print a mistake, or a lack of memory, as one line, and exit.

    Args:
        enabled: if False, the error passes with its traceback.
    """
    try:
        yield
    except Exception as error:
        if not enabled or not (isinstance(error, USER_ERRORS) or _lacks_memory(error)):
            raise
        print(f"error: {in_one_line(error)}", file=sys.stderr)
        sys.exit(REPORTED)


def in_one_line(error: BaseException) -> str:
    """What went wrong; for a fault in code, also where.

    Args:
        error: of any kind.
    """
    if isinstance(error, USER_ERRORS):
        return explain(error, sys.argv[1:])
    if _lacks_memory(error):
        return NO_MEMORY
    frames = traceback.extract_tb(error.__traceback__)
    outside_libraries = [each for each in frames if "site-packages" not in each.filename]
    last = (outside_libraries or frames)[-1]
    return (
        f"{type(error).__name__}: {' '.join(str(error).split())} ({Path(last.filename).name}, "
        f"line {last.lineno}); HYDRA_FULL_ERROR=1 shows the traceback"
    )


def plain_warnings() -> None:
    """Print warnings without the line of code that gave them."""
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"


def _lacks_memory(error: BaseException) -> bool:
    from torchlink._core.memory import is_out_of_memory  # --help must not wait for PyTorch

    return is_out_of_memory(error)
