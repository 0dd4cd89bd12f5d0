"""Patterns from traces, and entries from products, judged by the dense Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgp.linalg.sparse.coloring import Coloring
from jaxgp.tracing.sparsity import dependence

X = np.random.default_rng(0).uniform(1, 2, 24)
EDGES = np.array([[0, 5], [5, 7], [7, 0], [23, 5]])
grid = lambda x: x.reshape(6, 4)
substeps = lambda row: jax.lax.scan(lambda s, _: (s * jnp.roll(s, 1), None), row, length=3)[0]

EXACT = {
    "stencil": lambda x: x[2:] * x[:-2] - jnp.pad(jnp.sin(x[1:-2]), (1, 0)),
    "layout": lambda x: jnp.stack(jnp.split(grid(x).T[::-1], 2), -1).ravel(),
    "gather": lambda x: x[EDGES].prod(1),
    "scatter": lambda x: jnp.zeros(24).at[EDGES[:, 1]].add(x[:4] ** 2) + x.at[3].set(0),
    "product": lambda x: jnp.einsum("bi,bij->bj", grid(x)[:, :2], grid(x).reshape(6, 2, 2)).ravel(),
    "scan": lambda x: jax.vmap(substeps)(grid(x)).ravel(),
    "long row": lambda x: jnp.append(x[1:] * x[0], x @ x),
    "gradient": jax.grad(lambda x: jnp.sum(jnp.diff(x) ** 4) + jnp.exp(x[EDGES].sum(1)).sum()),
}
TOO_LARGE = {
    "sort": lambda x: jnp.sort(x),
    "branch": lambda x: jax.lax.cond(x[0] > 0, lambda: x[:4] ** 2, lambda: x[4:8]),
    "traced index": lambda x: x[jnp.argmax(x)][None],
    "running sum": lambda x: jax.lax.scan(lambda s, v: (s + v, s), 0.0, x)[1],
}


@pytest.mark.parametrize("name", EXACT | TOO_LARGE)
def test_a_pattern_misses_no_entry_and_few_products_give_them_all(name):
    function = (EXACT | TOO_LARGE)[name]
    pattern = dependence(function, X)
    coloring = Coloring.of(pattern)

    @jax.jit
    def both(x):
        times = jax.linearize(function, x)[1]
        transposed = lambda weights: jax.vjp(function, x)[1](weights)[0]
        return coloring.entries(times, transposed, x).todense(), jax.jacfwd(function)(x)

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        found, wanted = both(X)
    np.testing.assert_allclose(found, wanted, rtol=1e-12)
    if name in EXACT:
        assert (pattern.toarray() == (wanted != 0)).all() and coloring.products <= 6
