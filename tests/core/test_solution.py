import jax
import jax.numpy as jnp
import pytest

import jaxgp


def solution_with(status, dtype=jnp.float64, **fields):
    status = jnp.asarray(status, jnp.int32)
    zero = jnp.zeros(status.shape, dtype)
    multipliers = jaxgp.Multipliers(zero, zero, zero)
    return jaxgp.Solution({"w": zero}, zero, status, status, zero, multipliers, **fields)


@pytest.mark.parametrize("status", jaxgp.Status)
def test_each_status_has_a_message_and_a_repr(status):
    solution = solution_with(status)
    assert solution.message.startswith(status.name) and status.name in repr(solution)
    assert "x64" not in solution.message
    assert ("x64" in solution_with(status, jnp.float32).message) == (status != 0)


def test_a_batch_counts_its_statuses():
    solution = solution_with([0] * 99 + [3])
    assert "SUCCESS (99 of 100), INFEASIBLE (1 of 100)" in repr(solution)
    assert len(repr(solution)) < 300 and len(solution.message.splitlines()) == 2


def test_infeasible_is_local_under_nonlinear_constraints():
    assert "local minimum" in solution_with(jaxgp.Status.INFEASIBLE, nonlinear=True).message


def test_a_traced_solution_can_be_printed():
    texts = []
    jax.jit(lambda solution: texts.extend([repr(solution), solution.message]))(solution_with(0))
    assert texts[0].startswith("Solution(") and "outside jit" in texts[1]


def test_a_missing_history_column_lists_the_others():
    with pytest.raises(AttributeError, match="It has: x, value"):
        _ = jaxgp.History({"x": 0, "value": 0}).step_size


def test_an_index_picks_from_a_batch():
    batch = solution_with([0, 3, 0], solver="Rosen")
    assert batch[1].status == 3 and batch[-1].x["w"].shape == () and batch[1].solver == "Rosen"
    assert batch[1:].status.tolist() == [3, 0] and batch[~batch.success].status.tolist() == [3]
    assert jax.jit(lambda batch, index: batch[index].status)(batch, 1) == 3
    with pytest.raises(IndexError):
        batch[3]
    with pytest.raises(TypeError, match="not iterable"):
        list(batch)
    for solution, index in ((batch, "x"), (batch[0], 0)):
        with pytest.raises(TypeError, match="as in solution.x"):
            solution[index]


def test_a_field_of_another_library_is_translated():
    with pytest.raises(AttributeError, match="Use solution.value"):
        _ = solution_with(0).fun
    assert not hasattr(solution_with(0), "colour")
