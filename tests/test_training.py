import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxgp


def test_momentum_reaches_the_projection_of_the_target():
    target = {"w": jnp.array([1.0, 0.5, -1.0]), "b": jnp.array(3.0), "free": jnp.array(-2.0)}
    sets = jaxgp.Product({"w": jaxgp.Simplex(), "b": jaxgp.Box(0, 0.1), "free": None})
    optimizer = jaxgp.keep_within(sets, optax.sgd(0.3, momentum=0.5))

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.tree.map(jnp.subtract, params, target), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), sets.contains(params)

    start = jax.tree.map(jnp.zeros_like, target)
    (params, _), feasible = jax.lax.scan(step, (start, optimizer.init(start)), length=100)
    assert feasible.all()
    np.testing.assert_allclose(params["w"], [0.75, 0.25, 0], atol=1e-8)
    np.testing.assert_allclose([params["b"], params["free"]], [0.1, -2], atol=1e-8)


WEIGHTS, FAR, NEAR = np.array([0.7, 0.2, 0.1]), np.array([10, 1.5, 0]), np.array([0.3, 0.1, 0.2])
HESSIAN = np.array([[2, 1.5, 0], [1.5, 2, 0.3], [0, 0.3, 1]])
ROW, PULL = np.array([3, 0.2, 1]), np.array([9.0, 2, 2])
unit = lambda vector: vector / np.linalg.norm(vector)
toward = lambda target: lambda x: jnp.sum((x - target) ** 2) / 2
coupled = lambda x: x @ HESSIAN @ x / 2 - PULL @ x
on_row = np.linalg.solve(np.block([[HESSIAN, ROW[:, None]], [ROW, 0]]), np.append(PULL, 1))[:3]
# A loss, a set and the minimum.
PROBLEMS = {
    "simplex": (lambda x: -WEIGHTS @ jnp.log(x), jaxgp.Simplex(), WEIGHTS),
    "face": (toward(np.array([1, 0.5, -30])), jaxgp.Simplex(), [0.75, 0.25, 0]),
    "ball": (toward(FAR), jaxgp.L2Ball(), unit(FAR)),
    "inside": (toward(NEAR), jaxgp.L2Ball(), NEAR),
    "sphere": (lambda x: 3 * toward(NEAR)(x), jaxgp.Sphere(), unit(NEAR)),
    "halfspace": (coupled, jaxgp.Halfspace(ROW, 1.0), on_row),
    "box": (coupled, jaxgp.Box(0, 1), [1, 0.1, 1]),
}
STEPS = 4000
RATE = optax.cosine_decay_schedule(0.02, STEPS, alpha=1e-3)
OPTIMIZERS = {"sgd": optax.sgd(RATE), "adam": optax.adam(RATE), "rmsprop": optax.rmsprop(RATE)}


def train(optimizer, gradient, start, steps=STEPS):
    def step(both, key):
        updates, state = optimizer.update(gradient(both[0], key), both[1], both[0])
        return (x := optax.apply_updates(both[0], updates), state), x

    keys = jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, (start, optimizer.init(start)), keys)[1]


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_an_optimizer_settles_at_the_minimum_with_noise_or_without(problem, optimizer):
    loss, constraint, answer = PROBLEMS[problem]
    keep = jaxgp.keep_within(constraint, OPTIMIZERS[optimizer])
    noisy = lambda size: lambda x, key: jax.grad(loss)(x) + size * jax.random.normal(key, (3,))
    paths = jax.vmap(lambda size: train(keep, noisy(size), jnp.ones(3) / 3))(jnp.array([0, 0.5]))
    assert jax.vmap(constraint.contains)(paths.reshape(-1, 3)).all()
    np.testing.assert_allclose(paths[0, -1], answer, atol=1e-4)
    np.testing.assert_allclose(paths[1, STEPS // 4 :].mean(0), answer, atol=0.03)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_lbfgs_settles_there_in_its_usual_loop(problem):
    loss, constraint, answer = PROBLEMS[problem]
    keep, scaled = jaxgp.keep_within(constraint, optax.lbfgs()), lambda x, factor: factor * loss(x)

    def step(_, both):
        x, state = both
        value, grad = optax.value_and_grad_from_state(scaled)(x, state=state, factor=2.0)
        updates, state = keep.update(
            grad, state, x, value=value, grad=grad, value_fn=scaled, factor=2.0
        )
        return optax.apply_updates(x, updates), state

    start = jnp.ones(3) / 3
    x, _ = jax.lax.fori_loop(0, 40, step, (start, keep.init(start)))
    np.testing.assert_allclose(x, answer, atol=1e-6)


# optax itself breaks the strict rule.
@jax.numpy_dtype_promotion("standard")
def test_inside_the_set_the_optimizer_runs_as_it_would():
    adam, gradient = optax.adam(0.01), lambda x, key: x - NEAR
    paths = [
        train(one, gradient, jnp.zeros(3), 100)
        for one in (adam, jaxgp.keep_within(jaxgp.L2Ball(), adam))
    ]
    np.testing.assert_allclose(*paths, atol=1e-12)


def test_a_start_outside_and_parts_of_other_sizes_hold_nothing_back_in_float32():
    sets = jaxgp.Product([jaxgp.Simplex(), jaxgp.L2Ball(), None])
    weights, far = WEIGHTS.astype(np.float32), FAR.astype(np.float32)
    loss = lambda p: 1e-3 * toward(weights)(p[0]) + 1e4 * toward(far)(p[1]) + toward(far / 9)(p[2])
    keep, start = jaxgp.keep_within(sets, optax.adam(0.01)), [jnp.full(3, 2.0, np.float32)] * 2
    paths = train(keep, lambda p, _: jax.grad(loss)(p), [*start, 0 * start[0]], 600)
    np.testing.assert_allclose([p[-1] for p in paths], [WEIGHTS, unit(FAR), FAR / 9], atol=1e-3)


def test_weight_decay_before_the_step_counts_as_part_of_the_loss():
    decayed = optax.chain(optax.add_decayed_weights(1.0), optax.adam(RATE))
    path = train(jaxgp.keep_within(jaxgp.Simplex(), decayed), lambda *_: -WEIGHTS, jnp.ones(3) / 3)
    np.testing.assert_allclose(path[-1], WEIGHTS, atol=1e-4)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.float64])
