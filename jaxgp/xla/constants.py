"""Large constant tables, which must be neither copied at each call nor folded by the compiler."""

from typing import TypeVar

import jax

from jaxgp.xla.on_demand import is_staging

T = TypeVar("T")


def on_device(tables: T) -> T:
    """NumPy arrays as JAX arrays that belong to no trace, and so can be cached."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(tables)


def opaque(tables: T) -> T:
    """Under `jit`, hide that the arrays are constants. XLA folds them one entry at a time."""
    return jax.lax.optimization_barrier(tables) if is_staging() else tables
