"""The linear systems of constrained optimization, as the rest of the library sees them:

[ P + diag(primal)        C'      ] [ x ]   [ top    ]
[        C           -diag(dual)  ] [ z ] = [ bottom ]
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxgp.core.module import Module
from jaxgp.linalg.equilibration import typical
from jaxgp.linalg.matrices import Matrix

Unknowns = tuple[jax.Array, jax.Array]

# The most that a variable's curvature may exceed the typical one, lest the floor under the pivots
# drown that of the others.
_STIFFEST = 1e3


class Turn(NamedTuple):
    """A matrix `T` that mixes rows: its product with a vector, and the entries of its pattern."""

    times: Callable[[jax.Array], jax.Array]
    entries: Callable[[], jax.Array]


class Factored(Protocol):
    """A system that is ready to be solved."""

    def solve(self, top: jax.Array, bottom: jax.Array) -> Unknowns:
        """`x` and `z`."""


class KKT(Module):
    """How to solve these systems for one kind of matrix. `P` is symmetric and semidefinite."""

    # Whether `factor` reads the entries. If not, its solves take hundreds of products each.
    is_direct: ClassVar[bool] = True
    # The corrections by the true equations that a solve needs, to have all of its digits.
    refinements: ClassVar[int] = 1

    def factor(
        self,
        P: Matrix | None,
        C: Matrix,
        primal: jax.Array,
        dual: jax.Array,
        *,
        balance: jax.Array,
        equalities: int,
    ) -> Factored:
        """Factor a system whose diagonals are positive. An infinity holds that unknown at zero.

        `P` is None if it is zero. Two hints help accuracy: `balance` is the size of `z` over that
        of `x`, and the first `equalities` rows are nearly always tight.
        """
        raise NotImplementedError

    def factor_shifted(
        self, P: Matrix, C: Matrix, diagonals: Unknowns, shifts: jax.Array, wanted: jax.Array
    ) -> tuple[Factored, jax.Array]:
        """`factor` in good units, for any symmetric `P`. Also return the shift that `primal` got.

        That is the first of the `shifts` with which the inertia shows `x` to be a minimum.
        """
        raise NotImplementedError

    def solve_on_face(
        self, P: Matrix, C: Matrix, active: jax.Array, top: jax.Array, bottom: jax.Array
    ) -> Unknowns:
        """Solve the system with no diagonals on the `active` rows, which may be dependent.

        If `active` and `bottom` are longer than `C`, the rest stand for the rows of the identity.
        The answer is finite, and exact whenever the system has one.
        """
        raise NotImplementedError

    def turned(self, C: Matrix, turn: Turn) -> tuple["KKT", Matrix, jax.Array]:
        """What to factor for the rows `TC`, and at least the largest entry of each such row."""
        raise NotImplementedError

    def softening(self, curvatures: jax.Array) -> jax.Array | float:
        """Factors on the variables' units, which keep their curvatures within what it resolves."""
        return jax.lax.rsqrt(jnp.maximum(curvatures / (_STIFFEST * typical(curvatures)), 1))

    def is_definite(self, P: Matrix, shift: jax.Array) -> jax.Array:
        """Whether `P + diag(shift)` is positive definite."""
        raise NotImplementedError
