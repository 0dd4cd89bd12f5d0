"""The patterns of a problem's Jacobian and Hessian, found at the door from its traced functions."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.module import PyTree
from jaxgp.core.settings import own_settings
from jaxgp.linalg.sparse.coloring import Coloring
from jaxgp.linalg.sparse.matrix import CACHED_PATTERNS
from jaxgp.smooth.problem import Problem, Sparsity
from jaxgp.tracing.sparsity import dependence

Found = TypeVar("Found")

# Past this share of nonzero entries, a sparse factor is dense anyway.
DENSE_SHARE = 0.1


def by_structure(find: Callable[..., Found]) -> Callable[..., Found]:
    """Make a cached function of a pytree from `find(rebuild, kinds, *settings)`.

    `kinds` are the types of the leaves, and `rebuild` makes the tree from such leaves. It puts back
    the integers that are known, as they may be indices. Other numbers count as nonzero.
    """

    def key(leaf: Any) -> tuple[Any, bytes | None]:
        kind = jax.typeof(leaf)
        is_index = any(jnp.issubdtype(kind.dtype, exact) for exact in (jnp.integer, jnp.bool_))
        is_known = is_index and not isinstance(leaf, jax.core.Tracer)
        return kind, np.asarray(leaf, kind.dtype).tobytes() if is_known else None

    @functools.lru_cache(CACHED_PATTERNS)
    @own_settings
    def cached(structure: Any, keys: tuple[Any, ...], *settings: Any) -> Found:
        def rebuild(leaves: list[jax.Array]) -> PyTree:
            known = lambda kind, data: np.frombuffer(data, kind.dtype).reshape(kind.shape)
            pairs = zip(leaves, keys, strict=True)
            return structure.unflatten([a if key[1] is None else known(*key) for a, key in pairs])

        return find(rebuild, [kind for kind, _ in keys], *settings)

    def of_tree(tree: PyTree, *settings: Any) -> Found:
        leaves, structure = jax.tree.flatten(tree)
        return cached(structure, tuple(map(key, leaves)), *settings)

    return of_tree


@by_structure
def find_sparsity(rebuild: Callable, kinds: list[Any], insist: bool) -> Sparsity | None:
    """The patterns of a request's problem; or None if they are dense, unless told to `insist`."""

    def start_if_smooth(leaves: list[jax.Array]) -> jax.Array | None:
        problem = rebuild(leaves).problem()
        return problem.x0 if problem.row_count is not None and problem.has_hessian else None

    def problem_of(leaves: list[jax.Array]) -> Problem:
        return rebuild(leaves).problem().with_rows(dense=False)

    def gradient(x: jax.Array, leaves: list[jax.Array]) -> jax.Array:
        problem = problem_of(leaves)
        return problem.lagrangian_gradient(x, *map(jnp.ones_like, problem.constraints(x)))

    x = jax.eval_shape(start_if_smooth, kinds)
    if x is None:
        return None
    jacobian = dependence(lambda x, leaves: jnp.hstack(problem_of(leaves).constraints(x)), x, kinds)
    hessian = None if jacobian is None else dependence(gradient, x, kinds)
    if jacobian is None or hessian is None:
        return None
    if jacobian.nnz + hessian.nnz > DENSE_SHARE * x.size * sum(jacobian.shape) and not insist:
        return None
    return Sparsity(Coloring.of(jacobian), Coloring.of((hessian + hessian.T).tocsr()))
