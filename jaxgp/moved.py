"""Where released pickles look for the solvers that a set holds, though their files have moved."""

import importlib
import sys
import types

# Each class, with its module of old and of today.
_MOVED = {
    "ADMM": ("qp.solvers.admm", "qp.solvers.first_order.admm"),
    "PrimalDual": ("qp.solvers.primal_dual", "qp.solvers.first_order.primal_dual"),
    "DualActiveSet": ("qp.solvers.dual_active_set", "qp.solvers.dual_active_set.solver"),
    "InteriorPoint": ("qp.solvers.interior_point", "qp.solvers.interior_point.solver"),
    "Barrier": ("smooth.solvers.barrier", "smooth.solvers.barrier.solver"),
    "Manifold": ("smooth.solvers.manifold", "smooth.solvers.working_set.manifold"),
    "Rosen": ("smooth.solvers.rosen", "smooth.solvers.working_set.rosen"),
    "ScaledProjection": ("smooth.solvers.scaled_projection", "smooth.solvers.sqp.solver"),
}


def keep_loadable() -> None:
    """Put each class under its old name too."""
    for name, (old, new) in _MOVED.items():
        solver = getattr(importlib.import_module(f"jaxgp.{new}"), name)
        module = sys.modules.setdefault(f"jaxgp.{old}", types.ModuleType(f"jaxgp.{old}"))
        setattr(module, name, solver)
