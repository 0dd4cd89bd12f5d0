import jax
import jax.numpy as jnp
import pytest

import jaxgp


@pytest.fixture(scope="module")
def solution():
    objective = lambda p: (p["a"] ** 2 + jnp.sum(p["b"] ** 2)) / 2
    solver = jaxgp.ProjectedGradient(jaxgp.Constant(0.5))
    start = {"a": 4.0, "b": jnp.full(9, 2.0)}
    return jaxgp.minimize(objective, start, solver=solver, max_steps=2, history=True)


def test_a_row_for_each_iterate_of_a_pytree(solution):
    title, header, *rows = jaxgp.trace(solution).splitlines()
    assert title == "ProjectedGradient: MAX_STEPS after 2 steps"
    assert header.split() == ["step", "value", "residual", "step_size", "x"]
    assert [row.split()[:2] for row in rows] == [["0", "26"], ["1", "6.5"], ["2", "1.625"]]
    assert rows[1].endswith("(2, 1, 1, 1, 1, 1, 1, 1, ...)")


def test_a_qp_solver_shows_its_own_columns():
    options = {"solver": jaxgp.DualActiveSet(), "history": True}
    lines = jaxgp.trace(jaxgp.solve_qp([[1.0]], [-3.0], ub=1.0, **options)).splitlines()
    assert "working_rows" in lines[1]
    assert [line.split()[-1] for line in lines[2:]] == ["(3)", "(1)"]


def test_no_history_a_batch_and_a_tracer_get_a_remedy(solution):
    with pytest.raises(ValueError, match="history=True"):
        jaxgp.trace(solution.replace(history=None))
    with pytest.raises(ValueError, match="Pick one problem"):
        jaxgp.trace(jax.tree.map(lambda leaf: leaf[None], solution))
    with pytest.raises(TypeError, match="Return the solution"):
        jax.jit(jaxgp.trace)(solution)
