"""The KKT systems of matrices that are never made dense, as one symmetric operator."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import cut, largest, quotient
from jaxgp.linalg import matrices
from jaxgp.linalg.equilibration import balance
from jaxgp.linalg.kkt.base import Unknowns
from jaxgp.linalg.matrices import Matrix


class System(NamedTuple):
    """`S·([P C'; C 0] + diag(diagonal))·S`. The `scale` `S` is zero for an unknown that is held."""

    P: Matrix | None
    C: Matrix
    diagonal: jax.Array
    scale: jax.Array

    @classmethod
    def of(
        cls, P: Matrix | None, C: Matrix, primal: jax.Array, dual: jax.Array, balance: jax.Array
    ) -> Self:
        """The system of `KKT.factor`, scaled so that its rows are comparable."""
        sizes = jnp.concatenate([jnp.maximum(primal, balance), jnp.maximum(dual, 1 / balance)])
        return cls(P, C, jnp.concatenate([primal, -dual]), jax.lax.rsqrt(sizes))

    def times(self, unknowns: jax.Array) -> jax.Array:
        """The product with `x` and `z`, joined."""
        unknowns = self.scale * unknowns
        x, z = cut(unknowns, self.C.shape[1])
        top = z @ self.C if self.P is None else z @ self.C + self.P @ x
        diagonal = jnp.where(self.scale > 0, self.diagonal, 0)
        return self.scale * (jnp.concatenate([top, self.C @ x]) + diagonal * unknowns)

    def solve(
        self, method: Callable[[jax.Array], jax.Array], top: jax.Array, bottom: jax.Array
    ) -> Unknowns:
        """Solve the system without its scale, by a `method` for that with it."""
        right = self.scale * jnp.concatenate([top, bottom])
        # Krylov methods square their numbers.
        size = largest(right)
        x, z = cut(size * self.scale * method(quotient(right, size)), len(top))
        return x, z


class Face(NamedTuple):
    """The system of `KKT.solve_on_face`, with the variables that bounds hold taken out.

    `system` is in the units `columns` and `rows`, with `P` multiplied by `weight`.
    """

    P: Matrix
    C: Matrix
    held: jax.Array
    system: System
    columns: jax.Array
    rows: jax.Array
    weight: jax.Array

    @classmethod
    def of(cls, P: Matrix, C: Matrix, active: jax.Array) -> Self:
        """The face on which these rows, and then these bounds if any are listed, are active."""
        tight, held = cut(active, C.shape[0])
        held = held if len(held) else jnp.zeros(C.shape[1], bool)
        free = (~held).astype(C.dtype)
        sizes = matrices.largest(matrices.scaled(C, tight.astype(C.dtype), free), 1)
        rows = quotient(sizes > 0, sizes)
        # `P` gets a weight of its own, so only `C` can tell the common unit of curved variables.
        sizes = matrices.largest(matrices.scaled(C, rows, free), 0)
        columns, rows, weight = balance(P, C, quotient(free, sizes), rows)
        scaled = matrices.scaled(P, weight * columns, columns), matrices.scaled(C, rows, columns)
        is_used = jnp.concatenate([columns, rows]) > 0
        system = System(
            *scaled, jnp.where(is_used, 0, jnp.inf).astype(C.dtype), is_used.astype(C.dtype)
        )
        return cls(P, C, held, system, columns, rows, weight)

    def solve(
        self, method: Callable[[jax.Array], jax.Array], top: jax.Array, bottom: jax.Array
    ) -> Unknowns:
        """Solve on the face, by a `method` for its `system`."""
        P, C, held, system, columns, rows, weight = self
        sides, limits = cut(bottom, len(rows))
        moved = jnp.where(held, limits, 0) if len(limits) else jnp.zeros_like(top)
        x, z = system.solve(
            method, weight * columns * (top - P @ moved), rows * (sides - C @ moved)
        )
        x, z = moved + columns * x, rows * z / weight
        return x, jnp.append(z, jnp.where(held, top - P @ x - z @ C, 0)) if len(limits) else z
