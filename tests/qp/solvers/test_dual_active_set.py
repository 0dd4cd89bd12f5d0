import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgp
from benchmarks import workloads
from benchmarks.reliability import known_answers
from benchmarks.speed import qp_cases
from jaxgp.qp.solvers.dual_active_set.tableau import SPARE

PIVOTING = jaxgp.DualActiveSet()
solve_batch = jax.jit(jax.vmap(lambda *data: jaxgp.solve_qp(*data, solver=PIVOTING)))


@pytest.mark.parametrize(("n", "m"), [(12, 20), (3, 150)])
def test_generic_problems_need_no_rescue(n, m):
    data = workloads.dense_qp(0, batch=37, n=n, m=m, p=1)
    solutions = solve_batch(*(data[name] for name in qp_cases.ORDER))
    assert solutions.success.all() and solutions.steps.max() <= 4 * n + 8
    assert qp_cases.kkt_errors(data, np.asarray(solutions.x)).max() < 1e-10


def test_degenerate_problems_get_no_false_claim():
    cases = [known_answers.make(seed, 6, 10, 3, decades=2) for seed in range(400)]
    solutions = solve_batch(*known_answers.stack(cases))
    names = [jaxgp.Status(int(code)).name for code in solutions.status]
    verdicts = collections.Counter(map(known_answers.judge, cases, names, np.asarray(solutions.x)))
    assert verdicts["false"] == 0 and verdicts["solved"] >= 380


def test_a_run_longer_than_the_pivot_list_rebuilds_it():
    rng = np.random.default_rng(0)
    G, c = rng.normal(size=(120, 40)), rng.normal(size=40)
    data = {
        "P": np.zeros((40, 40)),
        "q": c[None],
        "G": G,
        "h": np.ones(120),
        "A": G[:0],
        "b": c[:0],
    }
    solution = jaxgp.solve_lp(c, G, data["h"], solver=PIVOTING, history=True)
    assert solution.success and solution.steps > 40 + SPARE
    assert qp_cases.kkt_errors(data, np.asarray(solution.x)[None]) < 1e-9
    last_rows = solution.history.x[solution.steps :]
    np.testing.assert_allclose(last_rows - solution.x[None], 0, atol=1e-9)


def test_the_value_rises_from_the_unconstrained_minimum_until_the_step_limit():
    data = {name: array[0] for name, array in workloads.dense_qp(1, batch=1, p=0).items()}
    solution = jaxgp.solve_qp(**data, solver=PIVOTING, history=True, max_steps=5)
    assert solution.status == jaxgp.Status.MAX_STEPS and solution.steps == 5
    np.testing.assert_allclose(solution.history.x[0], np.linalg.solve(data["P"], -data["q"]))
    assert (np.diff(solution.history.value) > 0).all()
    np.testing.assert_allclose(solution.value, solution.history.value[-1])


def test_a_warm_start_is_a_scan_carry_that_saves_most_steps():
    data = qp_cases.drifting_qp(0, count=30)
    P, costs, *constraints = (data[name] for name in qp_cases.ORDER)
    solve = lambda q, last: jaxgp.solve_qp(P, q, *constraints, warm_start=last, solver=PIVOTING)
    cold = solve(costs[0], None)
    follow = jax.jit(
        lambda first: jax.lax.scan(lambda last, q: (solve(q, last),) * 2, first, costs)
    )
    failed = cold.replace(x=cold.x * jnp.nan)
    wrong = cold.replace(multipliers=jax.tree.map(jnp.ones_like, cold.multipliers))
    for first in (cold, failed, wrong):
        _, warm = follow(first)
        assert warm.success.all() and warm.steps.mean() < cold.steps / 4
        assert qp_cases.kkt_errors(data, np.asarray(warm.x)).max() < 1e-10
