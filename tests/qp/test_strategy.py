import jax
import numpy as np

import jaxgp
from benchmarks import known_answers, workloads
from jaxgp.linalg.dense import SMALL_ORDER


def test_the_rescue_finishes_what_pivoting_leaves_and_continues_its_history():
    data = known_answers.stack([known_answers.make(seed, 6, 10, 3) for seed in range(200)])
    solve = lambda **options: jax.vmap(lambda *data: jaxgp.solve_qp(*data, **options))(*data)
    alone, rescued = solve(solver=jaxgp.DualActiveSet()), solve(history=True)
    left = np.isin(alone.status, [jaxgp.Status.STALLED, jaxgp.Status.MAX_STEPS])
    np.testing.assert_array_equal(rescued.steps[~left], alone.steps[~left])
    np.testing.assert_array_equal(rescued.status[~left], alone.status[~left])
    saved = left & np.asarray(rescued.success)
    assert saved.any() and (rescued.steps[saved] > alone.steps[saved]).all()
    np.testing.assert_allclose(rescued.history.x[saved, -1], rescued.x[saved], rtol=1e-6, atol=1e-9)


def test_two_independent_batches_in_one_program_do_not_hang():
    """jaxlib 0.10 deadlocks on two cores when two batched LAPACK calls run at once."""
    problems = (workloads.dense_qp(seed, n=SMALL_ORDER + 1) for seed in (0, 1))
    first, second = ([data[name] for name in "PqGhAb"] for data in problems)
    solve = jax.vmap(lambda *data: jaxgp.solve_qp(*data, solver=jaxgp.DualActiveSet()).success)
    both = jax.jit(lambda first, second: solve(*first) & solve(*second))
    assert all(both(first, second).all() for _ in range(5))
