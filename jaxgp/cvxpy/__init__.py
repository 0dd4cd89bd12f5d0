"""CVXPY models as compiled layers, and jaxgp as a solver of CVXPY."""

import importlib.util

if importlib.util.find_spec("cvxpy") is None:
    raise ModuleNotFoundError('jaxgp.cvxpy needs CVXPY: pip install "jaxgp[cvxpy]".', name="cvxpy")

from jaxgp.cvxpy.layer import Layer
from jaxgp.cvxpy.solver import Solver

__all__ = ["Layer", "Solver"]

# A pickle then names the class by a path that never moves.
Solver.__module__ = __name__
