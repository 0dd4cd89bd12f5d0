"""`within=`: cones and other convex sets in a QP."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgp
from benchmarks.reliability import cone_answers
from jaxgp import Status
from jaxgp.core.settings import own_settings
from jaxgp.qp.checks.residual import kkt_residual
from jaxgp.qp.inputs import read_problem
from jaxgp.qp.rotation import rotated_rows
from jaxgp.qp.within import read_entries, with_sets
from tests.entry_points import bit_tricks

CONE = jaxgp.SecondOrderCone()
EYE = np.eye(3)
MIXED = cone_answers.Family(9, 4, 1, (("soc", 2, 4), ("psd", 1, 9), ("exp", 2, 3), ("pow", 2, 3)))


def chain(size, seed=0):
    """A sparse problem with many small cones, a large one, and equalities."""
    rng, eye = np.random.default_rng(seed), scipy.sparse.eye(size, format="csr")
    small = eye + 0.3 * scipy.sparse.eye(size, k=4)
    large = scipy.sparse.vstack([0 * eye[:1], eye])
    sides = (
        rng.uniform([0.5, -0.3, -0.3], [1, 0.3, 0.3], (size // 3, 3)),
        np.r_[0.6 * size**0.5, np.zeros(size)],
    )
    return eye, rng.normal(size=size), eye[:2] - eye[5:7], (small, large), sides


@pytest.mark.slow
def test_a_sparse_problem_meets_its_conditions_and_has_the_derivative_of_differences():
    P, q, A, matrices, sides = chain(300)

    def solve(q):
        within = [(CONE, F, g) for F, g in zip(matrices, sides, strict=True)]
        solution = jaxgp.solve_qp(P, q, A=A, b=0.0, lb=-1.0, within=within)
        return solution.x, solution

    run, move = jax.jit(lambda q, dq: jax.jvp(solve, (q,), (dq,), has_aux=True)), np.cos(9 * q)
    x, dx, solution = jax.device_get(run(q, move))
    assert solution.success and solution.solver == "InteriorPoint"
    force = x + q + A.T @ solution.multipliers.eq + solution.multipliers.bounds
    for F, g, y in zip(matrices, sides, solution.set_multipliers, strict=True):
        force += F.T @ y.ravel()
        s = (F @ x).reshape(g.shape) + g
        for v in (s, -y):
            assert np.all(np.linalg.norm(v[..., 1:], axis=-1) <= v[..., 0] + 1e-8)
        assert abs(np.sum(s * y)) < 1e-7 and np.abs(y).max() > 0.1
    assert_allclose(force, 0, atol=1e-8)
    ahead, behind = (run(q + step * move, move)[0] for step in (1e-5, -1e-5))
    assert_allclose(dx, (ahead - behind) / 2e-5, atol=1e-5)


@functools.cache
def nearest_in_cone():
    """The projections of `a` onto the cone moved by `-g`, with their derivatives in both."""

    def solve(a, g):
        solution = jaxgp.solve_qp(EYE, -a, within=[(CONE, EYE, g)])
        return solution.x, solution

    return jax.jit(jax.vmap(jax.jacrev(solve, (0, 1), has_aux=True), (0, None)))


def test_the_surface_the_tip_and_the_inside_are_exact_beside_a_problem_that_fails():
    a, g = jnp.array([[0, 3, 4], [-9, 3, 4], [9, 3, 4], [np.nan, 0, 0]]), jnp.array([0.5, -0.2, 0])
    (by_a, by_g), solutions = nearest_in_cone()(a, g)
    assert list(solutions.status) == [Status.SUCCESS] * 3 + [Status.NONFINITE]
    assert not by_a[3].any() and not by_g[3].any()
    for k in range(3):
        assert_allclose(solutions.x[k] + g, CONE.project(a[k] + g), atol=1e-9)
        assert_allclose(solutions.set_multipliers[0][k], a[k] - solutions.x[k], atol=1e-9)
        assert_allclose(by_a[k], jax.jacfwd(CONE.project)(a[k] + g), atol=1e-8)
        assert_allclose(by_g[k], by_a[k] - EYE, atol=1e-8)


@given(st.lists(st.integers(-9, 9), min_size=12, max_size=12))
def test_any_point_gets_its_projection(entries):
    # Integers often lie exactly on a surface, where the slack or the multiplier vanishes.
    a = jnp.array(entries, float).reshape(4, 3)
    solutions = nearest_in_cone()(a, jnp.zeros(3))[1]
    assert solutions.success.all()
    assert_allclose(solutions.x, jax.vmap(CONE.project)(a), atol=1e-2)


@pytest.mark.slow
def test_all_cones_together_reach_known_answers_and_prove_failures():
    solve, verdicts = jax.jit(functools.partial(cone_answers.solve, MIXED)), []
    for seed in range(60):
        case = cone_answers.make(seed, MIXED, decades=1)
        solution = jax.device_get(solve(case.data))
        status = Status(int(solution.status)).name
        verdicts.append((status, cone_answers.judge(MIXED, case, status, solution.x)))
        if status == "INFEASIBLE":
            require_contradiction(case.data, solution)
    assert {status for status, _ in verdicts} >= {"SUCCESS", "INFEASIBLE", "UNBOUNDED"}
    counts = collections.Counter(verdict for _, verdict in verdicts)
    assert counts["false"] == 0 and counts["unsolved"] <= 2


def require_contradiction(data, solution):
    ((_, _, G, h, A, b, lb, ub), stacks), (ineq, eq, bounds, _) = data, solution.certificate
    total = ineq @ G + eq @ A + bounds
    side = ineq @ h + eq @ b + bounds @ np.select([bounds > 0, bounds < 0], [ub, lb])
    for (_, F, g), y in zip(stacks, solution.set_certificate, strict=True):
        total, side = total + np.tensordot(y, F, 2), side - np.sum(y * g)
    y = solution.set_certificate[0]
    assert np.all(np.linalg.norm(y[:, 1:], axis=1) <= -y[:, 0] + 1e-12 * np.abs(y).max())
    assert ineq.min() >= 0 and np.abs(total).max() < -1e-3 * side


def test_a_warm_start_in_single_precision_with_an_elastic_row():
    @jax.jit
    def solve(a, earlier):
        within = [(CONE, jaxgp.Sparse(jnp.ones(3, a.dtype), [0, 1, 2], [0, 1, 2], (3, 3)), 0.0)]
        row = {"G": [1, 0, 0], "h": -1.0, "elastic": 1.0}
        return jaxgp.solve_qp(jnp.diag(a**0), -a, **row, within=within, warm_start=earlier)

    a, zeros = jnp.array([0, 3, 4], jnp.float32), functools.partial(jnp.zeros, dtype=jnp.float32)
    shapes = jax.eval_shape(solve, a, None)
    first = solve(a, jax.tree.map(lambda like: zeros(like.shape).astype(like.dtype), shapes))
    again = solve(a, first)
    assert first.success and again.success and again.steps == 1
    assert again.x.dtype == again.set_multipliers[0].dtype == jnp.float32
    assert_allclose(again.x, [2, 1.2, 1.6], atol=1e-4)


class Disc(jaxgp.Set):
    radius: float

    def project(self, y):
        return y * self.radius / jnp.sqrt(jnp.maximum(y @ y, self.radius**2))


def test_a_set_of_the_users_own_behind_an_operator():
    def solve(radius, c, h):
        first_two = jaxgp.Operator(lambda x: x[:2], (2, 3))
        within = [(Disc(radius), first_two, [1.0, 0.0]), (jaxgp.NonNegative(), [0, 0, 1], 0.0)]
        solution = jaxgp.solve_lp(c, [1, 0, 0], h, within=within)
        return jnp.append(solution.x, solution.value), solution

    run, c = jax.jit(jax.jacfwd(solve, has_aux=True)), np.array([3.0, 4.0, 1.0])
    slope, solution = run(2.0, c, 0.0)
    assert solution.success and solution.solver == "PrimalDual"
    assert_allclose(solution.x, [-2.2, -1.6, 0], atol=1e-7)
    assert_allclose(np.concatenate(solution.set_multipliers), -c, atol=1e-7)
    assert_allclose(slope, [-0.6, -0.8, 0, -5], atol=1e-6)
    assert run(2.0, c, -3.1)[1].status == Status.INFEASIBLE
    assert run(2.0, -c, 0.0)[1].status == Status.UNBOUNDED
    slope, solution = run(np.nan, c, 0.0)
    assert solution.status == Status.NONFINITE and not slope.any()


def test_the_residual_sees_each_fault_at_a_tip():
    qp = read_problem(np.dtype(float), EYE, np.array([2.0, 1.0, 0.0]), *[None] * 6)
    qp = with_sets(qp, read_entries([(CONE, EYE, 0.0)]))

    def residual(qp, x):
        """With the multiplier that balances the gradient."""
        x = jnp.array(x)
        z = rotated_rows(qp.within.blocks[0], x + qp.q) / 2
        return own_settings(kkt_residual)(qp, qp.origin()._replace(x=x, ineq=z))

    assert residual(qp, [0.0, 0.0, 0.0]) == 0
    assert residual(qp, [0.0, 0.0, 1e-6]) > 1e-7  # Outside the cone.
    assert residual(qp, [1e-6, 0.0, 0.0]) > 1e-7  # Not complementary.
    assert (
        residual(qp.replace(q=qp.q.at[1].set(2.001)), [0.0, 0.0, 0.0]) > 1e-7
    )  # Outside the dual.


@pytest.mark.slow
def test_derivatives_in_the_matrices_the_sides_and_alpha_match_differences():
    rng = np.random.default_rng(0)
    cones = lambda alpha: (jaxgp.PSDCone(), jaxgp.PowerCone(alpha))
    sides = [np.eye(2).ravel(), np.array([[1.0, 1.0, 0.0]] * 2)]
    mirrored = lambda rows: rows[jnp.array([0, 1, 1, 3])]
    data = [rng.normal(size=(*g.shape, 6)) for g in sides], sides, np.array([0.3, 0.6])
    move, q = jax.tree.map(lambda v: rng.normal(size=v.shape), data), 9 * rng.normal(size=6)

    def loss(step):
        matrices, sides, alpha = jax.tree.map(lambda v, dv: v + step * dv, data, move)
        matrices[0], sides[0] = mirrored(matrices[0]), mirrored(sides[0])
        within = list(zip(cones(alpha), matrices, sides, strict=True))
        solution = jaxgp.solve_qp(np.eye(6), q, within=within)
        parts = solution.x, solution.value, *solution.set_multipliers
        return sum(jnp.sin(part).sum() for part in parts), solution

    run = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, solution), slope = run(0.0)
    assert solution.success and all(np.abs(y).max() > 0.1 for y in solution.set_multipliers)
    assert_allclose(slope, (run(1e-5)[0][0] - run(-1e-5)[0][0]) / 2e-5, rtol=1e-3)


@pytest.mark.slow
def test_every_cone_lowers_for_accelerators():
    solve = jax.jit(lambda data: cone_answers.solve(MIXED, data).x)
    exported = jax.export.export(solve, platforms=["cuda", "tpu"])(cone_answers.make(0, MIXED).data)
    assert "callback" not in exported.mlir_module() and not bit_tricks(exported.mlir_module())


@pytest.mark.parametrize(
    ("within", "options", "message"),
    [
        ((CONE, EYE, 0.0), {}, "list of triples"),
        ([(CONE, EYE)], {}, "not a triple"),
        ([(EYE, 0.0, CONE)], {}, "instance of jaxgp.Set"),
        ([(CONE, EYE[:, :2], 0.0)], {}, "3 columns"),
        ([(CONE, EYE, np.zeros(2))], {}, r"must have shape \(3,\)"),
        ([(jaxgp.PSDCone(), EYE, 0.0)], {}, "k² rows"),
        ([(jaxgp.ExponentialCone(), EYE[:2], 0.0)], {}, "3 entries"),
        ([(jaxgp.PowerCone([0.2, 0.3]), EYE, 0.0)], {}, "2 values of alpha"),
        ([(jaxgp.Sphere(), EYE, 0.0)], {}, "convex"),
        ([(CONE, EYE, 0.0)], {"solver": jaxgp.ADMM()}, "only linear"),
        ([(CONE, EYE, 0.0)], {"derivative": jaxgp.Smoothed(0.1)}, "only linear"),
        ([(jaxgp.L2Ball(), EYE, 0.0)], {"solver": jaxgp.InteriorPoint()}, "use PrimalDual"),
    ],
)
def test_wrong_input_is_named(within, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(lambda: jaxgp.solve_qp(EYE, np.ones(3), within=within, **options))
