"""Outside `jit`, the rescue is compiled only when a problem needs it."""

from types import SimpleNamespace

import chex
import jax
import numpy as np
import pytest

import jaxgp
from jaxgp import Status
from jaxgp.xla import on_demand

G = np.array([[1.0, 1.0, 1.0], [-1.0, -1.0, -1.0], [1.0, 0.0, -1.0]])


def solve(h):
    return jaxgp.solve_qp(np.eye(3), -np.arange(3.0), G, h)


def limits(*gaps):
    """The first two rows leave no point if their gap is negative."""
    return np.array([[1.0, gap - 1, 1.0] for gap in gaps])


@pytest.fixture
def rescues(monkeypatch):
    """A list that grows each time the rescue is traced."""
    traces, init = [], jaxgp.InteriorPoint.init
    monkeypatch.setattr(jaxgp.InteriorPoint, "init", lambda *a: traces.append(1) or init(*a))
    return traces


def test_the_rescue_waits_for_a_problem_that_needs_it(rescues):
    wide, empty = limits(1.0, -1.0)
    assert solve(wide).success and jaxgp.batch(solve)(limits(1.0, 2.0, 3.0)).success.all()
    circle = jaxgp.Nonlinear(eq=lambda x: x @ x - 3)
    assert jaxgp.minimize(lambda x: x.sum(), -wide, circle).success
    assert not rescues
    assert solve(empty).status == Status.INFEASIBLE and rescues


@pytest.mark.slow
def test_every_way_to_call_gives_the_answers_of_jit():
    h = limits(1.0, -1.0, 2.0, 3.0, -0.5)
    wanted = jax.jit(jax.vmap(solve))(h)
    assert list(wanted.status) == [0, Status.INFEASIBLE, 0, 0, Status.INFEASIBLE]
    one_by_one = jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, h))
    for found in one_by_one, jax.vmap(solve)(h):
        chex.assert_trees_all_close(found, wanted, atol=1e-12)
    # The status alone cannot show which problems have to run again.
    is_infeasible = jaxgp.batch(lambda h: solve(h).status == Status.INFEASIBLE)(h)
    assert list(is_infeasible) == [False, True, False, False, True]


def test_data_on_a_cpu_gets_the_quick_first_call_beside_an_accelerator(monkeypatch):
    drafts, draft, card = [], on_demand._draft, SimpleNamespace(platform="gpu")
    monkeypatch.setattr(on_demand, "_draft", lambda solve: drafts.append(1) or draft(solve))
    monkeypatch.setattr(jax, "default_backend", lambda: card.platform)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [card])
    assert solve(limits(1.0)[0]).success and not drafts
    device = jax.devices("cpu")[-1]
    assert solve(jax.device_put(limits(1.0)[0], device)).x.devices() == {device} and drafts
