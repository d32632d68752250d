"""What the loaders of all formats with variables return."""

from dataclasses import dataclass
from typing import Any

# A dict for a struct or a group, a list for a cell array, a NumPy array, or Unreadable.
Tree = Any


@dataclass(frozen=True)
class Unreadable:
    """Something that may hold numbers but is not read. ``what`` completes the words "it is"."""

    what: str
