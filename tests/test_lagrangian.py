import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxgp
from jaxgp import Lagrangian

STEPS, SIZE = 6000, 4


def noisy_program(seed, curvature):
    """A bounded QP or LP with two equal groups of rows and an equality, and SciPy's answer."""
    rng = np.random.default_rng(seed)
    G = np.vstack([rng.normal(size=(3, SIZE)), np.eye(SIZE), -np.eye(SIZE)])
    q, a = rng.normal(size=(2, SIZE))
    rows = [scipy.optimize.LinearConstraint(G, ub=1), scipy.optimize.LinearConstraint(a, 0.2, 0.2)]
    best = scipy.optimize.minimize(
        lambda x: curvature * x @ x / 2 + q @ x, 0 * q, constraints=rows, tol=1e-12
    )
    return (np.float64(curvature), q, G, a), best.x


@jax.jit
@jax.vmap
def trained(data, damping):
    curvature, q, G, a = data

    def fun(x, noise):
        loss = curvature * x @ x / 2 + (q + noise[0]) @ x
        return loss, {"rows": (G + noise[1][None]) @ x - 1}, (a + noise[2]) @ x - 0.2

    trainer = Lagrangian(fun, optax.sgd(0.03), optax.sgd(0.03), damping=damping)

    def step(both, noise):
        x, state = trainer.step(*both, noise)
        return (x, state), (x, state.multipliers["eq"])

    noises = 0.03 * jax.random.normal(jax.random.key(0), (STEPS, 3, SIZE))
    return jax.lax.scan(step, (0 * q, trainer.init(0 * q, noises[0])), noises)[1]


def test_the_mean_iterate_solves_noisy_programs_and_only_damped_multipliers_settle():
    data, answers = zip(*(noisy_program(seed, seed % 2) for seed in range(8)), strict=True)
    data, late = jax.tree.map(lambda *leaves: np.array(leaves), *data), slice(2 * STEPS // 3, None)
    points, multipliers = trained(data, np.full(8, 40.0))
    np.testing.assert_allclose(points[:, late].mean(1), answers, atol=0.02)
    assert multipliers[:, late].std(1).max() < 0.05
    assert trained(data, np.zeros(8))[1][:, late].std(1).max() > 0.15


def capped_fit(predict):
    def fun(model, inputs):
        outputs = predict(model, inputs)
        return jnp.mean((outputs - 3) ** 2), outputs.mean() - 1

    return Lagrangian(fun, optax.adamw(0.02), optax.adam(0.02))


@pytest.mark.parametrize("library", ["equinox", "linen", "nnx"])
def test_a_model_trains_up_to_its_cap(library):
    key, inputs = jax.random.key(0), jax.random.normal(jax.random.key(1), (16, 2), jnp.float32)
    if library == "equinox":
        model = eqx.nn.MLP(2, 1, 8, 1, key=key, dtype=jnp.float32)
        predict = lambda model, inputs: jax.vmap(model)(inputs)
    elif library == "linen":
        model, predict = nn.Dense(1).init(key, inputs), nn.Dense(1).apply
    else:
        # Flax's nnx leans on JAX's internals, and cannot be imported with the newest release.
        nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
        model, predict = nnx.Linear(2, 1, rngs=nnx.Rngs(0)), lambda model, inputs: model(inputs)
    trainer = capped_fit(predict)
    state, step = trainer.init(model, inputs), eqx.filter_jit(trainer.step)
    for _ in range(1000):
        model, state = step(model, state, inputs)
    assert predict(model, inputs).mean() == pytest.approx(1, abs=0.02)
    assert state.multipliers["ineq"] == pytest.approx(4, abs=0.1)


def test_a_bad_minibatch_changes_nothing_a_checkpoint_resumes_and_a_set_is_kept():
    fun = lambda p, target: (jnp.sum((p["w"] - target) ** 2), p["w"].sum() - 1)
    adam = optax.adam(optax.cosine_decay_schedule(0.05, 2000, alpha=1e-3))
    optimizer = optax.chain(adam, jaxgp.keep_within(jaxgp.NonNegative()))
    trainer, target = Lagrangian(fun, optimizer, adam), jnp.array([3.0, -1.0])
    step, params = jax.jit(trainer.step), {"w": jnp.ones(2)}
    first = state = trainer.init(params, target)
    for _ in range(2000):
        params, state = step(params, state, target)
    np.testing.assert_allclose(params["w"], [1, 0], atol=1e-3)
    same, after = step(params, state, target * jnp.nan)
    assert np.isnan(after.loss) and (state.skipped, after.skipped) == (0, 1)
    reported = {name: getattr(state, name) for name in ("loss", "violation", "skipped")}
    assert eqx.tree_equal((same, after._replace(**reported)), (params, state))
    restored = jaxgp.from_checkpoint(first, jaxgp.to_checkpoint(state))
    assert eqx.tree_equal(step(params, restored, target), step(params, state, target))


def run(fun, optimizer, start, steps=1500, **extra):
    trainer = Lagrangian(fun, optimizer, optax.sgd(0.05))
    step = lambda _, both: trainer.step(*both, **extra)
    return jax.lax.fori_loop(0, steps, step, (start, trainer.init(start)))


def test_a_row_at_minus_infinity_is_padding():
    x, state = run(lambda x: ((x - 5) ** 2, x - jnp.array([1, np.inf])), optax.sgd(0.05), 0.0)
    np.testing.assert_allclose([x, *state.multipliers["ineq"]], [1, 8, 0], atol=1e-6)
    assert state.skipped == 0


def test_a_skipped_step_reports_its_violation_and_is_counted():
    fun = lambda x: (x @ x, 1 - jnp.linalg.norm(x))
    x, state = run(fun, optax.sgd(0.05), jnp.zeros(2), steps=7)
    assert not x.any() and (state.violation, state.skipped) == (1, 7)


def test_a_row_in_half_precision_has_a_float32_multiplier():
    fun = lambda x: ((x - 5) ** 2, (x - 1).astype(jnp.bfloat16))
    trainer, start = Lagrangian(fun, optax.sgd(0.01), optax.sgd(0.01)), jnp.float32(0)
    x, state = jax.lax.fori_loop(
        0, 4000, lambda _, b: trainer.step(*b), (start, trainer.init(start))
    )
    assert state.multipliers["ineq"].dtype == np.float32 and x == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("fun", "start"),
    [(lambda z: (abs(z - 1 - 1j) ** 2, None), 0j), (lambda x: (x, jax.lax.complex(x, x)), 0.0)],
)
def test_complex_numbers_are_refused(fun, start):
    with pytest.raises(TypeError, match="is complex"):
        run(fun, optax.sgd(0.1), start)


