"""A limit of 1e20 or more may stand for infinity, and may be meant."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgp
from jaxgp import Box, Status

LIMIT, WANTED = 5e22, 9e22


def fit(start, constraint):
    return jaxgp.least_squares(lambda n: n / 1e22 - 9, np.array([start]), constraint)


def descend(start, constraint):
    return jaxgp.minimize(lambda n: (n[0] / 1e22 - 9) ** 2, np.array([start]), constraint)


def plan(start, limit):
    step, cost = lambda x, u, k: x + u / 1e22, lambda x, u, k: (u / 1e22 - 9) ** 2
    return jaxgp.optimal_control(step, cost, 0.0, np.array([start]), control_bounds=Box(0, limit))


def end_of(solution):
    return getattr(solution, "controls", solution.x)[0]


SOLVES = {
    "fit": lambda start, limit: fit(start, Box(0, limit)),
    "box": lambda start, limit: descend(start, Box(0, limit)),
    "row": lambda start, limit: descend(start, jaxgp.Halfspace(1.0, limit)),
    "plan": plan,
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_limit_near_the_start_holds_and_no_start_succeeds_beyond_it(name):
    near, far, free = (SOLVES[name](*of) for of in ((1e22, LIMIT), (1e15, LIMIT), (1e22, 1e300)))
    assert near.success and free.success
    assert_allclose([end_of(near), end_of(free)], [LIMIT, WANTED], rtol=1e-7)
    assert not far.success or end_of(far) <= LIMIT


def qp(q=-9.0, row=1.0, h=np.inf, lb=-np.inf, ub=np.inf, P=1e-22):
    return jaxgp.solve_qp([[P]], [q], [[row]], [h], lb=lb, ub=ub)


def test_a_limit_of_a_qp_holds_if_its_data_come_near():
    found = qp(ub=LIMIT), qp(h=LIMIT), qp(9.0, lb=-LIMIT), qp(0.0, lb=LIMIT)
    found += qp(0.0, -1.0, -LIMIT), qp(lb=1e22, ub=LIMIT, P=0.0)
    assert all(solution.success for solution in found)
    assert_allclose([abs(solution.x[0]) for solution in found], LIMIT)
    assert qp(P=1.0, row=1e22, h=LIMIT).status == Status.STALLED


@pytest.mark.parametrize("limit", [1e20, 1e300])
def test_a_limit_that_stands_for_infinity_leaves_a_problem_unbounded(limit):
    assert qp(P=0.0, h=limit, ub=limit).status == Status.UNBOUNDED
    assert jaxgp.minimize(lambda x: -x, 0.0, Box(0, limit)).status == Status.UNBOUNDED


SETS = {
    "box": lambda limit: Box(-limit, limit),
    "halfspace": lambda limit: jaxgp.Halfspace([1.0, 0.0], limit),
    "section": lambda limit: jaxgp.BoxSection(-limit, limit, [0.0, 1.0], 0.0),
    "polyhedron": lambda limit: jaxgp.Polyhedron([1.0, 0.0], limit, lb=-limit),
    "intersection": lambda limit: jaxgp.Intersection(
        [jaxgp.Polyhedron([1.0, 0.0], limit, lb=-limit), jaxgp.L2Ball(1e30)]
    ),
}


@pytest.mark.parametrize("name", SETS)
def test_a_projection_keeps_a_huge_limit_and_is_not_hurt_by_one(name):
    assert_allclose(SETS[name](LIMIT).project([WANTED, 0.0]), [LIMIT, 0])
    assert not SETS[name](LIMIT).contains([WANTED, 0.0])
    for limit in 1e20, 1e300:
        assert_allclose(SETS[name](limit).project([0.3, 0.0]), [0.3, 0])


@pytest.mark.parametrize("limit", [1e20, 1e300])
def test_limits_that_stand_for_infinity_change_no_section_and_no_penalty(limit):
    y = np.random.default_rng(0).normal(size=5)
    section = lambda limit: jaxgp.BoxSection([0, 0, -limit, -limit, 0], limit, y[::-1], 1.0)
    assert_allclose(section(limit).project(y), section(np.inf).project(y), atol=1e-14)
    rows = lambda limit: jaxgp.Polyhedron(np.ones((2, 5)), [-1.0, limit], lb=-limit, ub=limit)
    loss = lambda x: jnp.sum((x - y) ** 2)
    lasso = lambda limit: jaxgp.minimize(loss, 0 * y, rows(limit), penalty=jaxgp.L1(0.5))
    assert lasso(limit).success
    assert_allclose(lasso(limit).x, lasso(np.inf).x, atol=1e-12)
