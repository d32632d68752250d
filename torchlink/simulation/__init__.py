"""Monte Carlo measurement of links, and the curves that theory gives for them."""

from torchlink.simulation.api import simulate_ber, simulate_papr
from torchlink.simulation.statistics import error_rate_interval
from torchlink.simulation.theory import closed_form_ber, union_bound_ber

__all__ = [
    "closed_form_ber",
    "error_rate_interval",
    "simulate_ber",
    "simulate_papr",
    "union_bound_ber",
]
