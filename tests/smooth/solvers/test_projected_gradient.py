import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxgp
from jaxgp import ProjectedGradient, Status
from tests.smooth.quadratics import quadratic, rosenbrock

SEEDS = range(8)
START = np.full(6, 0.5)
ROUNDING = 1e-12


@functools.partial(jax.jit, static_argnames="steps")
def run(f, solver, steps=60):
    return jaxgp.minimize(f, START, jaxgp.Box(0, 1), solver=solver, history=True, max_steps=steps)


def iterates(f, solver):
    solution = run(f, solver)
    rows = jax.tree.map(lambda column: np.asarray(column)[: solution.steps + 1], solution.history)
    assert solution.steps > 3
    return rows.x, rows.value, rows.step_size[1:]


@pytest.mark.parametrize(
    ("start", "lb", "ub", "steps", "end"),
    [
        ((1, -0.5), (-1, -1), (2, 2), 1254, (0.98892, 0.97792)),
        ((-1, -0.5), (-2, -2), (2, 0), 9, (0.160256, 0)),
    ],
)
def test_normalized_rosenbrock_runs(start, lb, ub, steps, end):
    solver = ProjectedGradient(jaxgp.ArmijoArc(1, 1e-2, 0.5), normalize=True)
    box = jaxgp.Box(lb, ub)
    solution = jaxgp.minimize(rosenbrock, start, box, solver=solver, tol=1e-2, max_steps=10_000)
    assert solution.success and solution.steps == steps
    assert_allclose(solution.x, end, atol=5e-6)


@pytest.mark.parametrize("share", [0.5, 1.0, 1.9])
def test_constant_step_descends_and_contracts(share):
    for f in map(quadratic, SEEDS):
        sigma, L = f.spectrum()[[0, -1]]
        size = share / L
        x, value, _ = iterates(f, ProjectedGradient(jaxgp.Constant(size)))
        squares = (np.diff(x, axis=0) ** 2).sum(axis=1)
        slopes = np.array([f.gradient(a) @ (b - a) for a, b in zip(x, x[1:], strict=False)])
        assert np.all(slopes <= -squares / size + ROUNDING)
        assert np.all(-np.diff(value) >= (1 / size - L / 2) * squares - ROUNDING)
        distance = np.linalg.norm(x - f.box_minimum(), axis=1)
        rate = max(abs(1 - size * L), abs(1 - size * sigma))
        assert np.all(distance[1:] <= rate * distance[:-1] + ROUNDING)


def test_estimated_curvature_gives_the_best_constant_step():
    for f in map(quadratic, SEEDS):
        sigma, L = f.spectrum()[[0, -1]]
        found = jaxgp.estimate_curvature(f, START)
        assert_allclose([*found, found.best_step], [L, sigma, 2 / (L + sigma)], rtol=1e-8)


def test_backtracking_meets_its_test_and_the_one_over_k_bound():
    for f in map(quadratic, SEEDS):
        x, value, sizes = iterates(f, ProjectedGradient(jaxgp.Backtracking()))
        for a, b, size in zip(x, x[1:], sizes, strict=False):
            assert f(b) <= f(a) + (f.gradient(a) + (b - a) / (2 * size)) @ (b - a) + ROUNDING
        best, k = f.box_minimum(), np.arange(1, len(x))
        bound = ((START - best) ** 2).sum() / (2 * k * np.minimum.accumulate(sizes))
        assert np.all(value[1:] - f(best) <= bound)


def test_armijo_along_the_direction_takes_the_first_step_that_passes():
    for f in map(quadratic, SEEDS):
        x, _, sizes = iterates(f, ProjectedGradient(jaxgp.ArmijoDirection(1.0, 0.1, 0.5)))
        for a, b, size in zip(x[:15], x[1:], sizes, strict=False):
            d = np.clip(a - f.gradient(a), 0, 1) - a
            trials = 0.5 ** np.arange(30)
            passes = [f(a) - f(a + t * d) >= -0.1 * t * f.gradient(a) @ d for t in trials]
            assert size == trials[np.argmax(passes)]
            assert_allclose(b, a + size * d, atol=ROUNDING)


