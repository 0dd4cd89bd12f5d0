"""Patterns from traces, and entries from products, judged by the dense Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxgp
from jaxgp.linalg.sparse.coloring import Coloring
from jaxgp.tracing.sparsity import dependence

X = np.random.default_rng(0).uniform(1, 2, 24)
EDGES = np.array([[0, 5], [5, 7], [7, 0], [23, 5]])
grid = lambda x: x.reshape(6, 4)
substeps = lambda row: jax.lax.scan(lambda s, _: (s * jnp.roll(s, 1), None), row, length=3)[0]
stencil = lambda x: x + jnp.sin(jnp.roll(x, 1) - 2 * x + jnp.roll(x, -1)) / 9
repeated = lambda step, length: lambda x: lax.scan(lambda s, _: (step(s), s), x, length=length)[0]
KNOTS = np.linspace(-3, 3, 2**20 + 1)


@jax.custom_jvp
def looked_up(x):
    """`sinh` from a table, so that its own operations have no slope."""
    return jnp.asarray(np.sinh(KNOTS))[jnp.rint((x + 3) / 6 * 2**20).astype(int)]


@jax.custom_jvp
def reversed_slope(x):
    return x


@jax.custom_jvp
def own_rule(x):
    return 2 * jnp.roll(x, 1)


looked_up.defjvps(lambda dx, _, x: jnp.cosh(x) * dx)
reversed_slope.defjvps(lambda dx, _, x: x * dx[::-1])
own_rule.defjvps(lambda dx, *_: own_rule(dx))


def filled(x):
    return jnp.take(x, np.arange(1, len(x) + 1), fill_value=1e3)


def picture(x):
    orders = "NHWC", "HWIO", "NCHW"
    x, kernel = x.reshape(2, 4, 3, 1), np.ones((2, 2, 1, 2))
    return lax.conv_general_dilated(x, kernel, (2, 1), [(1, 0), (0, 2)], (1, 2), (2, 1), orders)


EXACT = {
    "table with a rule": looked_up,
    "rule that reads other entries": reversed_slope,
    "rule that calls its function": own_rule,
    "gradient of a rule": jax.grad(lambda x: jnp.sum(looked_up(x[1:]) * looked_up(x[:-1]))),
    "fill value": lambda x: x**2 - filled(x),
    "short scan": repeated(lambda x: x * jnp.convolve(x, np.ones(3), "same"), 2),
    "scan that shifts": repeated(lambda s: jnp.roll(s, 5), 3),
    "scan backward": lambda x: lax.scan(lambda s, v: (v, s * v), 1.0, x, reverse=True)[1],
    "loop with an index": lambda x: lax.fori_loop(0, 4, lambda i, y: y.at[i].add(x[i + 9]), x),
    "long map": lambda x: lax.map(jnp.prod, jnp.tile(x, 50).reshape(-1, 2))[-12:],
    "long scan": lambda x: jax.vmap(repeated(stencil, 200))(x.reshape(8, 3) / 1e3).ravel(),
    "known mask": lambda x: jnp.where(np.arange(24) % 2, x, x[::-1]),
    "convolution": lambda x: jnp.convolve(x, np.array([1.0, -2, 1])),
    "picture": lambda x: picture(x).ravel(),
    "stencil": lambda x: x[2:] * x[:-2] - jnp.pad(jnp.sin(x[1:-2]), (1, 0)),
    "layout": lambda x: jnp.stack(jnp.split(grid(x).T[::-1], 2), -1).ravel(),
    "gather": lambda x: x[EDGES].prod(1),
    "scatter": lambda x: jnp.zeros(24).at[EDGES[:, 1]].add(x[:4] ** 2) + x.at[3].set(0),
    "product": lambda x: jnp.einsum("bi,bij->bj", grid(x)[:, :2], grid(x).reshape(6, 2, 2)).ravel(),
    "scan": lambda x: jax.vmap(substeps)(grid(x)).ravel(),
    "long row": lambda x: jnp.append(x[1:] * x[0], x @ x),
    "gradient": jax.grad(lambda x: jnp.sum(jnp.diff(x) ** 4) + jnp.exp(x[EDGES].sum(1)).sum()),
}
TOO_LARGE = {
    "sort": lambda x: jnp.sort(x),
    "branch": lambda x: jax.lax.cond(x[0] > 0, lambda: x[:4] ** 2, lambda: x[4:8]),
    "traced index": lambda x: x[jnp.argmax(x)][None],
    "long running sum": lambda x: lax.scan(lambda s, v: (s + v, s), 0.0, jnp.tile(x, 50))[1][:30],
    "cumulative sum": lambda x: grid(x).cumsum(1).ravel(),
    "running sum": lambda x: jax.lax.scan(lambda s, v: (s + v, s), 0.0, x)[1],
}


@pytest.mark.parametrize("name", EXACT | TOO_LARGE)
def test_a_pattern_misses_no_entry_and_few_products_give_them_all(name):
    function = (EXACT | TOO_LARGE)[name]
    pattern = dependence(function, X)
    coloring = Coloring.of(pattern)

    @jax.jit
    def both(x):
        times = jax.linearize(function, x)[1]
        transposed = lambda weights: jax.vjp(function, x)[1](weights)[0]
        return coloring.entries(times, transposed, x).todense(), jax.jacfwd(function)(x)

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        found, wanted = both(X)
    np.testing.assert_allclose(found, wanted, rtol=1e-12)
    if name in EXACT:
        assert (pattern.toarray() == (wanted != 0)).all() and coloring.products <= 6


def test_a_short_scan_over_a_long_stencil_is_banded():
    assert dependence(repeated(stencil, 2), np.zeros(1000)).nnz == 5000
    assert dependence(repeated(stencil, 100), np.zeros(1000)).nnz == 201_000


def test_a_function_that_writes_to_a_reference_has_no_pattern():
    def through_memory(x):
        cell = jax.new_ref(jnp.zeros_like(x))
        cell[...] = x[::-1]
        return cell[...]

    assert dependence(through_memory, X) is None


UNARY = """abs acos acosh angle asin asinh atan atanh cbrt ceil conj cos cosh deg2rad exp exp2 expm1
    fabs floor i0 imag log log10 log1p log2 nan_to_num negative positive rad2deg real reciprocal
    rint round sign sin sinc sinh sqrt square tan tanh trunc"""
BINARY = """add atan2 copysign divide float_power floor_divide fmax fmin fmod heaviside hypot
    logaddexp logaddexp2 maximum minimum multiply power remainder subtract"""
SPECIAL = "digamma entr erf erfc erfinv expit gammaln i0e i1 i1e log_ndtr logit ndtr ndtri"
ELEMENTWISE = {
    **{name: getattr(jnp, name) for name in UNARY.split()},
    **{name: lambda x, name=name: getattr(jnp, name)(x, x * x + 1) for name in BINARY.split()},
    **{name: getattr(jax.scipy.special, name) for name in SPECIAL.split()},
    **{name: getattr(jax.nn, name) for name in ("relu", "softplus", "gelu", "elu", "silu")},
    "clip": lambda x: jnp.clip(x, 0.3, 0.6),
    "frexp": lambda x: jnp.frexp(x)[0],
    "interp": lambda x: jnp.interp(x, np.arange(3.0), np.arange(3.0) ** 2),
    "ldexp": lambda x: jnp.ldexp(x, 3),
    "modf": lambda x: jnp.modf(x)[0],
    "polyval": lambda x: jnp.polyval(np.arange(1.0, 5), x),
    "long polyval": lambda x: jnp.polyval(np.ones(400), x),
    "complex": lambda x: jnp.abs(jnp.exp(lax.complex(x, x))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ELEMENTWISE)
def test_an_elementwise_function_and_its_gradient_are_diagonal(name):
    function, x = ELEMENTWISE[name], np.array([0.2, 0.5, 0.7]) + (name == "acosh")
    both = lambda x: jnp.append(function(x), jax.grad(lambda x: function(x).sum())(x))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        pattern, wanted = dependence(both, x).toarray(), jax.jit(jax.jacfwd(both))(x)
    assert ((wanted != 0) <= pattern).all() and (pattern <= np.tile(np.eye(3), (2, 1))).all()


def random_step(rng):
    """A function from 24 entries to 24."""
    at, mask = rng.integers(-2, 28, 24), rng.random(24) < 0.5
    return rng.choice([
        lambda x: looked_up(jnp.sin(x)),
        reversed_slope,
        own_rule,
        stencil,
        lambda x: jnp.take(x, at, fill_value=float(at[0])),
        lambda x: x * x.at[at].get(mode="clip"),
        lambda x: x.at[at[:5]].add(x[5:10] ** 2),
        lambda x: x.at[np.unique(at[:5] % 24)].set(x[0]),
        lambda x: jnp.where(mask, x, jnp.log2(1 + x[::-1] ** 2)),
        lambda x: jnp.where(x > 1.5, x, lax.stop_gradient(x) * jnp.roll(x, 3)),
        lambda x: jnp.repeat(grid(x).max(1), 4),
        lambda x: jnp.sort(grid(x)).ravel(),
        lambda x: jnp.convolve(x, np.ones(2), "same"),
        lambda x: lax.cond(x[0] > 1, stencil, own_rule, x),
        lambda x: lax.scan(lambda s, v: (v * s[::-1], s), x[:4], grid(x))[1].ravel(),
        repeated(lambda s: jnp.roll(s, int(at[0])), int(rng.choice([1, 2, 500]))),
    ])  # fmt: skip


@settings(max_examples=10)
@given(seed=st.integers(0, 2**31))
def test_the_pattern_of_any_composition_covers_its_jacobian(seed):
    rng = np.random.default_rng(seed)
    first, second, third = (random_step(rng) for _ in range(3))
    function = lambda x: third(second(first(x)))
    wanted = jax.jit(jax.jacfwd(function))(rng.uniform(1, 2, 24))
    assert ((wanted != 0) <= dependence(function, X).toarray()).all()


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_constraint_from_a_table_is_met_by_its_rule(start):
    constraint = jaxgp.Nonlinear(ineq=lambda x: 1 - looked_up(x))
    solution = jaxgp.minimize(lambda x: x @ x, np.full(120, start), constraint, tol=1e-5)
    assert solution.success
    np.testing.assert_allclose(solution.x, np.arcsinh(1), atol=1e-4)


@pytest.mark.slow
def test_a_constraint_with_a_fill_value_is_solved():
    constraint = jaxgp.Nonlinear(ineq=lambda x: x**2 - filled(x))
    solution = jaxgp.minimize(lambda x: jnp.sum((x - 0.5) ** 2), np.full(300, 0.3), constraint)
    assert solution.success
    np.testing.assert_allclose(solution.x, 0.5, atol=1e-6)
