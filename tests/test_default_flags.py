"""Each default path and its gradient, compiled as for a user. XLA has miscompiled this code before.

`make test-default-flags` runs these without the flags by which `conftest.py` compiles faster.
"""

import os

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgp
from jaxgp.cvxpy import Layer
from tests import entry_points as entry
from tests.accelerator.h100 import computations
from tests.entry_points import Point, closed_form, sample

pytestmark = [pytest.mark.default_flags, pytest.mark.timeout(600)]
# So many copies of the small problem take the paths of large ones.
COPIES = 110


def mean_of_copies(solution, solver):
    assert solution.solver == solver
    return Point(solution.x.reshape(-1, 2).mean(0))


def large_qp(a, s, G, solver):
    index = np.arange(2 * COPIES)
    P = jaxgp.Sparse(np.ones(len(index), a.dtype), index, index, (len(index),) * 2)
    return mean_of_copies(jaxgp.solve_qp(P, -jnp.tile(a, COPIES), G, s**2 + 1), solver)


def sparse_qp(a, s):
    index = np.arange(2 * COPIES)
    G = jaxgp.Sparse(np.ones(len(index), a.dtype), index // 2, index, (COPIES, len(index)))
    return large_qp(a, s, G, "InteriorPoint")


def operator_qp(a, s):
    G = jaxgp.Operator(lambda x: x.reshape(-1, 2).sum(1), (COPIES, 2 * COPIES))
    return large_qp(a, s, G, "PrimalDual")


def large_program(a, s):
    limits = jaxgp.Nonlinear(ineq=lambda x: jnp.tanh(x.sum(1) / 4) - jnp.tanh((s**2 + 1) / 4))
    loss = lambda x: jnp.cosh(x - a[None]).sum()
    return mean_of_copies(jaxgp.minimize(loss, jnp.zeros((COPIES, 2), a.dtype), limits), "Barrier")


def conic(cone, rows, offset, a):
    return jaxgp.solve_qp(jnp.eye(2, dtype=a.dtype), -a, within=[(cone, rows, jnp.stack(offset))])


def second_order(a, s):
    return conic(jaxgp.SecondOrderCone(), [[0, 0], [1, 1]], [s**2 + 1, 0 * s], a)


def exponential(a, s):
    offset = [0 * s, 1 + 0 * s, jnp.exp(s**2 + 1)]
    return conic(jaxgp.ExponentialCone(), [[1, 1], [0, 0], [0, 0]], offset, a)


def by_total(a, s, solve):
    """The loss in `x₁ + x₂` and `x₁ - x₂`, of which `solve` must hold the first at `s² + 1`."""
    total, gap = solve(lambda y: jnp.cosh(y - jnp.stack([a.sum(), a[0] - a[1]])).sum()).x
    return Point(jnp.stack([total + gap, total - gap]) / 2)


def over_box(a, s):
    box = jaxgp.Box(-9, jnp.stack([s**2 + 1, 9 * s]))
    return by_total(a, s, lambda loss: jaxgp.minimize(loss, 0 * a, box))


def lasso(a, s):
    penalty = jaxgp.L1(np.array([9.0, 0.0], a.dtype), center=s**2 + 1)
    return by_total(a, s, lambda loss: jaxgp.minimize(loss, 0 * a, penalty=penalty))


def layer(a, s):
    x, target, limit = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.sum(x) <= limit])
    return Point(*Layer(problem, [target, limit], [x])(a, s**2 + 1))


PATHS = [
    *(entry.qp, entry.lp, sparse_qp, operator_qp, second_order, exponential, layer),
    *(over_box, entry.over_simplex, entry.over_rows, entry.over_curve, large_program),
    *(lasso, entry.fit, entry.plan),
]


def wholeness_of_solves(program, name="ENTRY", is_whole=False):
    """For each loop of the driver outside a rescue, whether it is part of one native function."""
    for one in program[name]:
        if one.opcode == "while" and one.attribute(r'op_name="[^"]*(steps)\)*/while"'):
            yield is_whole
        elif one.opcode in ("while", "call"):
            inner = one.attribute(r"(?:body|to_apply)=(%[\w.-]+)")
            yield from wholeness_of_solves(program, inner, is_whole or "inlineable" in one.text)


@pytest.mark.parametrize("solve", PATHS, ids=lambda solve: solve.__name__)
def test_a_batch_and_its_gradient_are_right_and_a_small_solve_is_whole(solve):
    assert "XLA_FLAGS" not in os.environ and not jax.config.read("jax_disable_most_optimizations")
    batch = sample(np.float64, 37)

    def expand(point):
        loss = lambda a, s: (jnp.sin(x := point(a, s)) @ jnp.array([1.0, 2.0]), x)
        return jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True))).lower(*batch).compile()

    compiled = expand(lambda a, s: solve(a, s).x)
    chex.assert_trees_all_close(compiled(*batch), expand(closed_form)(*batch), atol=1e-6)
    # Of a plan, only each step's QP and derivatives are whole.
    is_small = solve not in (sparse_qp, operator_qp, large_program, entry.plan)
    assert set(wholeness_of_solves(computations(compiled))) == {is_small}
