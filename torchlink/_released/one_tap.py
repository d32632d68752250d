"""Subclasses of `OneTap` that bring an equaliser of their own."""

from torchlink._released.introspection import overrides


def replaces_equaliser(detector: object, one_tap: type) -> bool:
    """Whether its decisions must come from its own estimates, and not from the matched filter."""
    return overrides(detector, one_tap, "equalise") or overrides(detector, one_tap, "estimate")
