"""Where a computation will run, which follows its data and not JAX's default backend."""

from typing import Any

import jax

from jaxgp.core.module import PyTree


def committed_device(data: PyTree) -> Any:
    """A device that some array was put on by name, which `jit` then runs on; or None."""
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.sharding.addressable_devices), None)
    return None


def device_for(data: PyTree) -> Any:
    """The device on which `jit` runs for this data. Tracers do not tell, so get the default."""
    chosen = committed_device(data) or jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen
