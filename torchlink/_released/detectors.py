"""Users' detectors, which a link has always tried on one frame when it is built."""

from torchlink._released.introspection import is_built_in


def needs_trial(detector: object) -> bool:
    """Our own have passed the contract tests, and a trial would multiply the time of a build."""
    return not is_built_in(detector)
