"""Opens the pickles of releases up to 0.2.0, which name each class by the file that held it.

Later ones name it by its public path, so this table is complete, wherever a file moves.
"""

import itertools
import sys
import types
from typing import Any

_STEPS = "ArmijoArc ArmijoDirection Backtracking Constant Diminishing Spectral"
_RELEASED = {
    "control.plan": "Plan",
    "control.shooting": "MultipleShooting",
    "core.derivatives": "Implicit Smoothed Unrolled",
    "core.sealed": "Sealed",
    "core.solution": "Certificate History Multipliers Solution",
    "core.status": "Status",
    "fitting.levenberg_marquardt": "LevenbergMarquardt",
    "fitting.result": "Fit",
    "lagrangian": "Lagrangian LagrangianState",
    "linalg.structured": "Operator Pattern Sparse",
    "penalties.base": "Penalty",
    "penalties.norms": "GroupL2 L1",
    "penalties.nuclear": "Nuclear",
    "penalties.total_variation": "TotalVariation",
    "qp.solvers.active_set": "ActiveSet",
    "qp.solvers.admm": "ADMM",
    "qp.solvers.affine_scaling": "AffineScaling",
    "qp.solvers.dual_active_set": "DualActiveSet",
    "qp.solvers.dual_active_set.solver": "DualActiveSet",
    "qp.solvers.first_order.admm": "ADMM",
    "qp.solvers.first_order.primal_dual": "PrimalDual",
    "qp.solvers.interior_point": "InteriorPoint",
    "qp.solvers.interior_point.solver": "InteriorPoint",
    "qp.solvers.primal_dual": "PrimalDual",
    "sets.affine": "Affine Halfspace Hyperplane",
    "sets.balls": "L1Ball L2Ball Sphere",
    "sets.base": "Set",
    "sets.box": "Box NonNegative",
    "sets.box_section": "BoxSection",
    "sets.chebyshev": "ChebyshevBox",
    "sets.cones": "PSDCone SecondOrderCone",
    "sets.intersection": "Intersection",
    "sets.monotone": "Monotone",
    "sets.nonsymmetric": "ExponentialCone PowerCone",
    "sets.polyhedron": "Polyhedron",
    "sets.product": "Product",
    "sets.simplex": "Simplex",
    "sets.transport": "Transport",
    "smooth.curvature.estimate": "CurvatureEstimate",
    "smooth.estimate": "CurvatureEstimate",
    "smooth.momentum": "HeavyBall Nesterov",
    "smooth.nonlinear": "Nonlinear",
    "smooth.search.momentum": "HeavyBall Nesterov",
    "smooth.search.steps": _STEPS,
    "smooth.solvers.barrier": "Barrier",
    "smooth.solvers.barrier.solver": "Barrier",
    "smooth.solvers.manifold": "Manifold",
    "smooth.solvers.projected_gradient": "ProjectedGradient",
    "smooth.solvers.proximal_newton": "ProximalNewton",
    "smooth.solvers.rosen": "Rosen",
    "smooth.solvers.scaled_projection": "ScaledProjection",
    "smooth.solvers.sqp.solver": "ScaledProjection",
    "smooth.solvers.two_metric": "TwoMetric",
    "smooth.solvers.working_set.manifold": "Manifold",
    "smooth.solvers.working_set.rosen": "Rosen",
    "smooth.steps": _STEPS,
}


def keep_loadable(classes: dict[str, Any]) -> None:
    """Put each class under its old paths too."""
    for path, names in _RELEASED.items():
        for part in itertools.accumulate(["jaxgp", *path.split(".")], "{}.{}".format):
            module = sys.modules.setdefault(part, types.ModuleType(part))
        vars(module).update({name: classes[name] for name in names.split()})
