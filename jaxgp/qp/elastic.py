"""The penalty `weight·Σ t` replaces `Gx <= h`, with `Gx - t <= h` and `t >= 0`."""

import jax
import jax.numpy as jnp

from jaxgp.core.solution import History, Solution
from jaxgp.qp.problem import QP, Point


@jax.jit
def soften(qp: QP, weight: jax.Array, start: Point | None) -> tuple[QP, Point | None]:
    """The problem and the start in the variables `(x, t)`."""
    count, dtype = len(qp.h), qp.q.dtype
    weight, zeros = jnp.broadcast_to(weight, count), jnp.zeros(count, dtype)
    soft = qp.replace(
        P=jnp.pad(qp.P, (0, count)),
        q=jnp.concatenate([qp.q, weight]),
        G=jnp.hstack([qp.G, -jnp.eye(count, dtype=dtype)]),
        A=jnp.pad(qp.A, ((0, 0), (0, count))),
        lb=jnp.concatenate([qp.lb, zeros]),
        ub=jnp.concatenate([qp.ub, zeros + jnp.inf]),
        bounded=True,
    )
    if start is not None:
        excess = jnp.maximum((qp.G * start.x).sum(1) - qp.h, 0)
        holding = jnp.where(excess > 0, 0, jnp.minimum(start.ineq - weight, 0))
        start = start._replace(
            x=jnp.concatenate([start.x, excess]), bounds=jnp.concatenate([start.bounds, holding])
        )
    return soft, start


def without_slacks(solution: Solution, size: int) -> Solution:
    """The solution in the user's `size` variables. Its value includes the penalty."""
    multipliers, certificate, history = solution.multipliers, solution.certificate, solution.history
    assert certificate is not None
    return solution.replace(
        x=solution.x[:size],
        multipliers=multipliers._replace(bounds=multipliers.bounds[:size]),
        certificate=certificate._replace(
            bounds=certificate.bounds[:size], direction=certificate.direction[:size]
        ),
        history=history and History(history.columns | {"x": history.x[:, :size]}),
    )
