"""The rules that need no reference.

A check takes a `Trial`, and an SNR if it is made at each point. It returns `PASSED`, or a sentence
that says what is wrong, or None where the link lies outside its scope.
"""

from . import detection, equality, estimation, gradients, power
from .check import CHECKS, PASSED, RULES

__all__ = ["CHECKS", "PASSED", "RULES", "detection", "equality", "estimation", "gradients", "power"]
