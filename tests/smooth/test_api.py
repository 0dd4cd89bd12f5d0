import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgp
from jaxgp import Box, Status
from jaxgp.smooth.solve import solve
from tests.smooth.quadratics import quadratic

square = lambda x: jnp.sum(x**2)


def test_a_pytree_with_integers_aux_static_arguments_and_a_history():
    def fun(p, target, mode):
        assert mode == "plain"
        return square(p["w"] - target) + (p["b"] - 5) ** 2, {"sum": p["w"].sum(), "count": 2}

    options = {"args": (np.array([2.0, -1.0]), "plain"), "has_aux": True, "history": True}
    solution = jaxgp.minimize(fun, {"w": [0, 3], "b": 0}, Box(0, 1), max_steps=5, **options)
    assert_allclose([*solution.x["w"], solution.x["b"]], [1, 0, 1])
    assert_allclose(
        [*solution.multipliers.bounds["w"], solution.multipliers.bounds["b"]], [2, -2, 8]
    )
    assert solution.aux == {"sum": 1, "count": 2} and solution.value == 18
    assert solution.history.x["w"].tolist() == [[0, 1]] + [[1, 0]] * 5


def test_new_numbers_compile_nothing_and_are_never_stale():
    shift, target = 0.0, np.zeros(3)
    same = lambda x: square(x - target - shift) + jax.nn.relu(x[0] - 9)
    jaxgp.minimize(same, jnp.zeros(3), Box(0.0, 5.0))
    compiled = solve._cache_size()
    for shift in (1.0, 2.0):
        target += 0.5
        fresh = lambda x: square(x - target - shift) + jax.nn.relu(x[0] - 9)  # noqa: B023
        for fun in (same, fresh):
            assert_allclose(jaxgp.minimize(fun, jnp.ones(3), Box(0.0, 5 + shift)).x, target + shift)
    assert solve._cache_size() == compiled


def test_a_value_that_only_a_custom_rule_holds_is_not_stale():
    def fun_with(center):
        fun = jax.custom_jvp(lambda x: 0 * x)
        fun.defjvp(lambda primals, tangents: (0 * primals[0], (primals[0] - center) * tangents[0]))
        return fun

    for center in (1.0, 2.0):
        assert_allclose(jaxgp.minimize(fun_with(center), 0.0).x, center)


def test_the_objective_is_called_only_inside_the_bounds():
    seen = []

    def fun(x, target):
        jax.debug.callback(lambda x: seen.append(np.asarray(x)), x)
        return jnp.sum((x - target) ** 4 + x**2)

    end = lambda target: jaxgp.minimize(fun, jnp.full(3, 9.0), Box(0, 1), args=(target,)).x.sum()
    jax.block_until_ready(jax.grad(end)(jnp.array([-2.0, 0.7, 4.0])))
    jax.effects_barrier()
    assert len(seen) > 5 and np.min(seen) >= 0 and np.max(seen) <= 1


def test_warm_starts_carry_through_a_scan_and_survive_a_failure():
    f = quadratic(0)
    shifts = jnp.array([1e-6, 1e-6, jnp.nan, 0.0])

    def fit(shift, earlier):
        options = {"solver": jaxgp.ProjectedGradient(), "warm_start": earlier}
        return jaxgp.minimize(lambda x: f(x + shift), jnp.zeros(6), Box(0, 1), **options)

    cold = fit(0.0, None)
    _, runs = jax.lax.scan(lambda last, shift: (fit(shift, last),) * 2, cold, shifts)
    assert runs.status.tolist() == [0, 0, Status.NONFINITE, 0]
    assert runs.steps[0] < cold.steps and runs.steps[1] == 0
    assert_allclose(runs.x[-1], f.box_minimum(), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"fun": lambda x: x}, "scalar.*vmap"),
        ({"fun": lambda x: (x[0], x)}, "has_aux=True"),
        ({"fun": lambda x: x[0] * 1j}, "complex"),
        ({"fun": 3}, "fun must be a function"),
        ({"has_aux": True}, r"\(value, aux\)"),
        ({"x0": jnp.ones(3, complex)}, "x0 is complex"),
        ({"x0": jnp.ones(0)}, "x0 has no entries"),
        ({"constraint": (0, 1)}, "constraint must be a set"),
        ({"constraint": jaxgp.Simplex}, "instance"),
        ({"constraint": Box(np.zeros(2), 1)}, r"\(2,\).*\(3,\)"),
        ({"constraint": Box({"a": 0}, 1)}, "structure"),
        ({"constraint": jaxgp.L2Ball(), "solver": jaxgp.TwoMetric()}, "L2Ball.*ProjectedGradient"),
        ({"solver": jaxgp.DualActiveSet()}, "solver must be.*TwoMetric"),
        ({"solver": jaxgp.TwoMetric(), "derivative": jaxgp.Unrolled()}, "Use ProjectedGradient"),
        ({"derivative": jaxgp.Smoothed(0.1)}, "Implicit"),
        ({"x0": np.zeros(10**6), "solver": jaxgp.TwoMetric("newton")}, "too large"),
        ({"tol": -1.0}, "tol"),
        ({"bounds": [(0, 1)] * 3}, r"no keyword 'bounds'.*Box\(lb, ub\)"),
        ({"method": "SLSQP"}, "solver="),
        ({"constraint": {"type": "ineq", "fun": square}}, "jaxgp.Nonlinear"),
        ({"fun": lambda x: np.exp(x).sum()}, "use jax.numpy"),
        ({"fun": lambda x: x[0] if x[0] > 0 else x[1]}, "jnp.where"),
    ],
)
def test_bad_input_is_refused_by_name(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxgp.minimize(**{"fun": square, "x0": jnp.ones(3)} | change)
