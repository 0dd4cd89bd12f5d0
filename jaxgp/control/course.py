"""Which method takes the next step.

QP steps come first, since a few of them finish an easy plan. If they run into trouble, the barrier
method starts again from the same point. If that runs off, it looks for any feasible point, which
tells an unbounded plan from an infeasible one.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.control import barrier
from jaxgp.control.problem import Problem
from jaxgp.core.module import select
from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.nlp.filter import Filter
from jaxgp.nlp.interior_point import COLD, ESCAPES, Memory


class Phase(enum.IntEnum):
    """In the order in which they can come."""

    QP, BARRIER, FEASIBILITY = range(3)


class Course(NamedTuple):
    """An attempt by one method.

    Attributes:
        origin: The point where it began, and `steps` those that it has taken since.
        escapes: The steps aside so far, from a saddle or a local minimum of the violation.
        filter: That of the QP steps. `memory` is all that the barrier method carries.
        keeps_face: Whether the last step left the same rows tight.
        is_blocked: Whether the last step showed that the method can get no further.
    """

    phase: jax.Array
    origin: jax.Array
    steps: jax.Array
    escapes: jax.Array
    filter: Filter
    memory: Memory
    keeps_face: jax.Array
    is_blocked: jax.Array

    @classmethod
    def first(cls, x: jax.Array, y: jax.Array) -> "Course":
        """QP steps from `x`."""
        memory, none = Memory.first(x, jnp.zeros_like(y), jnp.array(COLD, x.dtype)), jnp.int32(0)
        flags = jnp.array(True), jnp.array(False)
        return cls(jnp.int32(Phase.QP), x, none, none, memory.now.filter, memory, *flags)

    @property
    def by_qp(self) -> jax.Array:
        """Whether the steps are QP steps."""
        return self.phase == int(Phase.QP)

    @property
    def has_cost(self) -> jax.Array:
        """Whether the cost counts."""
        return self.phase != int(Phase.FEASIBILITY)

    @property
    def can_escape(self) -> jax.Array:
        """Whether a step aside is left."""
        return self.escapes < len(ESCAPES)

    def restarted(
        self, problem: Problem, x: jax.Array, y: jax.Array, escapes: jax.Array
    ) -> tuple["Course", jax.Array]:
        """The next attempt and its start: the same method near `x` if it `escapes`, or the next."""
        ripple = 1 + pattern(x.ravel(), self.escapes).reshape(x.shape) / 2
        move = jnp.array(ESCAPES, x.dtype)[self.escapes] * pattern(x[0], self.escapes) * ripple
        origin = select(escapes, problem.inside(x + problem.sizes(x) * move), self.origin)
        course = Course.first(origin, y)._replace(
            phase=self.phase + ~escapes, escapes=self.escapes + escapes
        )
        return course, select(course.by_qp, origin, barrier.first_point(problem, origin))