@pytest.mark.parametrize("optimizer", [None, optax.identity()])
def test_bounds_hold_exactly_after_apply_updates(dtype, optimizer):
    rng = np.random.default_rng(0)
    lb, ub = jnp.asarray(1e-9, dtype), jnp.asarray(0.7, dtype)
    params, updates = jnp.asarray([rng.uniform(0.01, 0.69, 5000), rng.normal(size=5000)], dtype)
    keep = jaxgp.keep_within(jaxgp.Box(lb, ub), optimizer)
    apply = jax.jit(lambda p, u: optax.apply_updates(p, keep.update(u, keep.init(p), p)[0]))
    new = apply(params, updates)
    assert new.dtype == dtype
    assert ((lb <= new) & (new <= ub)).all()
    assert abs(new - jnp.clip(params + updates, lb, ub)).max() <= 2 * jnp.finfo(dtype).eps


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="Product"):
        jaxgp.keep_within({"w": jaxgp.Simplex()})
    with pytest.raises(ValueError, match="params"):
        jaxgp.keep_within(jaxgp.NonNegative()).update(jnp.ones(2), None)
    with pytest.raises(TypeError, match="optax.adam"):
        jaxgp.keep_within(jaxgp.Simplex(), optax.adam)


class Rounded(jaxgp.Box):
    def project(self, y):
        return jaxgp.L2Ball().project(y)


@pytest.mark.parametrize(
    "constraint",
    [
        jaxgp.Simplex(),
        Rounded(),
        jaxgp.Polyhedron([1.0, 1.0], 1.0),
        jaxgp.Product({"a": jaxgp.Box(0), "b": jaxgp.Intersection([jaxgp.Box(0), jaxgp.L2Ball()])}),
    ],
)
def test_only_bounds_may_end_a_chain(constraint):
    with pytest.raises(ValueError, match=r"keep_within\(constraint, optimizer\)"):
        jaxgp.keep_within(constraint)


def test_bounds_in_any_form_end_a_chain():
    both = jaxgp.Intersection([jaxgp.Box(ub=1.0), jaxgp.Polyhedron(lb=0.0)])
    params = {"a": jnp.zeros(2), "b": jnp.zeros(())}
    updates = {"a": jnp.array([2.0, -1.0]), "b": jnp.array(5.0)}
    found, _ = jaxgp.keep_within(jaxgp.Product({"a": both, "b": None})).update(updates, (), params)
    np.testing.assert_allclose([*found["a"], found["b"]], [1, 0, 5])


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        (jaxgp.Simplex, r"instance: Simplex\(\)"),
        ({"w": jaxgp.Simplex()}, "jaxgp.Product.*same entries"),
        ([(0, 1), (0, None)], "jaxgp.Box"),
        (scipy.optimize.Bounds(0, 1), "jaxgp.Box"),
        (scipy.optimize.LinearConstraint([[1, 1]], ub=1), "jaxgp.Polyhedron"),
        ([{"type": "ineq", "fun": sum}], r"ineq\(x\) <= 0"),
        (scipy.optimize.NonlinearConstraint(sum, 0, 1), "jaxgp.Nonlinear"),
    ],
)
def test_what_is_no_set_is_pointed_to_one(given, remedy):
    with pytest.raises(TypeError, match=remedy):
        jaxgp.keep_within(given)


def test_no_nan_arises_on_the_way():
    params = jnp.full(3, 0.5)
    for optimizer in None, optax.identity():
        keep = jaxgp.keep_within(jaxgp.Box(0, 1), optimizer)
        with jax.debug_nans():
            updates, _ = keep.update(jnp.array([0.0, 2.0, -0.25]), keep.init(params), params)
        np.testing.assert_array_equal(updates, [0, 0.5, -0.25])
