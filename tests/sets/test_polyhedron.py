import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxgp

POLYGON = {"G": [[1.0, 1.0], [1.0, 5.0]], "h": [2.0, 5.0], "lb": 0.0}


@hypothesis.given(st.integers(0, 2**32 - 1))
def test_the_projection_is_feasible_idempotent_and_nearest(seed):
    rng = np.random.default_rng(seed)
    G, A, y, z = (3 * rng.normal(size=size) for size in ((6, 4), (1, 4), 4, 4))
    region = jaxgp.Polyhedron(G, rng.uniform(0, 2, 6), A, np.zeros(1), -1.0, 2.0)
    x, other = region.project(y), region.project(z)
    assert (G @ x <= region.h + 1e-10).all() and abs(A @ x) < 1e-10
    assert region.contains(x) and not region.contains(x + 1e-3 * A[0])
    np.testing.assert_allclose(region.project(x), x, atol=1e-10)
    assert (y - x) @ (other - x) <= 1e-9


@pytest.mark.parametrize("solver", [jaxgp.ActiveSet(), jaxgp.ADMM()], ids=repr)
def test_a_chosen_solver_projects_a_pytree(solver):
    solution = jaxgp.Polyhedron(**POLYGON, solver=solver).solve_projection({"a": 3.0, "b": 1.5})
    assert solution.solver == type(solver).__name__
    found = [solution.x["a"], solution.x["b"], solution.value]
    np.testing.assert_allclose(found, [1.75, 0.25, 1.25**2], atol=1e-7)


def test_an_empty_polyhedron_projects_to_nan():
    region = jaxgp.Polyhedron(np.ones((6, 4)), -np.ones(6), np.zeros(4), np.zeros(1), 0.0, 2.0)
    assert np.isnan(region.project(np.ones(4))).all()
    assert region.solve_projection(np.ones(4)).status == jaxgp.Status.INFEASIBLE


def test_chebyshev_boxes_and_their_derivative():
    def radius(h):
        cube = jaxgp.chebyshev_box(jaxgp.Polyhedron(POLYGON["G"], h, lb=0.0))
        return cube.radius, cube

    sides = jnp.array([[2, 5], [0, 5], [-1, 5], [jnp.inf, jnp.inf]])
    slopes, cubes = jax.jit(jax.vmap(jax.grad(radius, has_aux=True)))(sides)
    names = [jaxgp.Status(int(code)).name for code in cubes.status]
    assert names == ["SUCCESS", "SUCCESS", "INFEASIBLE", "UNBOUNDED"]
    np.testing.assert_allclose(cubes.radius, [5 / 12, 0, np.nan, np.nan], atol=1e-9)
    np.testing.assert_allclose([cubes.center[0], cubes.box.ub[0] / 2], np.full((2, 2), 5 / 12))
    np.testing.assert_allclose(slopes[0], [0, 1 / 12], atol=1e-9)


def test_an_equality_leaves_no_room_for_a_cube():
    cube = jaxgp.chebyshev_box(jaxgp.Polyhedron(A=[1.0, 1.0], b=1.0))
    assert cube.status == jaxgp.Status.SUCCESS and cube.radius == 0
    np.testing.assert_allclose(cube.center.sum(), 1)


def test_a_float32_projection_into_a_thin_wedge_is_right_or_nan():
    """Five pairs of rows are opposite to within 1e-4, so some multipliers are huge."""
    rng = np.random.default_rng(0)
    G, h = rng.normal(size=(200, 20, 10)), np.r_[np.zeros(10), rng.uniform(0.1, 2, 10)]
    G[:, 5:10] = 1e-4 * rng.normal(size=(200, 5, 10)) - G[:, :5]
    G, h, y = map(np.float32, (G, h, rng.normal(size=(200, 10))))

    def point_and_gradient(G, y):
        x, pull_back = jax.vjp(jaxgp.Polyhedron(G, h).project, y)
        return x, pull_back(jnp.ones_like(x))[0]

    def exact(G, y):
        weights = scipy.optimize.nnls(np.r_[G.T, [h - G @ y]], -np.eye(11)[-1], maxiter=999)[0]
        tight = G[weights > 0]
        inverse = np.linalg.pinv(tight)
        return y - inverse @ (tight @ y - h[weights > 0]), 1 - inverse @ tight.sum(1)

    found = np.stack(jax.jit(jax.vmap(point_and_gradient))(G, y), axis=1)
    errors = np.abs(found - list(map(exact, np.float64(G), np.float64(y)))).max(axis=2)
    errors = errors[np.isfinite(found[:, 0, 0])]
    # Rounding in the rows can still move a point across a kink of the projection.
    assert np.mean(errors.max(axis=1) < 0.03) > 0.95
    assert len(errors) > 0.6 * len(y)
