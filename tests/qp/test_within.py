"""`within=`: cones and other convex sets in a QP."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxgp
from jaxgp import Status

CONE = jaxgp.SecondOrderCone()


def chain(size, seed=0):
    """A sparse problem with many small cones, a large one, and equalities."""
    rng, eye = np.random.default_rng(seed), scipy.sparse.eye(size, format="csr")
    small = eye + 0.3 * scipy.sparse.eye(size, k=4)
    large = scipy.sparse.vstack([0 * eye[:1], eye])
    sides = (
        rng.uniform([0.5, -0.3, -0.3], [1, 0.3, 0.3], (size // 3, 3)),
        np.r_[0.6 * size**0.5, np.zeros(size)],
    )
    return eye, rng.normal(size=size), eye[:2] - eye[5:7], (small, large), sides


@pytest.mark.slow
def test_a_sparse_problem_meets_its_conditions_and_has_the_derivative_of_differences():
    P, q, A, matrices, sides = chain(300)

    def solve(q):
        within = [(CONE, F, g) for F, g in zip(matrices, sides, strict=True)]
        solution = jaxgp.solve_qp(P, q, A=A, b=0.0, lb=-1.0, within=within)
        return solution.x, solution

    run, move = jax.jit(lambda q, dq: jax.jvp(solve, (q,), (dq,), has_aux=True)), np.cos(9 * q)
    x, dx, solution = jax.device_get(run(q, move))
    assert solution.success and solution.solver == "InteriorPoint"
    force = x + q + A.T @ solution.multipliers.eq + solution.multipliers.bounds
    for F, g, y in zip(matrices, sides, solution.set_multipliers, strict=True):
        force += F.T @ y.ravel()
        s = (F @ x).reshape(g.shape) + g
        for v in (s, -y):
            assert np.all(np.linalg.norm(v[..., 1:], axis=-1) <= v[..., 0] + 1e-8)
        assert abs(np.sum(s * y)) < 1e-7 and np.abs(y).max() > 0.1
    assert_allclose(force, 0, atol=1e-8)
    ahead, behind = (run(q + step * move, move)[0] for step in (1e-5, -1e-5))
    assert_allclose(dx, (ahead - behind) / 2e-5, atol=1e-5)


@functools.cache
def nearest_in_cone():
    """The projection of `a` onto the cone moved by `-g`, with its derivative in both."""

    def solve(a, g):
        solution = jaxgp.solve_qp(jnp.eye(3), -a, within=[(CONE, jnp.eye(3), g)])
        return solution.x, solution

    return jax.jit(jax.jacrev(solve, (0, 1), has_aux=True))


@pytest.mark.parametrize("a", [[0.0, 3.0, 4.0], [-9.0, 3.0, 4.0], [9.0, 3.0, 4.0]])
def test_the_surface_the_tip_and_the_inside_are_exact(a):
    a, g = jnp.array(a), jnp.array([0.5, -0.2, 0.1])
    (by_a, by_g), solution = nearest_in_cone()(a, g)
    assert solution.status == Status.SUCCESS
    assert_allclose(solution.x + g, CONE.project(a + g), atol=1e-9)
    assert_allclose(solution.set_multipliers[0], a - solution.x, atol=1e-9)
    assert_allclose(by_a, jax.jacfwd(CONE.project)(a + g), atol=1e-8)
    assert_allclose(by_g, by_a - np.eye(3), atol=1e-8)
