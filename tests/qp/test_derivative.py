import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxgp

PIVOTING = jaxgp.DualActiveSet()


def outputs(solution):
    return jnp.concatenate([solution.x, solution.value[None], *solution.multipliers])


def slsqp_outputs(P, q, G, h, A, b, lb, ub):
    """SciPy finds the active set, and a linear solve on it gives the digits."""
    P, size = (P + P.T) / 2, len(q)
    x = scipy.optimize.minimize(
        lambda x: x @ P @ x / 2 + q @ x,
        np.zeros(size),
        jac=lambda x: P @ x + q,
        bounds=scipy.optimize.Bounds(lb, ub),
        constraints=scipy.optimize.LinearConstraint(
            np.vstack([G, A]), [-np.inf] * len(h) + [*b], [*h, *b]
        ),
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    ).x
    rows = np.vstack([G, A, np.eye(size)])
    sides = np.concatenate([h, b, np.where(x - lb < ub - x, lb, ub)])
    tight = np.abs(rows @ x - sides) < 1e-6
    C, multipliers = rows[tight], np.zeros(len(rows))
    system = np.block([[P, C.T], [C, np.zeros((len(C), len(C)))]])
    x, multipliers[tight] = np.split(np.linalg.solve(system, [*-q, *sides[tight]]), [size])
    return np.concatenate([x, [x @ P @ x / 2 + q @ x], multipliers])


def random_qp(seed, rank, rows):
    rng = np.random.default_rng(seed)
    root, q, G, A = (rng.normal(size=size) for size in ((rank, 4), 4, (rows, 4), (1, 4)))
    box = rng.uniform(0.3, 1, (2, 4))
    return [root.T @ root, 3 * q, G, rng.uniform(0.5, 2, rows), A, np.full(1, 0.1), -box[0], box[1]]


@pytest.mark.filterwarnings("ignore:Equality and inequality")
@pytest.mark.parametrize("rows", [3, 20])
def test_every_output_in_all_the_data_to_second_order(rows):
    @jax.jit
    def expand(data, direction):
        def along(t):
            moved = [array + t * change for array, change in zip(data, direction, strict=True)]
            return outputs(jaxgp.solve_qp(*moved, solver=PIVOTING))

        return jax.jvp(jax.jacrev(along), (0.0,), (1.0,))

    for seed in range(12):
        data = random_qp(seed, rank=(0, 2, 6)[seed % 3], rows=rows)
        direction, step = [0.1 * array for array in random_qp(seed + 100, 6, rows)], 1e-3
        direction[0] *= seed % 3 == 2
        before, at, after = (
            slsqp_outputs(*(a + t * d for a, d in zip(data, direction, strict=True)))
            for t in (-step, 0, step)
        )
        first, second = expand(data, direction)
        np.testing.assert_allclose(first, (after - before) / (2 * step), atol=1e-5, rtol=1e-4)
        np.testing.assert_allclose(
            second, (after - 2 * at + before) / step**2, atol=1e-4, rtol=1e-3
        )


@jax.jit
def jacobians(P, q, G, h, A, b):
    x = lambda q, h, b: jaxgp.solve_qp(P, q, G, h, A, b, solver=PIVOTING).x
    return jax.jacrev(x, (0, 1, 2))(q, h, b)


def degenerate(P, q, G=(0, 0), h=1, A=(0, 0), b=0):
    """Each row is stated three times."""
    thrice = lambda row: np.array([row] * 3, float)
    return jacobians(np.array(P, float), np.array(q, float), *map(thrice, (G, h, A, b)))


@pytest.mark.parametrize(("rows", "sides", "index"), [("G", "h", 1), ("A", "b", 2)])
def test_repeated_rows_share_one_derivative(rows, sides, index):
    found = degenerate(np.eye(2), (-1, -2), **{rows: (1, 1), sides: 2})
    np.testing.assert_allclose(found[0], [[-0.5, 0.5], [0.5, -0.5]], atol=1e-9)
    np.testing.assert_allclose(found[index].sum(1), [0.5, 0.5], atol=1e-9)


def test_a_tight_row_with_a_zero_multiplier_counts_as_slack():
    by_q, by_h, _ = degenerate(np.eye(2), (-1, -1), G=(1, 1), h=2)
    np.testing.assert_allclose(by_q, -np.eye(2), atol=1e-9)
    np.testing.assert_array_equal(by_h, 0)


