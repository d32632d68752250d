"""Which path of a delay profile does not fade."""

import re
from dataclasses import dataclass

from torchlink._core.checks import warn
from torchlink.io.channels.options import ChannelOptions
from torchlink.io.channels.selection import Selection
from torchlink.io.tables.table import Column, Table
from torchlink.io.wording import listed

DIRECT = re.compile(r"(?<!non.)(?<!no.)\b(los|line.of.sight|direct|specular)\b", re.IGNORECASE)
RICE = re.compile(r"\bric(e|ian|ean)\b", re.IGNORECASE)
K_FACTOR = re.compile(r"(^|_)(k|rice|rician|ricean)_?factor|^k_(db|lin|linear)$|^ric\w+_k(_|$)")
YES = ("1", "1.0", "true", "yes", "y", "x")
MAX_K_FACTOR_DB = 300  # keeps the linear factor finite


@dataclass(frozen=True)
class DirectRay:
    """
    Attributes:
        row: of the table, from 0.
        share: of that row's power, K / (K + 1). The rest fades.
        column: the one that marks it.
    """

    row: int
    share: float = 1.0
    column: Column | None = None


def find_direct_ray(profile: Selection, options: ChannelOptions) -> DirectRay | None:
    """The ray that the table marks, unless ``line_of_sight`` says otherwise."""
    if options.line_of_sight is False:
        return None
    table = profile.table
    columns = [each for each in profile.columns if each not in (profile.delay, profile.power)]
    if ray := _marked_ray(profile, columns, options):
        return ray
    if options.line_of_sight or table.scalars.get("los"):  # the latter is Sionna's flag
        return DirectRay(row=0)
    for column in columns:
        options.require(
            not any(map(RICE.search, table.texts(column))),
            f"{column} has a Rice path without its factor; add a column k_factor_db, or set "
            "line_of_sight to true (the first path does not fade) or false",
        )
    return None


def _marked_ray(
    profile: Selection, columns: list[Column], options: ChannelOptions
) -> DirectRay | None:
    table = profile.table
    rays = [ray for column in columns for ray in _rays_by_k_factor(table, column)]
    if not rays:
        labelled = [column for column in columns if column != profile.model]
        rays = [ray for column in labelled for ray in _rays_by_label(table, column)]
    lines = list(table.rows)
    marked_lines = sorted({lines[ray.row] for ray in rays})
    if len(marked_lines) == len(lines) > 1:  # this describes the scenario, and not a path
        if options.line_of_sight is None:
            warn(
                f"{options.path}: all rows are marked as a line of sight, so all fade: set "
                "channel.line_of_sight to true if the first does not, or to false"
            )
        return None
    options.require(
        len(marked_lines) <= 1,
        f"the lines {listed(marked_lines)} each have a line of sight, and a profile has one; "
        "keep one, or let all fade with line_of_sight=false",
    )
    return next(iter(rays), None)


def _rays_by_k_factor(table: Table, column: Column) -> list[DirectRay]:
    if not K_FACTOR.search(column.name):
        return []
    factors = table.numbers(column, allow_gaps=True, allow_minus_inf=True)
    if column.has("db"):
        factors = [10 ** (min(each, MAX_K_FACTOR_DB) / 10) for each in factors]
    return [
        DirectRay(row, factor / (1 + factor), column)
        for row, factor in enumerate(factors)
        if factor > 0
    ]


def _rays_by_label(table: Table, column: Column) -> list[DirectRay]:
    """The rows that say "LOS", or that say "yes" under the title "LOS"."""
    is_flag = bool(DIRECT.search(" ".join(column.words)))
    return [
        DirectRay(row, column=column)
        for row, cell in enumerate(table.texts(column))
        if (is_flag and cell.casefold() in YES) or DIRECT.search(cell)
    ]
