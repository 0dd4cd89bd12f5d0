"""Every solver and entry point through every transformation, against a closed form."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgp
from tests import entry_points as entry
from tests.entry_points import closed_form, sample

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
SOLVERS = [
    (entry.qp, jaxgp.DualActiveSet()),
    slow(entry.qp, jaxgp.ActiveSet()),
    (entry.qp, jaxgp.ADMM()),
    (entry.qp, jaxgp.InteriorPoint()),
    (entry.qp, jaxgp.PrimalDual()),
    slow(entry.lp, jaxgp.AffineScaling()),
    (entry.over_simplex, jaxgp.ProjectedGradient()),
    (entry.over_simplex, jaxgp.TwoMetric()),
    (entry.over_rows, jaxgp.ScaledProjection()),
    slow(entry.over_rows, jaxgp.Rosen()),
    slow(entry.over_rows, jaxgp.Manifold()),
    slow(entry.over_curve, jaxgp.Barrier()),
    slow(entry.over_simplex, jaxgp.ProximalNewton()),
    (entry.fit, jaxgp.LevenbergMarquardt()),
    (entry.plan, jaxgp.MultipleShooting()),
]
ENTRY_POINTS = [
    entry.qp,
    entry.lp,
    entry.over_simplex,
    entry.over_curve,
    entry.projection,
    entry.plan,
]
name_of = lambda value: getattr(value, "__name__", type(value).__name__)


def score(point):
    return lambda a, s: jnp.sum(jnp.sin(point(a, s) * jnp.array([1, 2], a.dtype)))


def forward_over_reverse_in_nested_vmap(point):
    """The value, gradient, tangent and a Hessian product, with `a` and `s` each shared once."""

    def expand(a, s):
        return jax.jvp(jax.value_and_grad(score(point), (0, 1)), (a, s), (a / 2, s))

    return jax.jit(jax.vmap(jax.vmap(expand, (0, None)), (None, 0)))


def reverse_over_vmap_in_scan(point):
    def total(a, s):
        add = lambda sum_, s: (sum_ + jax.vmap(score(point), (0, None))(a, s).sum(), None)
        return jax.lax.scan(add, jnp.zeros((), a.dtype), s)[0]

    return jax.jit(jax.value_and_grad(total, (0, 1)))


def assert_matches_closed_form(transform, solve, dtype):
    arguments = sample(dtype, 3)
    found, wanted = (transform(f)(*arguments) for f in (lambda *v: solve(*v).x, closed_form))
    chex.assert_trees_all_equal_dtypes(found, wanted)
    tolerance = 1e-6 if dtype == np.float64 else 2e-3
    chex.assert_trees_all_close(found, wanted, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize(("solve", "solver"), SOLVERS, ids=name_of)
def test_every_solver(solve, solver):
    solve = functools.partial(solve, solver=solver)
    assert_matches_closed_form(forward_over_reverse_in_nested_vmap, solve, np.float64)


@pytest.mark.slow
@pytest.mark.parametrize("solve", ENTRY_POINTS, ids=name_of)
@pytest.mark.parametrize(
    ("transform", "dtype"),
    [(forward_over_reverse_in_nested_vmap, np.float32), (reverse_over_vmap_in_scan, np.float64)],
    ids=name_of,
)
def test_every_entry_point_with_defaults(solve, transform, dtype):
    assert_matches_closed_form(transform, solve, dtype)


@pytest.mark.parametrize("solve", ENTRY_POINTS[:3], ids=name_of)
def test_a_second_call_outside_jit_compiles_nothing(solve, caplog):
    (a, other_a), (s, other_s) = sample(np.float64, 2)
    compiles = lambda: [r.message for r in caplog.records if r.message.startswith("Compiling")]
    with jax.log_compiles():
        solve(a, s)
        assert compiles()
        caplog.clear()
        second = solve(other_a, other_s)
        assert not compiles()
    np.testing.assert_allclose(second.x, closed_form(other_a, other_s), atol=1e-6)


def smoothed(a, s):
    return entry.lp(a, s, derivative=jaxgp.Smoothed(0.1), solver=jaxgp.DualActiveSet())


def cube(a, s):
    return entry.Point(jaxgp.chebyshev_box(entry.triangle(s)).box.project(a))


@pytest.mark.parametrize("solve", [*ENTRY_POINTS, entry.fit, smoothed, cube], ids=name_of)
def test_lowers_for_accelerators_with_no_callback(solve):
    function = jax.jit(jax.vmap(jax.value_and_grad(score(lambda *v: solve(*v).x), (0, 1))))
    exported = jax.export.export(function, platforms=("cuda", "tpu"))(*sample(np.float32, 37))
    text = exported.mlir_module()
    assert "callback" not in " ".join(re.findall(r"custom_call @(\w+)", text))
    assert not entry.bit_tricks(text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
