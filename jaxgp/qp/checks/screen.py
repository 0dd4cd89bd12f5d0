"""The failures that need no solver to tell."""

import jax
import jax.numpy as jnp

from jaxgp.core.module import select
from jaxgp.core.solution import Certificate
from jaxgp.core.status import Status, first_status
from jaxgp.linalg import matrices
from jaxgp.qp.problem import QP
from jaxgp.tracing.program import is_float


def screen(qp: QP, convex: jax.Array) -> jax.Array:
    """The status of a problem whose data show it, or `RUNNING`."""
    qp = jax.lax.stop_gradient(qp)
    numbers = [qp.q, qp.b, *map(matrices.norms, [qp.general().matrix] + [qp.P] * (not qp.linear))]
    limits = [qp.h, qp.lb, qp.ub] if qp.bounded else [qp.h]
    is_broken = [~jnp.isfinite(v) for v in numbers] + [jnp.isnan(v) for v in limits]
    is_broken += [
        jnp.isnan(number).ravel() for number in jax.tree.leaves(qp.within) if is_float(number)
    ]
    broken, empty = (jnp.concatenate(flags).any() for flags in (is_broken, _impossible(qp)))
    return first_status(
        (broken, Status.NONFINITE), (~convex, Status.NONCONVEX), (empty, Status.INFEASIBLE)
    )


def with_impossible_limits(qp: QP, certificate: Certificate) -> Certificate:
    """Give the weight one to each inequality, and each variable's bounds, that nothing meets."""
    rows, variables = _impossible(qp)
    flags = Certificate(rows, jnp.zeros_like(qp.b), variables, jnp.zeros_like(qp.q))
    return select(rows.any() | variables.any(), flags, certificate)


def _impossible(qp: QP) -> list[jax.Array]:
    is_empty = (qp.lb > qp.ub) | (qp.lb == jnp.inf) | (qp.ub == -jnp.inf)
    return [qp.h == -jnp.inf, is_empty if qp.bounded else jnp.zeros_like(is_empty)]
