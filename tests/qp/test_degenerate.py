"""Problems whose flat directions and tight rows mislead a method."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxgp
from benchmarks.reliability import known_answers
from jaxgp import Status
from jaxgp.cvxpy import Solver


def advertising(seed, ads=5, hours=24):
    """Revenues that are capped by budgets, with click rates of rank one."""
    rng = np.random.default_rng(seed)
    scale = rng.lognormal(8, 1, hours)
    scale *= 1e4 / scale.sum()
    traffic = np.sin(np.linspace(-np.pi, np.pi, hours)) * scale
    traffic += scale - traffic.min()
    least = rng.uniform(size=ads)
    least = np.round(0.6 * traffic.sum() * least / least.sum(), -3)
    clicks = np.outer(rng.uniform(size=ads), rng.uniform(size=hours))
    rates = rng.lognormal(least.min() / np.maximum(least, 1))
    budgets = np.round(rng.lognormal(8, 1, ads), -3) + 1e4
    shown = cp.Variable((ads, hours))
    revenues = [cp.minimum(rates[i] * clicks[i] @ shown[i], budgets[i]) for i in range(ads)]
    limits = [shown >= 0, shown.sum(0) <= traffic, shown.sum(1) >= least]
    return cp.Problem(cp.Maximize(sum(revenues)), limits)


def test_pivots_do_not_cycle_on_the_rounding_in_a_zero_multiplier():
    for seed in range(8):
        problem = advertising(seed)
        optimum = problem.solve(solver=cp.SCIPY)
        assert problem.solve(solver=Solver()) == pytest.approx(optimum)
        # About one pivot for each of the 125 variables.
        assert problem.solver_stats.num_iters < 200


@pytest.mark.slow
def test_a_conflict_does_not_hide_far_along_a_flat_direction():
    solve = jax.jit(lambda *data: jaxgp.solve_qp(*data, solver=jaxgp.InteriorPoint()))
    assert solve(*known_answers.make(5519, 2, 4, 0).data.values()).status == Status.INFEASIBLE
    nothing = np.zeros((0, 2)), np.zeros(0)
    for seed in range(300):
        rng = np.random.default_rng(seed)
        row, factor, gap = rng.uniform(0.1, 1, 2), rng.uniform(0.2, 2), 10 ** rng.uniform(-6, -4)
        G, limits = np.array([row, -factor * row, 0 * row, 0 * row]), ([-1, -np.inf], [np.inf] * 2)
        for miss, status in ((gap, Status.INFEASIBLE), (-gap, Status.SUCCESS)):
            h = np.array([1, -factor * (1 + miss), 0, 0])
            solution = solve(np.zeros((2, 2)), -1e4 * row, G, h, *nothing, *np.array(limits))
            assert solution.status == status
