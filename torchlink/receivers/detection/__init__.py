"""Detectors and their solvers."""

from torchlink._released.moved import old_modules_of

__path__.append(old_modules_of(__name__))
