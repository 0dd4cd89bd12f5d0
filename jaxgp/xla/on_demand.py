"""Shortens the first call where the library, and not the user's `jit`, decides what to compile.

There the status can be read on the host. So a solve first runs in a *hopeful* form, which leaves
out its rescue and ends `UNFINISHED` where it would need it. Only then is the whole form compiled.
"""

import contextvars
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxgp.core.module import PyTree
from jaxgp.core.run_options import Options
from jaxgp.core.solution import Solution
from jaxgp.core.status import UNFINISHED
from jaxgp.xla.control import any_in_batch
from jaxgp.xla.placement import device_for

Result = TypeVar("Result", bound=Solution)

# Unoptimized code compiles in a quarter of the time and runs up to three times as long. On inputs
# of up to this many numbers that loses milliseconds, which repay optimizing after this many calls.
LARGEST_DRAFT, DRAFT_CALLS = 2**14, 200
_DRAFT: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    # XLA's older emitters compile in half the time. Later releases have removed them.
    _DRAFT["xla_cpu_use_fusion_emitters"] = False

# The trace that `hoping` watches, and a flag for each solve in it.
_watched = contextvars.ContextVar[tuple[Any, list[jax.Array]] | None]("watched", default=None)


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, where even constants give tracers."""
    return isinstance(jnp.zeros(1), jax.core.Tracer)


def on_demand(solve: Callable[..., Result], *args: PyTree, is_light: bool = True) -> Result:
    """`solve(*args)`, for a compiled `solve` with `Options` among its arguments.

    `is_light` says that the work of a solve follows the size of its arguments.
    """
    watched = _watched.get()
    if watched and watched[0] == get_opaque_trace_state():
        solution = solve(*_hopeful(args))
        watched[1].append(jnp.equal(solution.status, UNFINISHED).any())
        return solution
    if is_staging():
        return solve(*args)
    leaves, structure = jax.tree.flatten(args)
    is_plain = not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    is_small = is_light and sum(map(np.size, leaves)) <= LARGEST_DRAFT
    if is_plain and is_small and device_for(leaves).platform == "cpu":
        calls = next(_counter(structure, tuple(map(np.shape, leaves))))
        solve = _draft(solve) if calls < DRAFT_CALLS else solve
    solution = solve(*_hopeful(args))
    if is_plain:
        return solve(*args) if int(solution.status) == UNFINISHED else solution
    return solve(*args) if any_in_batch(solution.status == UNFINISHED) else solution


def hoping(function: Callable[..., PyTree]) -> Callable[..., tuple[PyTree, jax.Array]]:
    """Make hopeful the solves that `function` calls directly, and flag a result that is void."""

    def call(*args: PyTree) -> tuple[PyTree, jax.Array]:
        flags = [jnp.array(False)]
        token = _watched.set((get_opaque_trace_state(), flags))
        try:
            return function(*args), functools.reduce(jnp.logical_or, flags)
        finally:
            _watched.reset(token)

    return call


def _hopeful(args: PyTree) -> PyTree:
    is_options = lambda node: isinstance(node, Options)
    # A history has other rows without the rescue, and a bar would show twice.
    hope = lambda options: options.replace(hopeful=not (options.history or options.progress))
    return jax.tree.map(lambda a: hope(a) if is_options(a) else a, args, is_leaf=is_options)


@functools.lru_cache(maxsize=256)
def _counter(*signature: Any) -> Iterator[int]:
    return itertools.count()


@functools.cache
def _draft(solve: Callable[..., Result]) -> Callable[..., Result]:
    return jax.jit(solve, compiler_options=_DRAFT)
