"""A ray tracer's lists of paths, one for each receiver or instant, in JSON records."""

from dataclasses import replace

import numpy as np

from torchlink.io.arrays.variables import Contents, Variable
from torchlink.io.channels.options import ChannelOptions
from torchlink.io.channels.quantities import names_delay
from torchlink.io.wording import counted, field_words, listed


def resolve_path_lists(
    contents: Contents, options: ChannelOptions
) -> tuple[Contents, ChannelOptions]:
    """The lists as plain arrays, and the options without ``select`` if that has picked a list.

    Lists with complex gains make a set of responses. Any other list is a delay profile, and one of
    them must be selected. Other files pass unchanged.
    """
    lists = {}
    for place, vectors in contents.vector_groups.items():
        delays = [name for name in vectors if names_delay(field_words(name))]
        if delays:
            options.require(
                vectors[delays[0]].dtype.kind != "U",
                f"{delays[0]} holds text in the list {place}; write plain finite numbers",
            )
            lists[place] = _as_contents(contents, vectors, len(vectors[delays[0]]))
    if not lists or options.describes_responses:
        return contents, options
    has_gains = any(map(_has_complex_gains, lists.values()))
    if has_gains and options.select is None:
        return _padded(contents, list(lists.values())), options
    if not has_gains and _has_complex_gains(contents):  # they are stored apart from the lists
        return contents, options
    return _selected(lists, options), replace(options, select=None)


def _has_complex_gains(contents: Contents) -> bool:
    return any(each.is_complex for each in contents.variables.values())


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


def _selected(lists: dict[str, Contents], options: ChannelOptions) -> Contents:
    wanted = options.select
    if wanted is None and len(lists) == 1:
        [wanted] = lists
    places = [place for place in lists if place == wanted or place.startswith(f"{wanted}/")]
    options.require(
        len(places) == 1,
        f"needs exactly one list of paths, and holds {len(lists)}: {listed(lists)}; choose with "
        f"select=, as in select={next(iter(lists))}, where the first number counts the records",
    )
    return replace(lists[places[0]], remarks=(f"list {places[0]} of {len(lists)}",))


def _padded(contents: Contents, lists: list[Contents]) -> Contents:
    """One row for each list. The shorter ones are padded with paths of no gain."""
    padded = Contents(contents.path, parts=lists[0].parts)
    for name in lists[0].variables:
        if not all(name in each.variables for each in lists):
            continue
        rows = [each.variables[name].array for each in lists]
        longest = max(map(len, rows))
        matrix = np.stack([np.pad(row, (0, longest - len(row))) for row in rows])
        padded.variables[name] = Variable(
            name, matrix, stacked=True, remark=counted(len(rows), "list")
        )
    return padded
