"""Decompositions in array operations, for which a GPU's library takes one matrix at a time.

Its SVD also builds a square matrix as long as the longer side.
"""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.linalg import lapack
from jaxgp.xla import control

Halves = tuple[jax.Array, jax.Array]

# Convergence is quadratic, and a large matrix takes about ten sweeps.
_MOST_SWEEPS = 30


def jacobi_svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The thin SVD of a tall matrix, by rotating its columns until they are orthogonal (Hestenes).

    `V` is complete. A column of `U` is zero if its singular value is far below the rounding.
    """
    (length, count), eps, unit = matrix.shape, epsilon(matrix), largest(matrix)
    # Each row holds a column of the matrix, and then one of `V`.
    table = jnp.hstack([quotient(matrix.T, unit), jnp.eye(count, dtype=matrix.dtype)])
    top, bottom = jnp.split(jnp.pad(table, ((0, count % 2), (0, 0))), 2)
    negligible = (eps / 16) ** 2

    def rotate(_: jax.Array, state: tuple[Halves, jax.Array]) -> tuple[Halves, jax.Array]:
        (top, bottom), widest = state
        inner = lambda a, b: jnp.sum(a[:, :length] * b[:, :length], axis=1, keepdims=True)
        first, second, overlap = inner(top, top), inner(bottom, bottom), inner(top, bottom)
        counts = jnp.minimum(first, second) > negligible
        skew = jnp.where(counts, jnp.abs(overlap) / jnp.sqrt(first * second), 0)
        angle = jnp.where(skew > eps, jnp.arctan(2 * overlap / (first - second)) / 2, 0)
        # As small changes, the rotations keep lengths better than products with a cosine would.
        sin, tan = jnp.sin(angle), jnp.tan(angle / 2)
        turned = top + sin * (bottom - tan * top), bottom - sin * (top + tan * bottom)
        return _next_pairs(*turned), jnp.maximum(widest, skew)

    def sweep(state: tuple[Halves, jax.Array, jax.Array]) -> tuple[Halves, jax.Array, jax.Array]:
        halves, widest, sweeps = state
        return *control.repeat(2 * len(top) - 1, rotate, (halves, 0 * widest)), sweeps + 1

    is_skew = lambda state: (
        (state[1].max() > eps * length**0.5 + 4 * eps) & (state[2] < _MOST_SWEEPS)
    )
    start = (top, bottom), jnp.ones_like(top[:, :1]), jnp.int32(0)
    table = jnp.vstack(control.while_loop(is_skew, sweep, start)[0])[:count]
    squares = jnp.sum(table[:, :length] ** 2, axis=1)
    order = _descending(squares)
    table, squares = table[order], squares[order]
    left = jnp.where(squares > negligible, table[:, :length].T / jnp.sqrt(squares), 0)
    return left, unit * jnp.sqrt(squares), table[:, length:]


def _descending(values: jax.Array) -> jax.Array:
    """`argsort(-values)` by counting, since a loop that sorts cannot be whole."""
    index = jnp.arange(len(values))[None]
    is_ahead = (values[None] > values[:, None]) | (
        (values[None] == values[:, None]) & (index < index.T)
    )
    return jnp.argmax(is_ahead.sum(axis=1)[None] == index.T, axis=1)


def jacobi_eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Ascending eigenvalues and their vectors, from the SVD of a shift that is definite."""
    shift = 2 * largest(jnp.abs(matrix).sum(axis=1))
    rows = jacobi_svd(matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype))[2][::-1]
    return jnp.sum(rows @ matrix * rows, axis=1), rows.T


def _next_pairs(top: jax.Array, bottom: jax.Array) -> Halves:
    """A round-robin: all but the first row move round, until each pair has met and all are back."""
    if len(top) == 1:
        return top, bottom
    return jnp.vstack([top[:1], bottom[:1], top[1:-1]]), jnp.vstack([bottom[1:], top[-1:]])


def householder_qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The thin QR of a tall matrix. The library finds the reflections, and this multiplies them."""
    (length, count), (packed, weights) = matrix.shape, lapack.reflections(matrix)
    identity = jnp.eye(length, count, dtype=matrix.dtype)

    def reflect(basis: jax.Array, mirror: Halves) -> tuple[jax.Array, None]:
        normal, weight = mirror
        return basis - jnp.outer(weight * normal, normal @ basis), None

    normals = jnp.triu(packed, 1) + identity.T
    basis, _ = control.scan(reflect, identity, (normals[::-1], weights[::-1]))
    return basis, jnp.triu(packed.T[:count])
