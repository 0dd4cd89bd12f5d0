"""Constrained optimization in JAX: batched, differentiable, and checked."""

from jaxgp import moved, plot
from jaxgp.batch import batch
from jaxgp.checkpoints import from_checkpoint, to_checkpoint
from jaxgp.control.api import optimal_control
from jaxgp.control.integrators import runge_kutta
from jaxgp.control.plan import Plan
from jaxgp.control.shooting import MultipleShooting
from jaxgp.core.derivatives import Implicit, Smoothed, Unrolled
from jaxgp.core.sealed import Sealed
from jaxgp.core.solution import Certificate, History, Multipliers, Solution
from jaxgp.core.status import Status
from jaxgp.exporting import register_for_export
from jaxgp.fitting.api import least_squares, maximum_likelihood
from jaxgp.fitting.levenberg_marquardt import LevenbergMarquardt
from jaxgp.fitting.result import Fit
from jaxgp.lagrangian import Lagrangian, LagrangianState
from jaxgp.linalg.structured import Operator, Pattern, Sparse
from jaxgp.penalties.base import Penalty
from jaxgp.penalties.norms import L1, GroupL2
from jaxgp.penalties.nuclear import Nuclear
from jaxgp.penalties.total_variation import TotalVariation
from jaxgp.qp.api import solve_lp, solve_qp
from jaxgp.qp.solvers.active_set import ActiveSet
from jaxgp.qp.solvers.affine_scaling import AffineScaling
from jaxgp.qp.solvers.dual_active_set.solver import DualActiveSet
from jaxgp.qp.solvers.first_order.admm import ADMM
from jaxgp.qp.solvers.first_order.primal_dual import PrimalDual
from jaxgp.qp.solvers.interior_point.solver import InteriorPoint
from jaxgp.sets.affine import Affine, Halfspace, Hyperplane
from jaxgp.sets.balls import L1Ball, L2Ball, Sphere
from jaxgp.sets.base import Set
from jaxgp.sets.box import Box, NonNegative
from jaxgp.sets.box_section import BoxSection
from jaxgp.sets.chebyshev import ChebyshevBox, chebyshev_box
from jaxgp.sets.cones import PSDCone, SecondOrderCone
from jaxgp.sets.intersection import Intersection
from jaxgp.sets.monotone import Monotone
from jaxgp.sets.nonsymmetric import ExponentialCone, PowerCone
from jaxgp.sets.polyhedron import Polyhedron
from jaxgp.sets.product import Product
from jaxgp.sets.simplex import Simplex
from jaxgp.sets.transport import Transport
from jaxgp.smooth.api import minimize
from jaxgp.smooth.estimate import CurvatureEstimate, estimate_curvature
from jaxgp.smooth.nonlinear import Nonlinear
from jaxgp.smooth.search.momentum import HeavyBall, Nesterov
from jaxgp.smooth.search.steps import (
    ArmijoArc,
    ArmijoDirection,
    Backtracking,
    Constant,
    Diminishing,
    Spectral,
)
from jaxgp.smooth.solvers.barrier.solver import Barrier
from jaxgp.smooth.solvers.projected_gradient import ProjectedGradient
from jaxgp.smooth.solvers.proximal_newton import ProximalNewton
from jaxgp.smooth.solvers.sqp.solver import ScaledProjection
from jaxgp.smooth.solvers.two_metric import TwoMetric
from jaxgp.smooth.solvers.working_set.manifold import Manifold
from jaxgp.smooth.solvers.working_set.rosen import Rosen
from jaxgp.trace import trace
from jaxgp.tracing.reroll import rerolling
from jaxgp.training import keep_within

__version__ = "0.3.0"

__all__ = [
    "ADMM",
    "ActiveSet",
    "Affine",
    "AffineScaling",
    "ArmijoArc",
    "ArmijoDirection",
    "Backtracking",
    "Barrier",
    "Box",
    "BoxSection",
    "Certificate",
    "ChebyshevBox",
    "Constant",
    "CurvatureEstimate",
    "Diminishing",
    "DualActiveSet",
    "ExponentialCone",
    "Fit",
    "GroupL2",
    "Halfspace",
    "HeavyBall",
    "History",
    "Hyperplane",
    "Implicit",
    "InteriorPoint",
    "Intersection",
    "L1",
    "L1Ball",
    "L2Ball",
    "Lagrangian",
    "LagrangianState",
    "LevenbergMarquardt",
    "Manifold",
    "Monotone",
    "MultipleShooting",
    "Multipliers",
    "Nesterov",
    "NonNegative",
    "Nonlinear",
    "PSDCone",
    "Nuclear",
    "Operator",
    "Penalty",
    "Plan",
    "Polyhedron",
    "PowerCone",
    "PrimalDual",
    "Sparse",
    "Product",
    "ProjectedGradient",
    "ProximalNewton",
    "Rosen",
    "ScaledProjection",
    "SecondOrderCone",
    "Set",
    "Simplex",
    "Smoothed",
    "Solution",
    "Spectral",
    "Sphere",
    "Status",
    "TotalVariation",
    "Transport",
    "TwoMetric",
    "Unrolled",
    "batch",
    "chebyshev_box",
    "estimate_curvature",
    "from_checkpoint",
    "keep_within",
    "least_squares",
    "maximum_likelihood",
    "minimize",
    "optimal_control",
    "plot",
    "rerolling",
    "runge_kutta",
    "solve_lp",
    "solve_qp",
    "to_checkpoint",
    "trace",
]

# The last two are not public, but are stored inside values that are.
_CLASSES = {name: kind for name in __all__ if isinstance(kind := globals()[name], type)}
_CLASSES |= {"Pattern": Pattern, "Sealed": Sealed}
for _kind in _CLASSES.values():
    # A pickle then names the class by a path that never moves.
    _kind.__module__ = __name__
    register_for_export(_kind)
moved.keep_loadable(_CLASSES)
