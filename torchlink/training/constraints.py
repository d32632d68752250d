"""Limits that a trained link has to meet, such as an ACLR of 30 dB."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch import Tensor

from torchlink._core.checks import require, suggest
from torchlink.frontend.operating_point import OperatingPoint
from torchlink.link import Draw, Link
from torchlink.training.losses import Loss, named_losses, papr_loss

KEYS = ("min", "max", "margin")
MARGIN_DB = 0.05
RELATIVE_MARGIN = 0.01
# The other losses are minus a quantity, so a limit on them would be easy to get backwards.
LOSSES_AS_QUANTITIES = ("cross_entropy", "decoded", "mse", "nmse", "union_bound")
LOG_COLUMNS = ("step", "training_loss", "validation_loss", "validation_ber", "limits_met")


@dataclass(frozen=True)
class Constraint:
    """One limit on one quantity.

    Attributes:
        name: the quantity's column in the log.
        quantity: is called like a loss.
        is_minimum: whether the quantity must lie above the limit, or else below it.
        margin: how far inside the limit the training aims, in the quantity's unit.
    """

    name: str
    quantity: Loss
    limit: float
    is_minimum: bool
    margin: float

    def violation(self, value: Any) -> Any:
        """How many margins a number or a tensor lies beyond the limit. It is negative inside."""
        if self.is_minimum:
            return (self.limit - value) / self.margin
        return (value - self.limit) / self.margin

    def __str__(self) -> str:
        side = "at least" if self.is_minimum else "at most"
        return f"{side} {self.limit:g}"


def constraints_of(settings: Mapping[Any, Mapping[str, float | None]] | None) -> list[Constraint]:
    """The limits of ``Recipe.constraints``, checked. A quantity with both limits gives two."""
    settings = settings or {}
    require(
        isinstance(settings, Mapping), f"constraints={settings}: write {{aclr_db: {{min: 30}}}}"
    )
    known = named_quantities()
    names = set(LOG_COLUMNS)
    constraints = []
    for key, limits in settings.items():
        require(
            callable(key) or key in known,
            f"constraints.{key} is unknown: {suggest(str(key), known)}",
        )
        name = getattr(key, "__name__", type(key).__name__) if callable(key) else key
        require(name not in names, f"constraints has the name {name} twice: rename your function")
        names.add(name)
        constraints += _limits_on(name, key if callable(key) else known[key], limits)
    return constraints


def _limits_on(name: str, quantity: Loss, limits: Any) -> list[Constraint]:
    key = f"constraints.{name}"
    require(isinstance(limits, Mapping), f"{key}={limits}: give it a min or a max")
    require(bool(limits.keys() - {"margin"}), f"{key} sets no limit: give it a min or a max")
    for word, value in limits.items():
        require(word in KEYS, f"{key}.{word} is unknown: {suggest(str(word), KEYS)}")
        is_number = isinstance(value, Real) and math.isfinite(value)
        require(value is None or is_number, f"{key}.{word}={value}: give a number")
    ends = {word: limits[word] for word in ("min", "max") if limits.get(word) is not None}
    room = ends.get("max", math.inf) - ends.get("min", -math.inf)
    require(room > 0, f"{key}.min must lie below its max")
    constraints = []
    for word, limit in ends.items():
        margin = limits.get("margin")
        if margin is None:
            usual = MARGIN_DB if name.endswith("_db") else RELATIVE_MARGIN * abs(limit)
            margin = min(usual, room / 4)
        require(
            0 < margin < room / 2,
            f"{key} needs a margin: a small step in its unit, above 0 and below (max - min) / 2",
        )
        constraints.append(Constraint(name, quantity, float(limit), word == "min", float(margin)))
    return constraints


def named_quantities() -> dict[str, Loss]:
    losses = named_losses()
    emission: dict[str, Loss] = {
        "aclr_db": aclr_db,
        "evm_db": evm_db,
        "output_backoff_db": output_backoff_db,
        "papr_db": papr_loss,
    }
    return emission | {name: losses[name] for name in LOSSES_AS_QUANTITIES}


def aclr_db(link: Link, draw: Draw, noise_var: Tensor | float) -> Tensor:
    """The ACLR of these frames in training. In validation it is the one that results report."""
    transmitter = link.transmitter
    require(
        all(getattr(stage, "aclr_db", None) is None for stage in transmitter.stages.transmit),
        "train.constraints.aclr_db has no effect, since frontend.aclr_db sets the back-off for its "
        "own ACLR: set frontend.backoff_db in its place, or leave out the constraint",
    )
    if link.training or not transmitter.has_aclr:
        return transmitter.aclr_db(transmitter.prepare(draw.bits).symbols)
    point = transmitter.operating_point()
    if point is None:
        return transmitter.aclr_db(transmitter.known_symbols())
    return point.levels.aclr_db


def evm_db(link: Link, draw: Draw, noise_var: Tensor | float) -> Tensor:
    return _operating_point(link, "evm_db").evm_db


def output_backoff_db(link: Link, draw: Draw, noise_var: Tensor | float) -> Tensor:
    return _operating_point(link, "output_backoff_db").levels.output_backoff_db


def _operating_point(link: Link, name: str) -> OperatingPoint:
    point = link.transmitter.operating_point()
    if point is None:
        raise ValueError(
            f"train.constraints.{name} needs an amplifier: use frontend=radio frontend.backoff_db=5"
        )
    return point
