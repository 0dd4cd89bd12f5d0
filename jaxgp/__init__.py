"""Constrained optimization in JAX: batched, differentiable, and checked."""

from jaxgp.core.derivatives import Implicit, Smoothed, Unrolled
from jaxgp.core.solution import Certificate, History, Multipliers, Solution
from jaxgp.core.status import Status
from jaxgp.sets.base import Set
from jaxgp.sets.box import Box, NonNegative
from jaxgp.sets.product import Product
from jaxgp.sets.simplex import Simplex

__version__ = "0.1.0"

__all__ = [
    "Box",
    "Certificate",
    "History",
    "Implicit",
    "Multipliers",
    "NonNegative",
    "Product",
    "Set",
    "Simplex",
    "Smoothed",
    "Solution",
    "Status",
    "Unrolled",
]
