"""The penalty `weight·Σ t` replaces `Gx <= h`, with `Gx - t <= h` and `t >= 0`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import cut
from jaxgp.core.module import Module, static
from jaxgp.core.size import require_dense_size
from jaxgp.core.solution import History, Solution
from jaxgp.linalg.structured import Operator, Shape, Sparse, is_structured, product
from jaxgp.qp.problem import QP, Point


@jax.jit
def soften(qp: QP, weight: jax.Array, start: Point | None) -> tuple[QP, Point | None]:
    """The problem and the start in the variables `(x, t)`."""
    count, dtype = len(qp.h) - qp.within.rows, qp.q.dtype
    weight, zeros = jnp.broadcast_to(weight, count), jnp.zeros(count, dtype)
    size = len(qp.q) + count
    if not is_structured(qp.P):
        require_dense_size("The problem with elastic", size, count)
    soft = qp.replace(
        P=_enlarged(qp.P, (size, size)),
        q=jnp.concatenate([qp.q, weight]),
        G=_enlarged(qp.G, (len(qp.h), size), with_slacks=True),
        A=_enlarged(qp.A, (len(qp.b), size)),
        lb=jnp.concatenate([qp.lb, zeros]),
        ub=jnp.concatenate([qp.ub, zeros + jnp.inf]),
        bounded=True,
        elastic=not qp.within,
    )
    if start is not None:
        excess = jnp.maximum(product(qp.G, start.x) - qp.h, 0)[:count]
        holding = jnp.where(excess > 0, 0, jnp.minimum(start.ineq[:count] - weight, 0))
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


def _enlarged(matrix: Any, shape: Shape, *, with_slacks: bool = False) -> Any:
    """The matrix in the corner of a larger one, whose new columns are zero or `-I`."""
    rows, columns = matrix.shape
    if isinstance(matrix, Operator):
        return Operator(_Enlarged(matrix, shape[0], with_slacks), shape)
    if isinstance(matrix, Sparse):
        xp, new = (
            np if matrix.pattern else jnp,
            np.arange((shape[1] - columns) * with_slacks, dtype=np.int32),
        )
        values = jnp.pad(matrix.values, (0, len(new)), constant_values=-1)
        return Sparse(
            values, xp.append(matrix.rows, new), xp.append(matrix.columns, columns + new), shape
        )
    if with_slacks:
        return jnp.hstack([matrix, -jnp.eye(rows, shape[1] - columns, dtype=matrix.dtype)])
    return jnp.pad(matrix, ((0, shape[0] - rows), (0, shape[1] - columns)))


class _Enlarged(Module):
    operator: Operator
    rows: int = static()
    with_slacks: bool = static()

    def __call__(self, both: jax.Array) -> jax.Array:
        x, slacks = cut(both, self.operator.shape[1])
        image = self.operator.matvec(x)
        fill = lambda vector: jnp.pad(vector, (0, self.rows - len(vector)))
        return image - fill(slacks) if self.with_slacks else fill(image)