@pytest.mark.parametrize(
    "solver", [PIVOTING, pytest.param(jaxgp.InteriorPoint(), marks=pytest.mark.slow)], ids=type
)
def test_a_row_holds_beside_a_variable_whose_gradient_dwarfs_its_multiplier(solver):
    def x(h, row):
        P, q, G = np.diag([1e12, 1]), [-1e12, -1], jnp.stack([0 * row, row])
        return jaxgp.solve_qp(np.float32(P), np.float32(q), G, h, solver=solver).x[1]

    h, rows = np.float32(np.random.default_rng(0).uniform([[0.1], [1]], [[0.9], [3]], (2, 50)))
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(x)))(h, rows), 1 / rows, rtol=1e-4)


def test_a_flat_direction_on_the_face_stays_still():
    by_q, _, _ = degenerate([[2, 0], [0, 0]], (-1, 0))
    np.testing.assert_allclose(by_q, [[-0.5, 0], [0, 0]], atol=1e-9)
    by_q, by_h, _ = degenerate(np.zeros((2, 2)), (-1, -1), G=(1, 1), h=12)
    np.testing.assert_allclose(by_q, 0, atol=1e-9)
    np.testing.assert_allclose(by_h.sum(), 1, atol=1e-9)


def test_failures_in_a_batch_leave_a_finite_masked_gradient():
    P, G = jnp.eye(2), jnp.array([[1.0, 1.0], [-1.0, -1.0]])
    q = jnp.tile(jnp.array([-1.0, -2.0]), (8, 1)).at[5, 0].set(jnp.nan)
    h = jnp.tile(jnp.array([2.0, 0.0]), (8, 1)).at[2, 0].set(-1.0)

    def loss(*data):
        solutions = jax.vmap(jaxgp.solve_qp, (None, 0, None, 0))(*data)
        each = (solutions.x**2).sum(1) / 2 + solutions.value
        return jnp.where(solutions.success, each, 0).sum(), solutions

    gradients, solutions = jax.jit(jax.grad(loss, (0, 1, 2, 3), has_aux=True))(P, q, G, h)
    np.testing.assert_array_equal(solutions.status, [0, 0, 3, 0, 0, 6, 0, 0])
    good = np.asarray(solutions.success)
    np.testing.assert_allclose(solutions.x[good], [[0.5, 1.5]] * 6)
    assert np.isnan(solutions.x[~good]).all()
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    np.testing.assert_allclose(gradients[1], np.outer(good, [1, 1]), atol=1e-12)


def test_smoothed_keeps_the_vertex_and_takes_the_barriers_slope():
    strength, c = 0.1, jnp.array([2.0, -0.5])

    def x(c, ub):
        options = {"derivative": jaxgp.Smoothed(strength), "solver": PIVOTING}
        return (jaxgp.solve_lp(c, lb=0.0, ub=ub, **options).x,) * 2

    solve = jax.jit(jax.jacrev(x, has_aux=True))
    slopes, vertex = solve(c, 1.0)
    np.testing.assert_allclose(vertex, [0, 1], atol=1e-12)
    stationary = lambda x, c: c - strength / x + strength / (1 - x)
    center = np.array([scipy.optimize.brentq(stationary, 1e-9, 1 - 1e-9, (v,)) for v in c])
    wanted = -1 / (strength / center**2 + strength / (1 - center) ** 2)
    np.testing.assert_allclose(slopes, np.diag(wanted), atol=1e-8)
    np.testing.assert_array_equal(solve(c, jnp.inf)[0], 0)


def test_elastic_gives_an_infeasible_problem_a_solution_and_a_gradient():
    def x(weight):
        rows = {"G": [[1.0], [-1.0]], "h": [0.0, -1.0]}
        solution = jaxgp.solve_qp([[1.0]], [-5.0], **rows, elastic=weight, solver=PIVOTING)
        return solution.x[0], solution

    slope, solution = jax.jit(jax.grad(x, has_aux=True))(2.0)
    assert solution.success and solution.multipliers.bounds.shape == (1,)
    np.testing.assert_allclose([solution.x[0], slope, solution.value], [3, -1, -4.5], atol=1e-8)


def test_compiled_memory_does_not_grow_with_max_steps():
    def memory(max_steps):
        options = {"max_steps": max_steps, "solver": PIVOTING}
        loss = lambda q: jaxgp.solve_qp(jnp.eye(3), q, lb=0.0, **options).x.sum()
        compiled = jax.jit(jax.grad(loss)).lower(jnp.ones(3)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert 0 < memory(100_000) <= memory(10)
