"""Constrained optimization in JAX: batched, differentiable, and checked."""

from jaxgp.core.derivatives import Implicit, Smoothed, Unrolled
from jaxgp.core.solution import Certificate, History, Multipliers, Solution
from jaxgp.core.status import Status

__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "History",
    "Implicit",
    "Multipliers",
    "Smoothed",
    "Solution",
    "Status",
    "Unrolled",
]
