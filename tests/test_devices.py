"""Solves on several devices and in several processes."""

import functools
import os
import re
import socket
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxgp
from examples import multi_host
from jaxgp.xla import batching
from tests import entry_points as entry
from tests.entry_points import closed_form, sample
from tests.full_width import accelerator_paths

pytestmark = pytest.mark.devices
SPLIT = PartitionSpec("problems")
KINDS = [AxisType.Auto, AxisType.Explicit]
pivoting = functools.partial(entry.qp, solver=jaxgp.DualActiveSet())


def mesh_of(kind):
    return jax.make_mesh((2,), ("problems",), axis_types=(kind,))


def with_gradient(point):
    return jax.value_and_grad(lambda a, s: jnp.sum(point(a, s) ** 2), (0, 1))


@pytest.mark.parametrize("solve", [entry.qp, entry.over_simplex, entry.over_curve, entry.plan])
def test_under_shard_map_with_its_default_checks(solve):
    def run(point):
        local = jax.vmap(point, (0, None))
        specs = {"in_specs": (SPLIT, PartitionSpec()), "out_specs": SPLIT}
        mapped = jax.shard_map(local, mesh=mesh_of(AxisType.Auto), **specs)
        a, s = sample(np.float64, 6)
        return jax.jit(with_gradient(mapped))(a, s[0])

    chex.assert_trees_all_close(run(lambda a, s: solve(a, s).x), run(closed_form), atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solve", [pivoting, entry.over_simplex], ids=["qp", "minimize"])
def test_a_sharded_batch_is_not_gathered(solve, kind):
    with jax.set_mesh(mesh_of(kind)):
        a, s = jax.device_put(sample(np.float64, 80), NamedSharding(mesh_of(kind), SPLIT))
        compiled = jax.jit(jax.vmap(lambda a, s: solve(a, s).x)).lower(a, s).compile()
    assert not re.search(r"all-gather|all-to-all|f64\[80,", compiled.as_text())
    np.testing.assert_allclose(compiled(a, s), jax.vmap(closed_form)(a, s), atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [7, 12])
def test_batch_splits_any_length_over_a_mesh(kind, count):
    inner = batching.chunked(closed_form, 2)
    a, s = sample(np.float64, count)
    found = jaxgp.batch(inner, (0, None), chunk=4, mesh=mesh_of(kind))(a, s[0])
    np.testing.assert_allclose(found, jax.vmap(closed_form, (0, None))(a, s[0]))
    assert len(found.sharding.device_set) == 2


@pytest.mark.parametrize("solve", [entry.qp, entry.over_simplex, entry.fit, entry.plan])
def test_the_full_width_path_gives_the_same_answers(solve):
    """An accelerator takes this path, so it is otherwise never run here."""
    a, s = sample(np.float64, 37)
    function = jax.jit(jax.vmap(with_gradient(lambda a, s: solve(a, s).x)))
    with accelerator_paths():
        lengths = re.findall(r"length=(\d+)", str(function.trace(a, s).jaxpr))
        found = function(a, s)
    assert lengths and "37" not in lengths
    chex.assert_trees_all_close(found, jax.vmap(with_gradient(closed_form))(a, s), atol=1e-6)


def test_on_the_full_width_path_a_few_problems_are_rescued_and_take_the_fallback():
    """Of 200 projections, three are infeasible, and two hold `x₁ + x₂ = 2` by two equal rows."""
    count, empty, repeated = 200, [3, 77, 199], [0, 150]
    a, turns, floors = np.asarray(sample(np.float64, count)[0]), np.zeros(count), np.zeros(count)
    turns[repeated], floors[empty] = 1, 5

    def first_entry(a, turn, floor):
        A = jnp.ones((2, 2)).at[1].multiply(turn)
        solution = jaxgp.solve_qp(np.eye(2), -a, A=A, b=A.sum(1), lb=floor)
        return jnp.where(solution.success, solution.x[0], 0), solution.status

    with accelerator_paths():
        slopes, status = jax.jit(jax.vmap(jax.grad(first_entry, has_aux=True)))(a, turns, floors)
    np.testing.assert_array_equal(status, np.where(floors, jaxgp.Status.INFEASIBLE, 0))
    np.testing.assert_allclose(slopes, np.outer(floors == 0, [0.5, -0.5]), atol=1e-9)


def test_two_processes_give_the_answers_and_gradient_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "examples.multi_host", "--coordinator", address]
    command += ["--processes", "2", "--output", tmp_path / "out.npz", "--rank"]
    settings = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "JAX_PLATFORMS": "cpu"}
    processes = [subprocess.Popen([*command, rank], env=settings) for rank in "01"]
    try:
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()

    points, G, h = multi_host.problem()

    def project_all(h):
        """The dual of a projection is a nonnegative least-squares problem."""
        lifted = lambda y: -np.vstack([G.T, h - G @ y])
        residuals = [lifted(y) @ scipy.optimize.nnls(lifted(y), np.eye(5)[4])[0] for y in points]
        return points + np.array([r[:4] / (1 - r[4]) for r in residuals])

    found = np.load(tmp_path / "out.npz")
    np.testing.assert_allclose(found["x"], project_all(h), atol=1e-9)
    slope = scipy.optimize.approx_fprime(h, lambda h: np.mean(project_all(h) ** 2), 1e-7)
    np.testing.assert_allclose(found["gradient"], slope, atol=1e-5)


def test_explicitly_sharded_data_are_fitted_and_sharded_parameters_stay_so():
    t = np.linspace(0, 1, 8)
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        X, y = jax.device_put((np.c_[t, t**0], 2 * t + 1), NamedSharding(mesh, SPLIT))
        fit = jax.jit(lambda X, y: jaxgp.least_squares(lambda p: X @ p - y, np.zeros(2)))(X, y)
        np.testing.assert_allclose([fit.x, fit.standard_errors], [[2, 1], [0, 0]], atol=1e-9)
        np.testing.assert_allclose(jaxgp.solve_qp(np.eye(2), [-9, 0], X, y).x, [6, -3], atol=1e-9)
        for constraint in jaxgp.Box(0, 1), jaxgp.L2Ball(), jaxgp.Polyhedron(np.ones(8), 1.0):
            keep = jaxgp.keep_within(constraint, optax.sgd(1.0))
            updates, _ = jax.jit(keep.update)(-y, keep.init(y), y)
            assert jax.typeof(updates).sharding.spec == SPLIT
            np.testing.assert_allclose(y + updates, constraint.project(4 * t + 2), atol=1e-9)
