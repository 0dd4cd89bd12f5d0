"""The barrier method, judged by KKT checks in NumPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgp
from benchmarks import workloads
from jaxgp import Status
from jaxgp.xla.internals import equations_in

SIZE, INEQUALITIES, EQUALITIES = 6, 4, 3


class Quadratics(NamedTuple):
    """The objective, the inequalities and the equalities, each `x'Qx/2 + g'x + c`."""

    Q: np.ndarray
    g: np.ndarray
    c: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    x0: np.ndarray

    def values(self, x):
        return ((self.Q @ x / 2 + self.g) @ x) + self.c


def quadratics(seed):
    """Nonconvex throughout, with a feasible point. One equality may repeat another."""
    rng, count = np.random.default_rng(seed), 1 + INEQUALITIES + EQUALITIES
    Q, g = rng.normal(size=(count, SIZE, SIZE)), rng.normal(size=(count, SIZE))
    Q = (Q + Q.swapaxes(1, 2)) * rng.choice([0, 0.1, 0.5], (count, 1, 1))
    if seed % 3 == 0:
        Q[-1], g[-1] = Q[-2], g[-2]
    x = rng.uniform(0, 2, SIZE) * (rng.uniform(size=SIZE) < 0.8)
    slack = np.r_[0, rng.uniform(0.1, 1, INEQUALITIES), np.zeros(EQUALITIES)]
    c, ub = -(Q @ x / 2 + g) @ x - slack, np.full(SIZE, 3.0)
    return Quadratics(Q, g, c, 0 * x, ub, x + 0.5 * rng.normal(size=SIZE))


def blank(**changes):
    """No objective and no constraint, but for the changes."""
    count, wide = 1 + INEQUALITIES + EQUALITIES, np.full(SIZE, np.inf)
    c = np.r_[0.0, -np.ones(INEQUALITIES), np.zeros(EQUALITIES)]
    zeros = np.zeros((count, SIZE, SIZE)), np.zeros((count, SIZE))
    return Quadratics(*zeros, c, -wide, wide, np.zeros(SIZE))._replace(**changes)


@jax.jit
def solve(p):
    rows = jaxgp.Nonlinear(
        ineq=lambda x: p.values(x)[1:-EQUALITIES],
        eq=lambda x: p.values(x)[-EQUALITIES:],
        within=jaxgp.Box(p.lb, p.ub),
    )
    return jaxgp.minimize(lambda x: p.values(x)[0], p.x0, rows, solver=jaxgp.Barrier())


def kkt_error(p, solution):
    x, (ineq, eq, bounds) = jax.device_get((solution.x, solution.multipliers))
    values, weights = p.values(x), np.r_[1, ineq, eq]
    room = np.where(bounds > 0, p.ub - x, x - p.lb)[bounds != 0]
    dual = np.r_[weights @ (p.Q @ x + p.g) + bounds, ineq * values[1:-EQUALITIES]]
    primal = np.r_[np.maximum(values[1:-EQUALITIES], 0), values[-EQUALITIES:], room]
    assert (ineq >= 0).all() and (p.lb <= x).all() and (x <= p.ub).all()
    return max(abs(dual).max() / abs(weights).max(), abs(primal).max())


def test_nonconvex_programs_end_at_kkt_points():
    problems = [quadratics(seed) for seed in range(200)]
    solved = [(p, solution) for p in problems if (solution := solve(p)).success]
    # A local method may miss the feasible set.
    assert len(solved) >= 194
    assert max(kkt_error(*pair) for pair in solved) < 1e-6
    assert np.median([solution.steps for _, solution in solved]) < 25


def test_an_empty_set_is_infeasible():
    p = blank(x0=np.ones(SIZE))
    p.Q[1], p.c[1] = np.eye(SIZE), 1.0
    solution = solve(p)
    assert solution.status == Status.INFEASIBLE and "certificate" in solution.message
    assert_allclose(np.hstack(solution.certificate), np.eye(19)[0], atol=1e-6)


def test_a_falling_line_is_unbounded():
    p = blank(x0=np.ones(SIZE))
    p.g[0, 0], p.g[-1, :2] = -1, [1, -1]
    assert solve(p).status == Status.UNBOUNDED


def test_a_start_at_the_center_of_a_sphere_finds_the_least_eigenvalue():
    p = blank()
    p.Q[0], p.Q[-1], p.c[-1] = np.diag(np.arange(SIZE) + 2.0), 2 * np.eye(SIZE), -1
    for x0 in np.zeros(SIZE), np.eye(SIZE)[-1]:
        solution = solve(p._replace(x0=x0))
        assert solution.success
        assert_allclose(solution.value, 1, atol=1e-8)


def test_fixed_variables_and_absent_rows():
    p = blank(lb=np.r_[2.0, np.zeros(SIZE - 1)], ub=np.r_[2.0, np.full(SIZE - 1, np.inf)])
    p.Q[0], p.g[0], p.c[1] = np.eye(SIZE), [0, -1, 1, 0, 1, 1], -np.inf
    solution = solve(p)
    assert solution.success
    assert_allclose(solution.x, [2, 1, 0, 0, 0, 0], atol=1e-8)


@pytest.mark.slow
def test_a_trajectory_takes_the_sparse_path_by_default():
    case = workloads.cart_pole(0)
    defects = lambda x: case["defects"](x, jnp)
    rows = jaxgp.Nonlinear(eq=defects, within=jaxgp.Box(-case["bound"], case["bound"]))
    solution = jaxgp.minimize(case["effort"], case["x0"], rows)
    assert solution.success and solution.solver == "Barrier" and solution.steps < 30
    x, weights = np.asarray(solution.x), np.asarray(solution.multipliers.eq)
    assert abs(case["defects"](x, np)).max() < 1e-10
    lagrangian = lambda x: case["effort"](x) + weights @ case["defects"](x, np)
    slopes = [lagrangian(x + 1e-30j * e.reshape(x.shape)).imag * 1e30 for e in np.eye(x.size)]
    assert_allclose(slopes, -solution.multipliers.bounds.ravel(), atol=1e-7)


def chain(size, reach):
    """Links of length one that hang from the origin to `(reach·size, 0)`, above a floor."""

    def links(x):
        ends = jnp.stack([jnp.zeros(2), jnp.stack([reach * size, 0.0])])
        return jnp.sum(jnp.diff(jnp.vstack([ends[:1], x, ends[1:]]), axis=0) ** 2, axis=1) - 1

    along = np.arange(1, size) / size
    x0 = np.c_[0.8 * size * along, -0.2 * size * np.sin(np.pi * along)]
    floor = np.broadcast_to([-np.inf, -0.22 * size], x0.shape)
    hanging, solver = jaxgp.Nonlinear(eq=links, within=jaxgp.Box(lb=floor)), jaxgp.Barrier()
    return jaxgp.minimize(lambda x: x[:, 1].sum(), x0, hanging, solver=solver)


@pytest.mark.slow
def test_the_derivative_is_right_and_takes_memory_in_proportion():
    sag = lambda size: lambda reach: jnp.mean(chain(size, reach).x[:, 1] ** 2)
    both = jax.jit(jax.value_and_grad(sag(20)))
    rise = both(0.8 + 1e-5)[0] - both(0.8 - 1e-5)[0]
    assert_allclose(both(0.8)[1], rise / 2e-5, rtol=1e-5)
    program = jax.make_jaxpr(jax.grad(sag(2000)))(0.8)
    sizes = [var.aval.size for eqn in equations_in(program) for var in eqn.outvars]
    assert max(sizes) < 6000**2 / 50


@pytest.mark.slow
def test_a_car_that_has_settled_in_its_lane_is_solved_in_float32():
    """Its sideways states are tiny, which says nothing of their units."""
    data = workloads.car_among_obstacles(0)
    step, controls = lambda x, u: data["dynamics"](x, u, jnp), np.float32(data["controls"])

    def solve(x0):
        before = lambda z: jnp.vstack([x0, z["x"][:-1]])
        cost = lambda z: data["cost"](before(z).T, z["u"].T).sum() + data["final_cost"](z["x"][-1])
        rows = jaxgp.Nonlinear(eq=lambda z: jax.vmap(step)(before(z), z["u"]) - z["x"])
        states = jax.lax.scan(lambda x, u: (step(x, u),) * 2, x0, controls)[1]
        return jaxgp.minimize(cost, {"x": states, "u": controls}, rows)

    found = jax.vmap(solve)(np.float32([[40, -0.02, 0.01, 5.01], [30, 1e-4, -1e-5, 5]]))
    assert found.solver == "Barrier" and found.success.all() and found.steps.max() < 30
