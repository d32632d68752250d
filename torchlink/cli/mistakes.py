"""Turning a user's mistake into one line."""

import contextlib
import sys
from collections.abc import Iterator

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from torchlink.study.explaining import explain

USER_ERRORS = (ValueError, OSError, FloatingPointError, HydraException, OmegaConfBaseException)
REPORTED = 2  # the exit status after such a line


@contextlib.contextmanager
def one_line_errors(enabled: bool = True) -> Iterator[None]:
    try:
        yield
    except USER_ERRORS as error:
        if not enabled:
            raise
        print(f"error: {explain(error, sys.argv[1:])}", file=sys.stderr)
        sys.exit(REPORTED)
