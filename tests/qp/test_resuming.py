"""Elastic rows, warm starts and exact bounds, judged by their optimality conditions in NumPy."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxgp
from benchmarks.speed import qp_cases


def elastic_problems(seed, count=300, size=4, rows=12):
    """With opposite, repeated and absent rows, and weights over five decades."""
    rng = np.random.default_rng(seed)
    M, G = rng.normal(size=(count, size, size)), rng.normal(size=(count, rows, size))
    G[:, 1], G[:, 2] = -G[:, 0], G[:, 0]
    h, weight = rng.normal(size=(count, rows)), 10 ** rng.uniform(-2, 3, (count, 1))
    h[:, 3] = np.inf
    P = M @ M.swapaxes(1, 2) + 0.1 * np.eye(size)
    return P, rng.normal(size=(count, size)), G, h, weight * rng.uniform(0.1, 1, h.shape)


def test_pivoting_alone_solves_elastic_rows_from_any_start():
    @jax.jit
    @jax.vmap
    def solve(P, q, G, h, weight, last):
        return jaxgp.solve_qp(
            P, q, G, h, elastic=weight, solver=jaxgp.DualActiveSet(), warm_start=last
        )

    shapes = jax.eval_shape(solve, *elastic_problems(0), None)
    last = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
    # From the answer to an unrelated problem, a few are left to the rescue.
    for seed, share in (0, 1), (0, 1), (1, 0.97):
        last = solve(*elastic_problems(seed), last)
        assert np.mean(np.asarray(last.success)) >= share and last.solver == "DualActiveSet"
        solved = jax.device_get((last.x[..., None], last.multipliers.ineq, *elastic_problems(seed)))
        x, z, P, q, G, h, weight = (array[np.asarray(last.success)] for array in solved)
        excess = (G @ x)[..., 0] - h
        assert_allclose((P @ x + G.swapaxes(1, 2) @ z[..., None])[..., 0], -q, atol=1e-8)
        assert (z >= -1e-9).all() and (z <= weight + 1e-9).all() and not z[excess < -1e-8].any()
        assert_allclose(z[excess > 1e-8], weight[excess > 1e-8], rtol=1e-12)


def test_a_warm_start_is_right_whether_or_not_its_active_set_holds():
    data = qp_cases.drifting_qp(0, count=40)
    # Jumps leave the last active set far off.
    data["q"][20::5] *= -10
    P, costs, *rows = (data[name] for name in qp_cases.ORDER)
    solve = jax.jit(lambda P, q, last: jaxgp.solve_qp(P, q, *rows, warm_start=last))
    solutions = [jaxgp.solve_qp(P, costs[0], *rows)]
    for q in costs:
        solutions.append(solve(P, q, solutions[-1]))
    assert all(solution.success for solution in solutions)
    assert qp_cases.kkt_errors(data, [each.x for each in solutions[1:]]).max() < 1e-9
    assert solutions[1].steps == 0 and np.median([each.steps for each in solutions]) == 0
    assert solve(-P, costs[-1], solutions[-1]).status == jaxgp.Status.NONCONVEX


def test_an_interior_point_answer_counts_its_support_vectors():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(250, 5))
    labels = np.sign(points[:, 0] + 0.3 * rng.normal(size=250))
    Z = labels[:, None] * points
    solution = jaxgp.solve_qp(Z @ Z.T, -np.ones(250), A=labels, b=0.0, lb=0.0, ub=1.0)
    x = np.asarray(solution.x)
    margins = Z @ (Z.T @ x) + float(solution.multipliers.eq[0]) * labels
    assert solution.success and solution.solver == "InteriorPoint"
    assert ((x > 0) == (margins < 1 + 1e-7)).all() and ((x == 1) == (margins < 1 - 1e-7)).all()
