"""The linear systems of constrained optimization, as the rest of the library sees them:

[ P + diag(primal)        C'      ] [ x ]   [ top    ]
[        C           -diag(dual)  ] [ z ] = [ bottom ]
"""

from typing import ClassVar, Protocol

import jax

from jaxgp.core.module import Module
from jaxgp.linalg.matrices import Matrix

Unknowns = tuple[jax.Array, jax.Array]


class Factored(Protocol):
    """A system that is ready to be solved."""

    def solve(self, top: jax.Array, bottom: jax.Array) -> Unknowns:
        """`x` and `z`."""


class KKT(Module):
    """How to solve these systems for one kind of matrix. `P` is symmetric and semidefinite."""

    # Whether a product costs about as much as a solve, so that callers should take few of both.
    is_sparse: ClassVar[bool] = True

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

    def solve_on_face(
        self, P: Matrix, C: Matrix, active: jax.Array, top: jax.Array, bottom: jax.Array
    ) -> Unknowns:
        """Solve the system with no diagonals on the `active` rows, which may be dependent.

        If `active` and `bottom` are longer than `C`, the rest stand for the rows of the identity.
        The answer is finite, and exact whenever the system has one.
        """
        raise NotImplementedError

    def is_definite(self, P: Matrix, shift: jax.Array) -> jax.Array:
        """Whether `P + diag(shift)` is positive definite."""
        raise NotImplementedError
