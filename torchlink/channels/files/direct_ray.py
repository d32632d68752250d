"""Which path of a table does not fade."""

import re
from dataclasses import dataclass

from torchlink._checks import warn
from torchlink._files import Column, listed
from torchlink.channels.files.request import Request
from torchlink.channels.files.selection import Selection

DIRECT = re.compile(r"(?<!non.)(?<!no.)\b(los|line.of.sight|direct|specular)\b", re.IGNORECASE)
RICE = re.compile(r"\bric(e|ian|ean)\b", re.IGNORECASE)
OTHER_SPECTRUM = re.compile(r"\b(flat|gaus+\w*|rounded|bell)\b", re.IGNORECASE)
FACTOR = re.compile(r"(^|_)(k|rice|rician|ricean)_?factor|^k_(db|lin|linear)$|^ric\w+_k(_|$)")
YES = ("1", "1.0", "true", "yes", "y", "x")


@dataclass(frozen=True)
class DirectRay:
    """
    Attributes:
        row: of the table, from 0.
        share: of that row's power; the rest fades.
        column: the one that says so.
    """

    row: int
    share: float = 1.0
    column: Column | None = None


def direct_ray(profile: Selection, request: Request) -> DirectRay | None:
    """As the table marks it, unless ``line_of_sight`` says otherwise."""
    if request.line_of_sight is False:
        return None
    table = profile.table
    others = [each for each in profile.own if each not in (profile.delay, profile.power)]
    rays = [ray for column in others for ray in _by_factor(profile, column)]
    rays = rays or [ray for column in others for ray in _by_label(profile, column)]
    lines = list(table.rows)
    marked = sorted({lines[ray.row] for ray in rays})
    # The same label on every row describes the scenario, not a path.
    if len(marked) == len(lines) > 1:
        rays, marked = [], []
        if request.line_of_sight is None:
            warn(
                f"{request.path}: all rows are marked as a line of sight, so all fade: set "
                "channel.line_of_sight to true if the first does not, or to false"
            )
    request.require(
        len(marked) <= 1,
        f"the lines {listed(marked)} each have a line of sight, and a profile has one; "
        "keep one, or let all fade with line_of_sight=false",
    )
    if rays:
        return rays[0]
    if request.line_of_sight or table.scalars.get("los"):
        return DirectRay(0)
    for column in others:
        request.require(
            not any(map(RICE.search, table.texts(column))),
            f"{column} has a Rice path without its factor; add a column k_factor_db, or set "
            "line_of_sight to true (the first path does not fade) or false",
        )
    return None


def doubt_spectra(profile: Selection, request: Request) -> None:
    for column in profile.own:
        cells = profile.table.texts(column) if column.has("doppler", "spectrum") else []
        if others := sorted({cell for cell in cells if OTHER_SPECTRUM.search(cell)}):
            warn(
                f"{request.path}: {column} asks for {listed(others)}, "
                "but the paths fade with the classical spectrum of Jakes"
            )


def _by_factor(profile: Selection, column: Column) -> list[DirectRay]:
    in_db = column.has("db")
    if not FACTOR.search(column.name):
        return []
    factors = profile.table.numbers(column, gaps=True, silence=True)
    factors = [10 ** (min(each, 300) / 10) if in_db else each for each in factors]
    return [
        DirectRay(row, factor / (1 + factor), column)
        for row, factor in enumerate(factors)
        if factor > 0
    ]


def _by_label(profile: Selection, column: Column) -> list[DirectRay]:
    if column == profile.model:
        return []
    is_flag = bool(DIRECT.search(" ".join(column.words)))
    return [
        DirectRay(row, column=column)
        for row, cell in enumerate(profile.table.texts(column))
        if (is_flag and cell.casefold() in YES) or DIRECT.search(cell)
    ]
