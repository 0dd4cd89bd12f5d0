"""Split a batch of projections over several machines, with JAX's own distributed runtime.

Run one process on each machine, each with its own --rank, and with the address of rank 0:

    python examples/multi_host.py --coordinator localhost:8476 --processes 2 --rank 0 &
    python examples/multi_host.py --coordinator localhost:8476 --processes 2 --rank 1

With no arguments it runs as one process.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxgp

COUNT = 256


def problem():
    """Every process draws the same data. A real program would load only its own rows."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(COUNT, 4)), rng.normal(size=(6, 4)), rng.uniform(0.1, 1, 6)


def main(output):
    mesh = Mesh(np.array(jax.devices()), ("problems",))
    points, G, h = problem()
    sharding = NamedSharding(mesh, PartitionSpec("problems"))
    points = jax.make_array_from_callback(points.shape, sharding, points.__getitem__)

    def loss(h, points):
        project = lambda y, h: jaxgp.Polyhedron(G, h).project(y)
        x = jaxgp.batch(project, (0, None), mesh=mesh)(points, h)
        return jnp.mean(x**2), x

    (value, x), gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))(h, points)
    x = multihost_utils.process_allgather(x, tiled=True)
    if jax.process_index() == 0:
        print(f"{COUNT} projections on {mesh.size} devices in {jax.process_count()} processes")
        print(f"loss {value:.6f}, gradient {np.asarray(gradient).round(6)}")
        if output:
            np.savez(output, x=x, gradient=gradient)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="host:port of the process with rank 0")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--rank", type=int, default=0)
    parser.add_argument("--output", help="an .npz file for the points and the gradient")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.coordinator:
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.rank,
            coordinator_bind_address=options.coordinator,
        )
    main(options.output)