def test_nesterov_follows_its_formula_and_the_one_over_k_squared_bound():
    for f in map(quadratic, SEEDS):
        L, best = f.spectrum()[-1], f.box_minimum()
        x, value, _ = iterates(f, ProjectedGradient(1 / L, jaxgp.Nesterov(restart=False)))
        for k in range(1, len(x) - 1):
            y = x[k] + (k - 1) / (k + 2) * (x[k] - x[k - 1])
            assert_allclose(x[k + 1], np.clip(y - f.gradient(y) / L, 0, 1), atol=ROUNDING)
        bound = 2 * L * ((START - best) ** 2).sum() / np.arange(1, len(x) + 1) ** 2
        assert np.all(value - f(best) <= bound)


def test_heavy_ball_follows_its_formula():
    f = quadratic(0)
    x, _, _ = iterates(f, ProjectedGradient(0.1, jaxgp.HeavyBall(0.6)))
    for old, now, new in zip(x, x[1:], x[2:], strict=False):
        assert_allclose(new, np.clip(now - 0.1 * f.gradient(now) + 0.6 * (now - old), 0, 1))


def test_an_optax_schedule_gives_the_steps_and_may_start_at_zero():
    schedule = optax.linear_schedule(0.0, 0.1, 5)
    _, _, sizes = iterates(quadratic(0), ProjectedGradient(schedule))
    assert_allclose(sizes, schedule(np.arange(len(sizes))), rtol=1e-6)


def test_without_a_lipschitz_gradient_only_a_shrinking_step_converges():
    def end(step):
        fun, solver = lambda x: jnp.abs(x) ** 1.5, ProjectedGradient(step)
        return jaxgp.minimize(fun, 1.0, solver=solver, max_steps=2000, history=True)

    constant = end(jaxgp.Constant(0.5))
    assert constant.status == Status.MAX_STEPS
    assert_allclose(np.sort(constant.history.x[-2:]), [-9 / 64, 9 / 64])
    assert abs(end(jaxgp.Diminishing(0.5)).x) < 1e-6
    assert abs(end(jaxgp.ArmijoDirection()).x) < 1e-6


@jax.jit
def solve(f, solver):
    return jaxgp.minimize(f, START, jaxgp.Box(-1, 2), solver=solver, max_steps=100_000)


def test_spectral_steps_and_restarts_beat_backtracking_when_ill_conditioned():
    def median_steps(solver):
        solutions = [(f, solve(f, solver)) for f in (quadratic(s, condition=1e3) for s in SEEDS)]
        for f, solution in solutions:
            assert solution.success
            assert_allclose(solution.x, f.box_minimum(-1, 2), atol=1e-5)
        return np.median([solution.steps for _, solution in solutions])

    plain = median_steps(ProjectedGradient(jaxgp.Backtracking()))
    assert median_steps(ProjectedGradient(jaxgp.Spectral())) < plain / 4
    assert median_steps(ProjectedGradient(momentum=jaxgp.Nesterov())) < plain / 4


@pytest.mark.parametrize(
    "solver",
    [
        ProjectedGradient(jaxgp.Spectral(), jaxgp.Nesterov()),
        ProjectedGradient(jaxgp.ArmijoArc(), jaxgp.HeavyBall()),
    ],
)
def test_a_momentum_with_a_descent_rule_converges(solver):
    for f in map(quadratic, SEEDS):
        assert_allclose(solve(f, solver).x, f.box_minimum(-1, 2), atol=1e-6)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: jaxgp.Constant(-1.0), "size"),
        (lambda: jaxgp.Diminishing(0.0), "size"),
        (lambda: jaxgp.Backtracking(shrink=1.0), "shrink"),
        (lambda: jaxgp.ArmijoArc(decrease=2.0), "decrease"),
        (lambda: jaxgp.Spectral(window=0), "window"),
        (lambda: jaxgp.HeavyBall(1.0), "beta"),
        (lambda: ProjectedGradient("fast"), "step"),
        (lambda: ProjectedGradient(momentum=0.9), "momentum"),
        (lambda: jaxgp.TwoMetric("exact"), "curvature"),
    ],
)
def test_a_bad_setting_is_refused_by_name(build, name):
    with pytest.raises((TypeError, ValueError), match=name):
        build()
