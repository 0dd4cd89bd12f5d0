"""What a user's set declares is used, and what it no longer offers is not."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxgp
from jaxgp.smooth.blocks import split


class Budget(jaxgp.Set):
    total: float

    def project(self, y):
        return y - jnp.maximum(y.sum() - self.total, 0) / y.size

    def linear_form(self, x):
        return jaxgp.Polyhedron(G=jnp.ones(x.size), h=self.total).linear_form(x)


class HalfBox(jaxgp.Box):
    def project(self, y):
        return jnp.minimum(super().project(y), 0.5)


class HalfProduct(jaxgp.Product):
    def project(self, y):
        return jnp.minimum(super().project(y), 0.5)


class Renamed(jaxgp.Simplex):
    pass


class Declared(HalfBox):
    convex = True


def test_rosen_uses_a_linear_form_and_differentiates_its_numbers():
    def solve(total):
        loss = lambda x: jnp.sum((x - jnp.array([1.0, 2.0])) ** 2) / 2
        solution = jaxgp.minimize(loss, jnp.zeros(2), Budget(total), solver=jaxgp.Rosen())
        return solution.x, solution.multipliers.ineq

    (x, ineq), (dx, _) = jax.jit(lambda total: jax.jvp(solve, (total,), (total,)))(2.0)
    assert_allclose([*x, *ineq, *dx], [0.5, 1.5, 0.5, 1, 1], atol=1e-7)


@pytest.mark.parametrize(
    ("constraint", "rows", "is_convex", "top"),
    [
        (Budget(1.0), 1, True, 0.5),
        (Renamed(), 1, True, 0.5),
        (HalfBox(0, 1), None, False, 0.5),
        (HalfProduct([None, None]), None, False, 0.5),
        (Declared(0, 1), None, True, 0.5),
        (jaxgp.Sphere(2**0.5), None, False, 1),
    ],
)
def test_a_declaration_holds_until_project_is_overridden(constraint, rows, is_convex, top):
    x = jnp.full(2, 3.0)
    (block,) = split(constraint, x)
    assert (block.row_count(x), block.is_convex) == (rows, is_convex)
    assert_allclose(block.set.project(x), top)


def test_a_form_of_another_type_is_refused():
    class Wrong(Budget):
        def linear_form(self, x):
            return jnp.ones((1, 2)), jnp.ones(1)

    with pytest.raises(TypeError, match=r"Polyhedron\(.*\).linear_form"):
        jaxgp.minimize(jnp.sum, jnp.zeros(2), Wrong(1.0))
