"""XLA aborts or fails if it is wrongly asked for a whole loop, so programs here ask at random."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxgp
from jaxgp.xla import whole as rules
from jaxgp.xla.internals import equations_in
from jaxgp.xla.whole import can_be_whole, whole

UNARY = [
    *(jnp.abs, jnp.arctan, jnp.arcsinh, jnp.cbrt, jnp.ceil, jnp.cos, jnp.cosh, jnp.exp, jnp.exp2),
    *(jnp.expm1, jnp.floor, jnp.round, jnp.sign, jnp.sin, jnp.sinh, jnp.square, jnp.tan, jnp.tanh),
    *(special.erf, special.erfc, jax.nn.sigmoid, jnp.negative, jnp.arccos, jnp.arcsin, jnp.arctanh),
    *(special.erfinv, jnp.log1p, jnp.copy, lax.stop_gradient, lax.optimization_barrier),
    lambda M: jax.jvp(jnp.tanh, (M,), (M,))[1],
]
POSITIVE = [jnp.log, jnp.log2, jnp.sqrt, lax.rsqrt, special.gammaln, special.digamma, jnp.arccosh]
bits = lambda M: lax.bitcast_convert_type(jnp.abs(M), f"uint{8 * M.dtype.itemsize}")
index = lambda M: jnp.argmax(M[0]) % len(M)
# Each takes a matrix with entries below one in size, and gives a matrix of the same shape.
STEPS = {
    "unary": lambda M: sum(f(M / 2) for f in UNARY) + sum(f(M + 3) for f in POSITIVE),
    "binary": lambda M: (
        jnp.arctan2(M, 2) + (M + 2) ** M + M**3 + (M + 5) % 3 + lax.clamp(0 * M, M, M)
    ),
    "flags": lambda M: (
        M * (((M < 0) | (M >= 0.5)) & ~(M == 1) ^ (M[0] >= M) | jnp.isfinite(M).all())
    ),
    "bits": lambda M: M + ((bits(M) >> 30 << 1) != 0) + (M > 0).any(axis=0) * M,
    "least": lambda M: jnp.minimum(M, jnp.eye(*M.shape)) * (M <= 0.5),
    "products": lambda M: M @ (M.T @ M) / M.size,
    "stacked products": lambda M: M + jnp.einsum("ij,ij->i", M, M)[:, None] / M.shape[1],
    "vector products": lambda M: jnp.outer(M @ M[0], M[:, 0] @ M) / M.size,
    "sums": lambda M: M.sum(0) / len(M) + M.mean(1, keepdims=True) + M.mean(),
    "extremes": lambda M: M.max(0) - M.min(1, keepdims=True) + M.max() + M[0, jnp.argmin(M[0])],
    "running": lambda M: (
        M + sum(f(M[0]) for f in (jnp.cumsum, jnp.cumprod, lax.cummax, lax.cummin))
    ),
    "moves": lambda M: jnp.roll(M[::-1], 1, 1) + jnp.pad(M[1:], ((1, 0), (0, 0))) + M[0].prod(),
    "joins": lambda M: jnp.vstack(jnp.split(M, [1])[::-1]) + jnp.tile(M[:1], (len(M), 1)),
    "gather": lambda M: M[jnp.argmax(M, axis=1) % len(M)] + jnp.stack(jnp.unstack(M[:2]))[0],
    "scatter": lambda M: M.at[index(M)].add(M[0]).at[:, 0].set(0.5).at[0, 1:].subtract(0.25),
    "dropped": lambda M: M.at[jnp.array([0, 0, 999]), index(M)].add(1.0, mode="drop"),
    "branch": lambda M: lax.cond(M[0, 0] > 0, lambda: jnp.ones_like(M), lambda: M[::-1]),
    "gradient": jax.grad(lambda M: jax.checkpoint(jax.nn.softplus)(M[1:] * M[index(M)]).sum()),
    "scan": lambda M: lax.scan(lambda total, row: (total / 2 + row,) * 2, M[0], M)[1],
}
SHAPES = [(2, 2), (3, 7), (9, 8), (33, 40), (63, 65), (64, 64), (130, 40)]


def looping(names):
    def run(M, unread, empty):
        def turn(_, M):
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                for name in names:
                    M = (jnp.sin(STEPS[name](M)) / 2).astype(M.dtype)
            return M + empty.sum()

        return lax.fori_loop(0, 2, turn, M)

    return run


@pytest.mark.parametrize("seed", range(2 * len(STEPS)))
def test_a_random_program_compiles_whole_and_computes_the_same(seed):
    rng = np.random.default_rng(seed)
    names = [[*STEPS][seed % len(STEPS)], *rng.choice([*STEPS][1:], 1)]
    dtype = (np.float64, np.float32)[seed // len(STEPS)]
    M = rng.uniform(-1, 1, SHAPES[rng.integers(len(SHAPES))]).astype(dtype)
    function, args = looping(names), (M, M[0], M[:0])
    # Constants can move into the call, and leave it with arguments that it does not read.
    for call in jax.jit(whole(function)), jax.jit(lambda *_: whole(function)(*args)):
        compiled = call.lower(*args).compile()
        assert 'inlineable="false"' in compiled.as_text()
        differences = np.abs(compiled(*args) - jax.jit(function)(*args))
        assert differences.max() < 2000 * np.finfo(dtype).eps


def test_the_random_programs_hold_each_listed_operation():
    program = jax.make_jaxpr(looping(STEPS))(jnp.ones((4, 4)), 0, jnp.ones(0))
    used = {eqn.primitive.name for eqn in equations_in(program)}
    # JAX makes these only inside its own functions, or not at all in some releases.
    exempt = {"le_to", "log2", "lt_to", "one_minus_square", "platform_index", "reduce"}
    assert (rules.PLAIN | rules.REDUCTIONS) - used <= exempt


@pytest.mark.parametrize(
    "step",
    [
        jnp.sort,
        lambda x: jnp.fft.fft(x).real,
        lambda x: jnp.linalg.solve(jnp.diag(x), x),
        lambda x: x + jnp.outer(jnp.arange(5000.0), x)[:, 0].sum(),
        lambda x: x + jnp.repeat(x, 1500) @ jnp.linspace(0, 1, 4500),
        lambda x: x.astype(jnp.bfloat16).astype(x.dtype),
        lambda x: jnp.convolve(x, x, "same"),
    ],
)
def test_a_program_that_cannot_be_whole_runs_as_it_is(step):
    function, x = lambda x: lax.fori_loop(0, 2, lambda _, x: step(x), x), jnp.array([3.0, 1, 2])
    assert not can_be_whole(function, x)
    np.testing.assert_allclose(jax.jit(whole(function))(x), function(x))


def test_a_batch_whose_function_sorts_is_solved():
    def solve(y):
        loss = lambda x: jnp.sum((jnp.sort(x) - y) ** 2)
        return jaxgp.minimize(loss, jnp.array([0.1, 0.2, 0.3]), jaxgp.Box(0.0, 1.0)).x

    y = np.sort(np.random.default_rng(0).uniform(-0.2, 1.2, (20, 3)))
    np.testing.assert_allclose(np.sort(jax.jit(jax.vmap(solve))(y)), y.clip(0, 1), atol=1e-7)
