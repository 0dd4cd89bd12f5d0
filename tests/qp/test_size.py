"""Memory follows the size of the data, and what cannot is refused before it is built."""

import math
import re

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxgp

ROWS, SIZE = 100_000, 5
SHAPES = [jax.ShapeDtypeStruct(shape, np.float64) for shape in ((SIZE,), (ROWS, SIZE), (ROWS,))]
PATHS = {
    "default": {"derivative": jaxgp.Smoothed(0.1), "history": True},
    **{name: {"solver": getattr(jaxgp, name)()} for name in ("ActiveSet", "ADMM", "AffineScaling")},
}


@pytest.mark.parametrize("path", PATHS)
def test_no_array_is_much_larger_than_many_equalities(path):
    loss = lambda c, A, b: jaxgp.solve_lp(c, A=A, b=b, lb=0.0, **PATHS[path]).x.sum()
    text = str(jax.make_jaxpr(jax.grad(loss, (0, 1, 2)))(*SHAPES))
    shapes = set(re.findall(r"\w\[([\d,]+)\]", text))
    assert max(math.prod(map(int, shape.split(","))) for shape in shapes) < 10 * ROWS * SIZE


def test_many_equalities_are_solved_or_shown_to_conflict():
    rng = np.random.default_rng(0)
    root, c, inside = rng.normal(size=(3, SIZE)), rng.normal(size=SIZE), rng.random(SIZE)
    A = rng.normal(size=(ROWS, 3)) @ root
    solve = lambda b: jaxgp.solve_lp(c, A=A, b=b, lb=0.0, ub=1.0, solver=jaxgp.InteriorPoint())
    solution = solve(A @ inside)
    assert solution.success
    peer = linprog(c, A_eq=root, b_eq=root @ inside, bounds=(0, 1))
    np.testing.assert_allclose(solution.x, peer.x, atol=1e-7)
    assert solve(A @ inside + np.eye(1, ROWS)[0]).status == jaxgp.Status.INFEASIBLE


def test_what_would_pass_the_limit_is_refused():
    def trace(n, p, **options):
        solve = lambda c, A, b: jaxgp.solve_lp(c, A=A, b=b, **options)
        jax.eval_shape(solve, *(jax.ShapeDtypeStruct(s, np.float64) for s in ((n,), (p, n), (p,))))

    with pytest.raises(ValueError, match="KKT matrix is too large"):
        trace(10_000, 10_000)
    with pytest.raises(ValueError, match="history is too large.*max_steps"):
        trace(1000, 1, history=True, max_steps=10**6)
