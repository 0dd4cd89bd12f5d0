from types import SimpleNamespace

import jax
import numpy as np

import jaxgp
from benchmarks import workloads
from jaxgp.core.run_options import Options
from jaxgp.core.settings import own_settings
from jaxgp.linalg.dense import LARGEST_IN_LOCKSTEP
from jaxgp.qp.problem import QP
from jaxgp.qp.strategy import solve_checked
from tests.qp.judges import kkt_error, ordinary


def test_the_rescue_finishes_what_pivoting_leaves_and_continues_its_history():
    limit = 1
    first = Options(jaxgp.DualActiveSet(), np.float64(1e-9), limit, history=True)
    rescue = first.replace(solver=jaxgp.InteriorPoint(), max_steps=50)
    solve = jax.jit(own_settings(lambda data: solve_checked(QP(**data), None, first, rescue)))
    for seed in range(5):
        data, inside = ordinary(seed)
        # One minimum needs no pivot, and the other more than the limit allows.
        easy = data | {"q": -data["P"] @ inside}
        for problem, needs_rescue in ((easy, False), (data | {"q": 1e3 * data["q"]}, True)):
            point, _, status, _, steps, _, history = solve(problem)
            found = SimpleNamespace(x=point.x, multipliers=point[1:])
            assert status == jaxgp.Status.SUCCESS and kkt_error(problem, found) < 1e-6
            assert (steps > limit) == needs_rescue
            np.testing.assert_allclose(history.x[steps:] - np.asarray(point.x)[None], 0, atol=1e-9)


def test_two_independent_batches_in_one_program_do_not_hang():
    """jaxlib 0.10 deadlocks on two cores when two batched LAPACK calls run at once."""
    problems = (workloads.dense_qp(seed, n=LARGEST_IN_LOCKSTEP + 1) for seed in (0, 1))
    first, second = ([data[name] for name in "PqGhAb"] for data in problems)
    solve = jax.vmap(lambda *data: jaxgp.solve_qp(*data, solver=jaxgp.DualActiveSet()).success)
    both = jax.jit(lambda first, second: solve(*first) & solve(*second))
    assert all(both(first, second).all() for _ in range(5))
