"""How a run is steered: whether the cost counts, how far rows may pull, and how long steps may be.

Each QP caps the multipliers of the hard rows. If it then leaves them violated, the cost is dropped
and the violation alone is lowered. That ends where the rows can be met again, and the caps are
raised, or at a minimum of the violation, which is `INFEASIBLE`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.control.problem import Kind, Limits, Local, Problem
from jaxgp.control.shooting import Step
from jaxgp.control.subproblem import Subproblem
from jaxgp.control.units import reach
from jaxgp.core.arrays import epsilon
from jaxgp.core.module import select
from jaxgp.linalg.kkt.riccati import Blocks, RiccatiKKT
from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.smooth.rows.funnel import ESCAPES, Funnel

# The first cap on a multiplier, in its unit, and the factor by which a cap that was too low grows.
FIRST_CAP, CAP_GROWTH = 1e3, 1e2
# The cost is dropped once a QP leaves more than this share of the violation.
UNREDUCED = 0.9
# The caps are then epsilon to this power, and this much of the units' curvature is the Hessian.
RESTORING_POWER, RESTORING_DAMPING = -0.25, 0.1
# At first, each stage's violation may be this many times the move that its gradient asks for.
WIDTH = 10.0
# A step cut below this share raises the damping to at least the first, and by this factor. A whole
# step lowers it by the last.
CUT_SHORT, FIRST_DAMPING, DAMPING_GROWTH, DAMPING_DECAY = 0.2, 1e-3, 4.0, 0.1


class Course(NamedTuple):
    """The settings of the next step.

    Attributes:
        is_restoring: Whether the violation alone is being lowered.
        cap: The limit on the multipliers of hard rows, in their units.
        damping: What is added to the Hessian, in its units, because steps were too long.
        keeps_face: Whether the last step left the same rows tight.
        funnel: The limit on the violation, and the steps aside taken from what may be a saddle.
    """

    is_restoring: jax.Array
    cap: jax.Array
    damping: jax.Array
    keeps_face: jax.Array
    funnel: Funnel

    @classmethod
    def first(cls, y: jax.Array) -> "Course":
        """That of the first step, whose funnel is yet to be opened."""
        zero, no = jnp.zeros((), y.dtype), jnp.array(False)
        return cls(no, zero + FIRST_CAP, zero, ~no, Funnel(0 * y[0], zero, no, jnp.int32(0)))

    def opened(self, qp: Subproblem) -> "Course":
        """With a funnel in the units of this QP, unless it has one."""
        funnel = self.funnel._replace(
            weights=1 / qp.unit, width=WIDTH * qp.reach * len(qp.q) ** 0.5
        )
        return self._replace(funnel=select(self.funnel.width > 0, self.funnel, funnel))

    @property
    def escapes(self) -> jax.Array:
        """The steps aside so far."""
        return self.funnel.escapes

    @property
    def weight(self) -> jax.Array:
        """That of the cost."""
        return (~self.is_restoring).astype(self.cap.dtype)

    @property
    def shift(self) -> jax.Array:
        """What the Hessian gets, in its units."""
        restoring = RESTORING_DAMPING * (1 + self.damping / FIRST_DAMPING)
        return jnp.where(self.is_restoring, restoring, self.damping)

    @property
    def can_escape(self) -> jax.Array:
        """Whether a step aside is left."""
        return self.escapes < len(ESCAPES)

    def weighted(self, local: Local) -> Local:
        """The program with the cost's derivatives and the elastic penalties times the weight."""
        limits = Limits(*(jnp.where(jnp.isinf(v), v, self.weight * v) for v in local.limits))
        hessian = Blocks(self.weight * local.hessian.blocks)
        return local._replace(gradient=self.weight * local.gradient, hessian=hessian, limits=limits)

    def capped(self, problem: Problem, local: Local, kkt: RiccatiKKT) -> Limits:
        """The QP's limits. The dynamics and the controls' bounds can always be met."""
        cap = jnp.where(self.is_restoring, epsilon(self.cap) ** RESTORING_POWER, self.cap)
        caps = cap * reach(kkt, local) / kkt.compliance**0.5
        caps = jnp.where(
            np.isin(problem.kinds(), [Kind.DYNAMICS, Kind.CONTROL_BOUND]), jnp.inf, caps
        )
        least, most = self.weighted(local).limits
        return Limits(jnp.maximum(least, -caps), jnp.where(most == jnp.inf, caps, most))

    def after(self, local: Local, qp: Subproblem, y: jax.Array, step: Step) -> "Course":
        """The course after this step from the multipliers `y`."""
        violation = lambda values: jnp.sum(local.limits.violations(values) / qp.unit)
        is_unmet = unmet_rows(local, qp, step.y).any()
        is_unreduced = violation(step.values) > UNREDUCED * violation(local.values)
        more = DAMPING_GROWTH * jnp.maximum(self.damping, FIRST_DAMPING)
        less = jnp.where(step.size < 1, 1, DAMPING_DECAY) * self.damping
        return self._replace(
            is_restoring=is_unmet & (self.is_restoring | is_unreduced),
            cap=jnp.where(self.is_restoring & ~is_unmet, CAP_GROWTH, 1) * self.cap,
            damping=jnp.where(step.size < CUT_SHORT, more, less),
            keeps_face=(qp.limits.are_around(y) == qp.limits.are_around(step.y)).all(),
            funnel=step.funnel,
        )

    def aside(self, problem: Problem, x: jax.Array) -> tuple["Course", jax.Array]:
        """A fresh course from a nearby point, which is irregular enough to break any symmetry."""
        sizes = jnp.maximum(jnp.ptp(x, axis=0), jnp.minimum((problem.ub - problem.lb).min(0), 1))
        ripple = pattern(x.ravel(), self.escapes).reshape(x.shape)
        move = (
            jnp.array(ESCAPES, x.dtype)[self.escapes]
            * pattern(x[0], self.escapes)
            * (1 + ripple / 2)
        )
        funnel = self.funnel._replace(width=0 * self.cap, escapes=self.escapes + 1)
        course = Course.first(x)._replace(is_restoring=self.is_restoring, funnel=funnel)
        return course, problem.inside(x + sizes * move)


def unmet_rows(local: Local, qp: Subproblem, y: jax.Array) -> jax.Array:
    """The hard rows that a QP could not meet, since their multipliers are at their caps."""
    return (local.limits.most == jnp.inf) & (jnp.abs(y) >= qp.limits.most)
