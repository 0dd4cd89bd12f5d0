"""What a few products with fixed random vectors tell about a symmetric operator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import quotient
from jaxgp.linalg import dense
from jaxgp.xla import control

# Enough to find an eigenvalue that stands 1% of the spectrum's width apart from a million others.
_LANCZOS_STEPS = 48


def probe(index: jax.Array | int, size: int, dtype: np.dtype) -> jax.Array:
    """The `index`th of some fixed vectors with random signs, and sizes between a half and one.

    Unequal sizes keep a row's terms from cancelling exactly. The bits are a multiplicative hash,
    which fuses with its reader, where `jax.random` would cost more than the product that follows.
    """
    bits = jnp.arange(size, dtype=jnp.uint32) + (jnp.uint32(index) + 1) * np.uint32(0x9E3779B9)
    for factor in (0x85EBCA6B, 0xC2B2AE35, 0x9E3779B9):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    centered = (bits >> 8).astype(dtype) / 2**24 - 0.5
    return centered + jnp.where(centered < 0, -0.5, 0.5).astype(dtype)


def extreme_eigenvalues(
    operator: Callable[[jax.Array], jax.Array], size: int, dtype: np.dtype
) -> tuple[jax.Array, jax.Array]:
    """Lanczos's estimates of the least and the greatest eigenvalue, which err toward the inside."""

    def step(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, tuple]:
        behind, vector = carry
        image = operator(vector) - behind
        diagonal = vector @ image
        image -= diagonal * vector
        coupling = jnp.linalg.norm(image)
        return (coupling * vector, quotient(image, coupling)), (diagonal, coupling)

    first = probe(0, size, dtype)
    start = jnp.zeros_like(first), first / jnp.linalg.norm(first)
    _, (diagonal, coupling) = control.scan(step, start, length=_LANCZOS_STEPS)
    tridiagonal = jnp.diag(diagonal) + jnp.diag(coupling[:-1], 1) + jnp.diag(coupling[:-1], -1)
    values = dense.eigh(tridiagonal)[0]
    return values[0], values[-1]
