"""Points that hold more than numbers, and solutions that are saved and exported."""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxgp


class Model(eqx.Module):
    weight: jax.Array
    activation: object = jnp.tanh
    name: str = "small"
    inference: bool = True
    notes: object = None

    def __call__(self):
        assert self.inference is True and self.name == "small"
        return self.activation(self.weight)


class Capped(jaxgp.Set):
    def project(self, y):
        assert y.activation is jnp.tanh
        return eqx.tree_at(lambda model: model.weight, y, jnp.minimum(y.weight, 0.5))


NOTES = types.SimpleNamespace(is_hashable=False)
model = lambda *weight: Model(jnp.array(weight), notes=NOTES)
ON_WEIGHT = jax.tree.map(lambda a: jaxgp.Box(ub=0.5) if eqx.is_array(a) else None, model(0.0))
SETS = {
    "scalar bounds": (jaxgp.Box(-1, 0.5), [0.5, -1]),
    "a model as a bound": (jaxgp.Box(ub=model(0.5, 9.0)), [0.5, -2]),
    "a filtered model": (jaxgp.Box(ub=eqx.filter(model(0.5, 9.0), eqx.is_array)), [0.5, -2]),
    "product": (jaxgp.Product(ON_WEIGHT), [0.5, -2]),
    "simplex": (jaxgp.Simplex(), [1, 0]),
    "halfspace": (jaxgp.Halfspace(model(1.0, 0.0), 0.5), [0.5, -2]),
    "polyhedron": (jaxgp.Polyhedron([1, 0], 0.5, lb=model(-1.0, -1.0)), [0.5, -1]),
    "own": (Capped(), [0.5, -2]),
}


def assert_carried(found):
    assert found.activation is jnp.tanh and found.notes is NOTES
    assert found.name == "small" and found.inference is True


@pytest.mark.parametrize("name", SETS)
def test_projections_carry_what_is_no_number(name):
    constraint, wanted = SETS[name]
    nearest = constraint.project(model(3.0, -2.0))
    assert_carried(nearest)
    assert_allclose(nearest.weight, wanted, atol=1e-8)
    assert constraint.contains(nearest)


@pytest.mark.parametrize("name", [*SETS, "nonlinear"])
def test_minimize_traces_a_model_over_every_kind_of_set(name):
    constraint = SETS[name][0] if name in SETS else jaxgp.Nonlinear(ineq=lambda m: m() - 0.5)
    solve = lambda: jaxgp.minimize(lambda m: m().sum() ** 2, model(0.0, 0.0), constraint)
    assert_carried(jax.eval_shape(solve).x)


@pytest.mark.slow
def test_a_solution_that_holds_a_model_passes_jit_and_vmap_and_starts_the_next():
    @jax.jit
    @jax.vmap
    def fit(target):
        loss = lambda m: (jnp.sum((m() - target) ** 2), m.name)
        solve = lambda **options: jaxgp.minimize(
            loss, model(0.0, 0.0), jaxgp.Box(0, 1), has_aux=True, **options
        )
        return solve(warm_start=solve(), history=True, max_steps=2)

    solutions = fit(jnp.array([[0.5, 0.9], [-0.5, 0.25]]))
    assert solutions.success.all() and not solutions.steps.any() and solutions.aux == "small"
    assert_allclose(solutions.x.weight, [[np.arctanh(0.5), 1], [0, np.arctanh(0.25)]], atol=1e-7)
    for found in (solutions[1].x, solutions.multipliers.bounds, solutions.history.x):
        assert_carried(found)
    assert "SUCCESS" in jaxgp.trace(solutions[0]) and "small" in repr(solutions[0])


@pytest.mark.parametrize("view", [lambda m: m, lambda m: eqx.filter(m, eqx.is_array)])
def test_keep_within_trains_a_model(view):
    start = model(0.0, 0.0)
    optimizer = jaxgp.keep_within(jaxgp.Product(ON_WEIGHT), optax.sgd(1.0))
    gradient = eqx.filter_grad(lambda m: m()[1] - m()[0])(start)
    updates, _ = optimizer.update(gradient, optimizer.init(view(start)), view(start))
    trained = eqx.apply_updates(start, updates)
    assert_carried(trained)
    assert_allclose(trained.weight, [0.5, -1])
