"""Which solver `minimize` uses when the user names none, and which it refuses."""

from jaxgp.sets.polyhedron import Polyhedron
from jaxgp.sets.simplex import Simplex
from jaxgp.smooth.method import Solver
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.search.steps import Backtracking
from jaxgp.smooth.solvers.barrier.solver import Barrier
from jaxgp.smooth.solvers.projected_gradient import ProjectedGradient
from jaxgp.smooth.solvers.proximal_newton import ProximalNewton
from jaxgp.smooth.solvers.sqp.solver import ScaledProjection
from jaxgp.smooth.solvers.two_metric import TwoMetric
from jaxgp.smooth.solvers.working_set.manifold import Manifold
from jaxgp.smooth.solvers.working_set.rosen import Rosen

SOLVERS: tuple[type[Solver], ...] = (
    ProjectedGradient,
    TwoMetric,
    ScaledProjection,
    Barrier,
    Rosen,
    Manifold,
    ProximalNewton,
)
# A QP in each step pays up to this many variables, and further where projecting is a QP too.
LARGEST_SCALED, LARGEST_SCALED_ON_POLYHEDRON = 100, 1000
# On a longer simplex, float32 rounding gathers on the coordinate that TwoMetric eliminates.
LONGEST_FLOAT32_SIMPLEX = 256


def default_solver(problem: Problem) -> Solver:
    """The rule of `docs/minimize-residual.md`."""
    if problem.unrolled:
        return ProjectedGradient(Backtracking())
    if problem.is_composite:
        return ProximalNewton() if ProximalNewton.handles(problem) else ProjectedGradient()
    if Barrier.handles(problem):
        return Barrier()
    if TwoMetric.handles(problem):
        longest = max(b.layout.size * isinstance(b.set, Simplex) for b in problem.blocks)
        is_coarse = problem.x0.dtype.itemsize < 8 and longest > LONGEST_FLOAT32_SIMPLEX
        return ProjectedGradient() if is_coarse else TwoMetric()
    is_costly = problem.entries_of(Polyhedron).any()
    is_small = problem.size <= (LARGEST_SCALED_ON_POLYHEDRON if is_costly else LARGEST_SCALED)
    if (problem.is_nonlinear or is_small) and ScaledProjection.handles(problem):
        return ScaledProjection()
    return ProjectedGradient()


def require_suitable(solver: Solver, problem: Problem) -> None:
    """Refuse a solver that cannot handle the set or the derivative, and name those that can."""
    name = type(solver).__name__
    sets = ", ".join(dict.fromkeys(block.name for block in problem.blocks))
    if problem.has_overlap and not problem.can_split:
        raise ValueError(
            f"penalty needs a convex set with a direct projection, but the constraint has {sets}. "
            "Use jaxgp.Intersection or jaxgp.Polyhedron. Under Nonlinear, write |x| as a variable "
            "t with -t <= x <= t."
        )
    suits = lambda one: one.handles(problem) and (one.takes_penalty or not problem.penalty)
    if not suits(solver):
        able = " or ".join(kind.__name__ for kind in SOLVERS if suits(kind))
        if problem.penalty and not solver.takes_penalty:
            raise ValueError(f"solver={name} takes no penalty. Use {able}, or leave solver out.")
        raise ValueError(
            f"solver={name} cannot handle this constraint ({sets}): it needs {solver.scope}. "
            f"Use {able}, or leave solver out."
        )
    if problem.unrolled and not solver.unrollable:
        able = " or ".join(kind.__name__ for kind in SOLVERS if kind.unrollable)
        raise ValueError(
            f"derivative=Unrolled() cannot pass through solver={name}. "
            f"Use {able}, or the default derivative, Implicit()."
        )