def test_a_python_float_takes_the_dtype_of_the_data():
    fun = lambda x, samples: (jnp.mean((x - samples) ** 2), x - 1.0)
    trainer, data = Lagrangian(fun, optax.adam(0.05), optax.sgd(0.05)), np.full((999, 2), 3, "f")
    step = lambda both, samples: (trainer.step(*both, samples), None)
    (x, _), _ = jax.lax.scan(step, (0.0, trainer.init(0.0, data[0])), data)
    assert x.dtype == np.float32 and x == pytest.approx(1, abs=1e-3)


PLATEAU = optax.chain(optax.sgd(0.05), optax.contrib.reduce_on_plateau(0.5, min_scale=0.1))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.polyak_sgd(0.05),
        PLATEAU,
        jaxgp.keep_within(jaxgp.L2Ball(1.6), optax.lbfgs()),
    ],
)
def test_an_optimizer_that_needs_the_value_gets_it(optimizer):
    fun = lambda x: (jnp.sum((x - jnp.array([1.0, 2.0])) ** 2), x.sum() - 2)
    x, state = run(fun, optimizer, jnp.zeros(2))
    np.testing.assert_allclose([*x, state.multipliers["ineq"]], [0.5, 1.5, 1], atol=0.02)


def test_keywords_of_a_step_go_to_the_optimizers():
    _, state = run(lambda x: (x**2, x), PLATEAU, 1.0, steps=1, value=7.0)
    assert optax.tree.get(state.primal, "best_value") == 7


def test_a_step_calls_fun_once():
    calls = []
    trainer = Lagrangian(lambda x: calls.append(x) or (x**2, x), optax.sgd(0.1), optax.sgd(0.1))
    trainer.step(1.0, trainer.init(1.0))
    assert len(calls) == 2


@pytest.mark.parametrize(
    "fun", [lambda x: x.sum(), lambda x: (x, x), lambda x: (x.sum(), x <= 1), lambda x: (x[0],) * 4]
)
def test_the_wrong_outputs_show_the_form(fun):
    with pytest.raises(TypeError, match=r"\(loss, ineq\) or \(loss, ineq, eq\)"):
        Lagrangian(fun, optax.sgd(0.1), optax.sgd(0.1)).init(jnp.ones(2))
