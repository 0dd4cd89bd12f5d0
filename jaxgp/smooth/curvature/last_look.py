"""What a method without the Hessian tries at a point that has passed the check, before it stops."""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import select
from jaxgp.linalg.krylov.conjugate_gradients import conjugate_gradients
from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.smooth.curvature.saddle import MOST_PRODUCTS
from jaxgp.smooth.problem import Problem, Sample

# A move off a saddle is this share of the sizes: further on, the objective may have turned up.
SADDLE_REACH = 0.1


def look_beyond(problem: Problem, here: Sample, wanted: jax.Array) -> Sample:
    """Newton's step or one of negative curvature, projected, if that is `wanted` and lower.

    Where the problem is ill conditioned, gradient steps drown in rounding long before the minimum.
    """
    sizes, hessian = problem.pool(problem.sizes(here.x)), jax.linearize(problem.gradient, here.x)[1]
    force = largest(here.gradient * sizes)
    right = jnp.where(force > 0, -here.gradient * sizes / force, pattern(sizes, jnp.int32(0)))
    product = lambda v: sizes * hessian(problem.varying(sizes * v)) / jnp.where(force > 0, force, 1)
    end = conjugate_gradients(product, right, epsilon(force) ** 0.5, MOST_PRODUCTS, wanted)
    move = jnp.where(end.curvature < 0, SADDLE_REACH * end.search / largest(end.search), end.x)
    there = problem.sample(problem.project(here.x + sizes * move))
    return select(wanted & there.is_finite & (there.value < here.value), there, here)
