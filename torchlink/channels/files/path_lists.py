"""A ray tracer's lists of paths, one for each receiver or instant, in JSON records."""

from dataclasses import replace

import numpy as np

from torchlink._files import Contents, Variable, counted, listed
from torchlink._files.table import words_of
from torchlink.channels.files.quantities import names_delay
from torchlink.channels.files.request import Request


def resolve_path_lists(contents: Contents, request: Request) -> tuple[Contents, Request]:
    """The lists as plain arrays, and the request without a ``select`` that this has served.

    Lists with complex gains make a set of responses. Any other list is a delay profile, and one of
    them must be selected. Other files pass unchanged.
    """
    lists = {}
    for place, vectors in contents.vector_groups.items():
        delays = [name for name in vectors if names_delay(words_of(name.rpartition(".")[2]))]
        if delays:
            lists[place] = _as_contents(contents, vectors, len(vectors[delays[0]]))
    if not lists or request.axes or request.domain:
        return contents, request
    has_gains = any(each.is_complex for one in lists.values() for each in one.variables.values())
    if has_gains and request.select is None:
        return _padded(contents, list(lists.values())), request
    if not has_gains and any(each.is_complex for each in contents.variables.values()):
        return contents, request
    return _selected(lists, request), replace(request, select=None)


def _as_contents(contents: Contents, vectors: dict[str, np.ndarray], paths: int) -> Contents:
    """The vectors that have an entry for each of the ``paths``."""
    own = Contents(contents.path)
    for name, vector in vectors.items():
        if len(vector) != paths:
            continue
        if vector.dtype.kind in "biuf":
            own.variables[name] = Variable(name, vector.astype(float))
        elif vector.dtype.kind == "U":
            own.labels[name] = vector
    own.join_parts()
    return own


def _selected(lists: dict[str, Contents], request: Request) -> Contents:
    wanted = request.select
    if wanted is None and len(lists) == 1:
        [wanted] = lists
    places = [place for place in lists if place == wanted or place.startswith(f"{wanted}/")]
    request.require(
        len(places) == 1,
        f"needs exactly one list of paths, and holds {len(lists)}: {listed(lists)}; choose with "
        f"select=, as in select={next(iter(lists))}, where the first number counts the records",
    )
    return replace(lists[places[0]], remarks=(f"list {places[0]} of {len(lists)}",))


def _padded(contents: Contents, lists: list[Contents]) -> Contents:
    """One row for each list. The shorter ones are filled up with paths of no gain."""
    padded = Contents(contents.path, parts=lists[0].parts)
    for name in lists[0].variables:
        if not all(name in each.variables for each in lists):
            continue
        rows = [each.variables[name].array for each in lists]
        longest = max(map(len, rows))
        matrix = np.stack([np.pad(row, (0, longest - len(row))) for row in rows])
        padded.variables[name] = Variable(name, matrix, True, counted(len(rows), "list"))
    return padded
