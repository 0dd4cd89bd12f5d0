"""conftest.py turns strict promotion on. It binds the user's code, and never the library's."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxgp
from tests.sets.test_projections import ROW, ROWS, SHAPE, SUMS

# Data in float64 and in integers, for points of another dtype.
SETS = [
    jaxgp.Box(np.zeros(3), np.ones(SHAPE, int)),
    jaxgp.Affine(ROWS, [1, 2, 3]),
    jaxgp.Hyperplane(ROW, np.float64(1)),
    jaxgp.Halfspace(ROW, np.int64(1)),
    jaxgp.Simplex(np.int64(2)),
    jaxgp.BoxSection(-SUMS, 1, ROW, np.float64(1)),
    jaxgp.Transport(3 * SUMS, 1),
    jaxgp.L1Ball(np.float64(1)),
    jaxgp.L2Ball(np.int64(1)),
    jaxgp.Sphere(),
    jaxgp.SecondOrderCone(),
    jaxgp.PSDCone(),
    jaxgp.Monotone(),
    jaxgp.Product([jaxgp.Simplex(), None, jaxgp.Box(0, SUMS)]),
    jaxgp.Polyhedron(ROWS, SUMS, np.ones(9, int), 1, lb=-SUMS),
]


@pytest.mark.parametrize("constraint", SETS, ids=lambda one: type(one).__name__)
def test_every_method_of_a_set_takes_data_of_another_dtype(constraint):
    def use(y):
        x, pull_back = jax.vjp(constraint.project, y)
        inside = constraint.contains(x), constraint.contains(x, np.float64(1e-3))
        return inside, (pull_back(y), constraint.multipliers(x, y - x), constraint.linear_form(x))

    _, floats = jax.eval_shape(use, np.ones(SHAPE, np.float32))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(floats)} == {"float32"}


@pytest.mark.parametrize(
    "constraint",
    [jaxgp.Box(0, 1), jaxgp.L2Ball(), jaxgp.Product({"a": jaxgp.Simplex(), "b": None})],
)
def test_a_point_may_mix_dtypes(constraint):
    point = {"a": jnp.ones(2, jnp.bfloat16), "b": jnp.ones((2, 2))}
    keep = jaxgp.keep_within(constraint, optax.identity())
    assert jax.eval_shape(constraint.contains, point).dtype == bool
    updates, _ = jax.eval_shape(lambda: keep.update(point, keep.init(point), point))
    assert (updates["a"].dtype, updates["b"].dtype) == (jnp.bfloat16, jnp.float64)


def test_the_options_of_a_qp_may_have_other_dtypes():
    def solve(q):
        data = np.eye(2, dtype=int), q, [[1, 1], [1, 0]], np.array([1, 2])
        first = jaxgp.solve_qp(*data, x0=np.zeros(2), elastic=np.array([1, 2]), tol=np.float64(0.1))
        return jaxgp.solve_qp(*data, elastic=np.float64(3), warm_start=first).x

    assert jax.eval_shape(solve, np.ones(2, np.float32)).dtype == np.float32


class Careless(jaxgp.Set):
    def project(self, y):
        return y * (y > 0)


@pytest.mark.parametrize(
    ("fun", "constraint"),
    [
        (lambda x: (x + jnp.ones((2, 2))).sum(), None),
        (lambda x: (x * (x > 0)).sum(), None),
        (jnp.sum, jaxgp.Nonlinear(ineq=lambda x: x + jnp.ones((2, 2)))),
        (jnp.sum, Careless()),
    ],
)
def test_a_users_function_stays_under_the_users_rules(fun, constraint):
    with pytest.raises(ValueError, match="promotion"):
        jaxgp.minimize(fun, jnp.ones(2), constraint)
