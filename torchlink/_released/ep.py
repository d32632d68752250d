"""What keeps programs and folders working that were made before `EP` had schedules."""

from typing import Any

from torch import nn

from torchlink._core.checks import warn
from torchlink._released.introspection import overrides

FORMER = "complex"
DEFAULT = "annealed"
NAMES = (DEFAULT, "published", FORMER)


def is_ep(kind: type) -> bool:
    return any(
        each.__name__ == "EP" and each.__module__.startswith("torchlink.") for each in kind.__mro__
    )


def overrides_start(detector: object, base: type) -> bool:
    """Turbo passes began with ``start``, so a subclass that writes it still gets its own state."""
    return overrides(detector, base, "start")


def owns_schedule(detector: Any) -> bool:
    """False if a subclass uses the attribute ``schedule`` for something of its own."""
    return isinstance(detector.schedule, str) and detector.schedule in NAMES


def schedule_of(detector: Any) -> str:
    return str(detector.schedule if owns_schedule(detector) else detector._first_schedule)


def keep_former_schedule(link: nn.Module) -> None:
    """Give each EP that has today's default the method with which a stored run began."""
    detectors: list[Any] = [each for each in link.modules() if is_ep(type(each))]
    for detector in detectors:
        if schedule_of(detector) != DEFAULT:
            continue
        detector._first_schedule = FORMER
        if owns_schedule(detector):
            vars(detector)["schedule"] = FORMER
        if detector._arguments.get("schedule") == DEFAULT:
            detector._arguments = detector._arguments | {"schedule": FORMER}
    if any(schedule_of(each) == FORMER for each in detectors):
        warn(
            f"this folder was begun with EP's schedule={FORMER}, and goes on with it: for the "
            f"stronger schedule={DEFAULT}, choose another folder"
        )


def as_formerly_described(description: dict[str, Any]) -> dict[str, Any]:
    """The description of a link, as it will be after `keep_former_schedule`."""
    return {
        key: value
        for key, value in description.items()
        if not (key.endswith(".schedule") and value == DEFAULT)
    }
