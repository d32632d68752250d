"""Printing on a console that may lack letters, as one in a Windows code page does."""

import sys
from typing import Any, TextIO, cast

from rich.console import Console


class _Escaping:
    """An output that writes ``\\u7ed3`` for a letter that it cannot encode."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        encoding = getattr(self.stream, "encoding", None) or "utf-8"
        return self.stream.write(text.encode(encoding, "backslashreplace").decode(encoding))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


def plain_console(quiet: bool = False, stderr: bool = False) -> Console:
    """A console that takes all text as it is, and never fails on a letter.

    Args:
        quiet: print nothing.
        stderr: print there, not on the standard output.
    """
    stream = sys.stderr if stderr else sys.stdout
    file = cast(TextIO, _Escaping(stream)) if stream else None
    return Console(file=file, stderr=stderr, quiet=quiet, markup=False, highlight=False)
