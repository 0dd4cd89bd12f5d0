"""What a few products with fixed random vectors tell about a symmetric operator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgp.linalg import dense
from jaxgp.xla import control

# Enough to find an eigenvalue that stands 1% of the spectrum's width apart from a million others.
_LANCZOS_STEPS = 48


def pattern(like: jax.Array, seed: jax.Array | int) -> jax.Array:
    """Fixed pseudo-random entries of either sign, from one half to one in size.

    Unequal sizes keep a row's terms from cancelling exactly. The bits are Knuth's multiplicative
    hash, since a generator of `jax.random` takes far longer to compile and to run.
    """
    bits = jnp.arange(1, like.size + 1, dtype=jnp.uint32) + (jnp.uint32(seed) << 24)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(2654435761)
    centered = (bits >> 8).astype(like.dtype) / 2**24 - 0.5
    return centered + jnp.where(centered < 0, -0.5, 0.5)


def lanczos(
    operator: Callable[[jax.Array], jax.Array], like: jax.Array, steps: int = _LANCZOS_STEPS
) -> tuple[jax.Array, jax.Array]:
    """Ascending estimates of eigenvalues, whose ends err toward the inside, and their errors."""
    unit = lambda vector: vector / jnp.linalg.norm(vector)

    def step(carry: tuple[jax.Array, jax.Array], index: jax.Array) -> tuple[tuple, tuple]:
        behind, vector = carry
        image = operator(vector) - behind
        diagonal = vector @ image
        image -= diagonal * vector
        coupling = jnp.linalg.norm(image)
        following = unit(jnp.where(coupling > 0, image, pattern(like, index + 1)))
        return (coupling * vector, following), (diagonal, coupling)

    start = jnp.zeros_like(like), unit(pattern(like, 0))
    _, (diagonal, coupling) = control.scan(step, start, jnp.arange(steps))
    tridiagonal = jnp.diag(diagonal) + jnp.diag(coupling[:-1], 1) + jnp.diag(coupling[:-1], -1)
    values, vectors = dense.eigh(tridiagonal)
    return values, jnp.abs(coupling[-1] * vectors[-1])
