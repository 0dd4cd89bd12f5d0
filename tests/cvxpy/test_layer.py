"""Layers under JAX's transformations, judged by closed forms, and what they refuse."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgp
from jaxgp.cvxpy import Layer, Solver
from tests.entry_points import bit_tricks

x, a = cp.Variable(2, name="x", nonneg=True), cp.Parameter(2, name="a")
B, total = cp.Parameter((2, 2), name="B"), cp.Parameter(name="total")
BUDGET = cp.sum(x) <= total
PROBLEM = cp.Problem(cp.Minimize(cp.sum_squares(B @ x - a)), [BUDGET])
LAYER = Layer(PROBLEM, [B, a, total], [x, BUDGET.dual_variables[0]])
SHEAR, TARGET = np.array([[1.0, 0.2], [0.0, 1.0]]), np.array([1.5, 2.0])


def closed_form(B, a, total):
    """The point and the price, while the budget alone is active."""
    kkt = jnp.block([[2 * B.T @ B, jnp.ones((2, 1))], [jnp.ones((1, 2)), jnp.zeros((1, 1))]])
    both = jnp.linalg.solve(kkt, jnp.append(2 * B.T @ a, total))
    return both[:2], both[2]


def loss(outputs):
    return jnp.sum(outputs[0] ** 2) + jnp.sum(outputs[1])


def assert_same(found, wanted, atol=1e-8):
    jax.tree.map(lambda u, v: assert_allclose(u, v, atol=atol), found, wanted)


@jax.jit
def masked_gradient(B, a, total):
    def masked(B, a, total):
        solution = LAYER.solve(B, a, total)
        each = jax.vmap(loss)(solution.x) + solution.value
        return jnp.where(solution.success, each, 0).sum(), solution

    return jax.grad(masked, (0, 1, 2), has_aux=True)(B, a, total)


@given(seed=st.integers(0, 2**31))
@pytest.mark.slow
def test_a_failed_problem_is_nan_and_leaves_the_gradient_of_the_others(seed):
    rng = np.random.default_rng(seed)
    targets, totals = TARGET + rng.uniform(0, 0.1, (4, 2)), np.array([2.0, -1.0, 2.0, 2.0])
    targets[2:, 0] = np.nan, np.inf
    (of_B, of_a, of_total), solution = masked_gradient(SHEAR, targets, totals)
    names = [jaxgp.Status(int(status)).name for status in solution.status]
    assert names == ["SUCCESS", "INFEASIBLE", "NONFINITE", "NONFINITE"]
    assert all(np.isnan(part[1:]).all() for part in (*solution.x, solution.value))
    assert_same(solution[0].x, closed_form(SHEAR, targets[0], 2.0))
    assert_same((of_B, of_a[0], of_total[0]), true_gradient(SHEAR, targets[0], 2.0))
    assert not of_a[1:].any() and not of_total[1:].any()


@jax.jit
def true_gradient(*data):
    value = lambda B, a, total: jnp.sum((B @ closed_form(B, a, total)[0] - a) ** 2)
    return jax.grad(lambda *data: loss(closed_form(*data)) + value(*data), (0, 1, 2))(*data)


@pytest.mark.slow
def test_the_hessian_is_exact():
    hessian = lambda solve: jax.jit(jax.hessian(lambda B: loss(solve(B, TARGET, 2.0))))(SHEAR)
    assert_allclose(hessian(LAYER), hessian(closed_form), atol=1e-7)


@pytest.mark.slow
def test_a_scan_in_float32_carries_a_warm_start():
    data = SHEAR.astype(np.float32), TARGET.astype(np.float32)
    like = jax.eval_shape(LAYER.solve, *data, 2.0)

    def step(earlier, total):
        solution = LAYER.solve(*data, total, warm_start=earlier)
        return solution, (solution.x, solution.steps)

    start = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
    _, (found, steps) = jax.lax.scan(step, start, np.array([1.9, 2.0], np.float32))
    assert found[0].dtype == found[1].dtype == np.float32 and steps[1] < steps[0]
    assert_same((found[0][1], found[1][1]), closed_form(SHEAR, TARGET, 2.0), atol=1e-5)


def test_it_exports_for_accelerators_with_no_callback():
    export = jax.export.export(jax.jit(LAYER), platforms=("cpu", "cuda", "tpu"))
    exported = jax.export.deserialize(export(SHEAR, TARGET, 2.0).serialize())
    assert "python_cpu_callback" not in exported.mlir_module()
    for_tpu = jax.export.export(jax.jit(LAYER), platforms=("tpu",))(SHEAR, TARGET, 2.0)
    assert not bit_tricks(for_tpu.mlir_module())


@pytest.mark.slow
def test_a_cone_layer_has_its_gradient_through_batch():
    f, wish = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(f - wish)), [cp.norm(f[1:]) <= f[0]])
    layer, project = Layer(problem, [wish], [f]), jaxgp.SecondOrderCone().project
    wishes = np.array([[0.5, 3, 4], [3, 1, 1], [-3, 1, 1], [-0.2, 1, -1]])
    pulled = lambda solve: jaxgp.batch(jax.value_and_grad(lambda w: solve(w) @ wishes[0]))(wishes)
    assert_same(pulled(lambda w: layer(w)[0]), pulled(project), atol=1e-5)


def test_leading_axes_are_a_batch():
    found = jax.eval_shape(LAYER, SHEAR, np.ones((5, 3, 2)), np.ones(3))
    assert [part.shape for part in found] == [(5, 3, 2), (5, 3)]


def test_python_numbers_leave_the_dtype_to_the_arrays():
    found = jax.eval_shape(lambda: LAYER(SHEAR.astype(np.float32), [1.5, 2], 2.0))
    assert [part.dtype for part in found] == [np.float32] * 2


def test_the_arguments_of_cvxpylayers_are_taken():
    with pytest.warns(UserWarning, match="ignores eps"):
        layer = Layer(PROBLEM, [B, a, total], [x], cp.SCS, solver_args={"eps": 1, "max_steps": 3})
    solve = lambda: layer.solve(SHEAR, TARGET, 2, warm_start=True, solver_args={"history": True})
    assert jax.eval_shape(solve).history.x.shape == (4, 2)


def minimizing(cost, *constraints):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    return Layer(problem, problem.parameters(), problem.variables())


REFUSED = {
    r"DPP, but total \* total is not": lambda: minimizing(total * total * cp.sum(x)),
    "not even DCP": lambda: minimizing(-cp.norm(x)),
    "pass gp=True": lambda: minimizing((y := cp.Variable(pos=True)) * y),
    "count is integer": lambda: minimizing(cp.Variable(name="count", integer=True)),
    "some is boolean": lambda: minimizing(cp.sum(cp.Variable(2, "some", boolean=[(0,)]))),
    "is a FiniteSet": lambda: minimizing(x[0], cp.FiniteSet(x, [0, 1])),
    "z is complex": lambda: minimizing(cp.abs(cp.Variable(name="z", complex=True))),
    "alpha in": lambda: minimizing(x[0], cp.PowCone3D(*x, 1, cp.Parameter(value=0.5))),
    "total is missing": lambda: Layer(PROBLEM, [B, a], [x]),
    "a is listed twice": lambda: Layer(PROBLEM, [B, a, a, total], [x]),
    "holds other, which is not": lambda: Layer(PROBLEM, [B, a, total], [cp.Variable(name="other")]),
    "must be a list": lambda: Layer(PROBLEM, [B, a, total], x),
    "Missing: total": lambda: LAYER(SHEAR, TARGET),
    r"parameter a has shape \(2,\)": lambda: LAYER(SHEAR, np.ones((2, 3)), 1.0),
    r"parameter B has shape \(2, 2\)": lambda: LAYER(TARGET, TARGET, 1.0),
    r"\(3,\) for a, \(4,\) for total": lambda: LAYER(SHEAR, np.ones((3, 2)), np.ones(4)),
    "no keyword 'total'": lambda: LAYER(SHEAR, TARGET, 1.0, total=1.0),
    "warm_start must be": lambda: LAYER.solve(SHEAR, TARGET, 1.0, warm_start=TARGET),
}


@pytest.mark.parametrize("message", REFUSED)
def test_an_error_names_what_is_wrong(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()


@pytest.mark.parametrize(
    ("promise", "sign"),
    [({"nonneg": True}, 1), ({"nonpos": True}, -1), ({"nonneg": True, "bounds": [0, 5]}, 1)],
)
def test_a_parameter_that_breaks_its_promise_fails_the_solve(promise, sign):
    y, w = cp.Variable(), cp.Parameter(**promise)
    layer = Layer(cp.Problem(cp.Minimize((y - 3) ** 2), [sign * w * cp.abs(y) <= 1]), [w], [y])
    solution = layer.solve(sign * np.array([2.0, -1.0, 6.0]))
    assert solution.success.tolist() == [True, False, "bounds" not in promise]
    assert solution.x[0][0] == pytest.approx(0.5)


@pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="CVXPY 1.9 has no rotated cone.")
@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_duals_of_a_rotated_cone_are_outputs(size):
    t, u, p = cp.Variable(), cp.Variable(), cp.Parameter(size)
    cone, point = cp.RSOC(t, u, p), np.arange(1.0, size + 1)
    found = Layer(cp.Problem(cp.Minimize(t + 2 * u), [cone]), [p], cone.dual_variables)(point)
    # The dual lies on the cone's surface, and opposes the point.
    assert_allclose(np.hstack(found), [1, 2, *(-2 * point / np.linalg.norm(point))], atol=1e-6)


def test_what_cvxpy_offers_other_solvers_is_refused_by_name():
    with pytest.raises(ValueError, match="DIFFENGINE"):
        Layer(PROBLEM, [B, a, total], [x], canon_backend="DIFFENGINE")
    with pytest.raises(ValueError, match="nlp=True.*minimize"):
        cp.Problem(cp.Minimize(cp.sum_squares(x))).solve(solver=Solver(), nlp=True)
