"""Each operation that a whole loop admits, on seeded parameters and odd data, beside plain JAX."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxgp
from jaxgp.xla import loop_forms
from jaxgp.xla import whole as rules
from jaxgp.xla.internals import equations_in
from jaxgp.xla.whole import can_be_whole, whole
from tests.core.test_whole import POSITIVE, UNARY

DTYPES = [np.float64, np.float32, np.int32]
MODES = ["clip", "fill", "promise_in_bounds"]


class Draw:
    """Small integers, whose sums are exact in any order, with NaN and infinities among them."""

    def __init__(self, seed):
        self.rng, self.dtype = np.random.default_rng(seed), DTYPES[seed % len(DTYPES)]

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def shape(self, rank, longest=5):
        return tuple(self.pick([0, *3 * list(range(1, longest + 1))]) for _ in range(rank))

    def array(self, shape, dtype=None):
        array = np.array(self.rng.integers(-3, 4, shape), dtype or self.dtype)
        if array.dtype.kind == "f" and array.size:
            for odd in self.rng.choice([np.nan, np.inf, -np.inf], self.rng.integers(3)):
                array.flat[self.rng.integers(array.size)] = odd
        return array

    def indices(self, shape):
        kind = self.pick([np.int32, np.int64, np.uint32])
        places = [-7, -1, 0, 0, 1, 1, 2, 3, 4, 9, 2**31 - 1]
        return self.rng.choice(places, shape).astype(kind)


def windows(draw):
    """An operand, indices, updates, the dimension numbers and the sizes of a window."""
    shape, count = (*draw.shape(draw.pick([1, 2])), 3), draw.pick([0, 1, 4, 4])
    roles = [draw.pick(["window", "dropped"]) if size else "window" for size in shape]
    stacked = draw.pick([(), (len(shape) - 1,)])
    axes = [axis for axis in range(len(shape)) if axis not in stacked]
    dropped = tuple(axis for axis in axes if roles[axis] == "dropped")
    kept = [axis for axis in axes if axis not in dropped]
    sizes = [int(draw.rng.integers(min(1, size), size + 1)) for size in shape]
    sizes = [size if axis in kept else 1 for axis, size in enumerate(sizes)]
    named = tuple(map(int, draw.rng.permutation(axes)[: draw.pick([1, 2])]))
    lead = (count, 3) if stacked else (count,)
    start = draw.pick([0, len(lead)])
    spread = [*lead[:start], *(sizes[axis] for axis in kept), *lead[start:]]
    numbers = tuple(range(start, start + len(kept))), dropped, named, stacked, (1,) * len(stacked)
    return draw.array(shape), draw.indices((*lead, len(named))), draw.array(spread), numbers, sizes


def scatter(draw, operation):
    array, indices, updates, numbers, _ = windows(draw)
    settings = {
        "dimension_numbers": lax.ScatterDimensionNumbers(*numbers),
        "mode": draw.pick(MODES),
    }
    if operation is lax.scatter_apply:
        change = draw.pick([lambda a: 2 * a + 1, lax.neg, lambda a: lax.max(a, a * a)])
        apply = lambda a, i: operation(a, i, change, update_shape=updates.shape, **settings)
        return apply, array, indices
    if operation is lax.scatter:
        # Which of several updates to one place stays is not defined.
        updates = np.full_like(updates, 7)
    return functools.partial(operation, **settings), array, indices, updates


def gather(draw):
    array, indices, _, numbers, sizes = windows(draw)
    numbers, mode, fill = (
        lax.GatherDimensionNumbers(*numbers),
        draw.pick(MODES),
        draw.pick([None, 5]),
    )
    return lambda a, i: lax.gather(a, i, numbers, sizes, mode=mode, fill_value=fill), array, indices


def product(draw):
    longest = draw.pick([3, 3, 11])
    stacked, inner, left, right = (draw.shape(draw.pick([0, 1, 1]), longest) for _ in range(4))
    inner += draw.shape(draw.pick([0, 0, 1]), 3)
    shapes = [np.array(stacked + inner + free, int) for free in (left, right)]
    orders = [draw.rng.permutation(len(shape)) for shape in shapes]
    places = [list(map(int, np.argsort(order))) for order in orders]
    numbers = [
        [at[len(stacked) :][: len(inner)] for at in places],
        [at[: len(stacked)] for at in places],
    ]
    settings = {"precision": draw.pick([None, "highest", "default"])}
    settings["preferred_element_type"] = draw.pick([None, draw.dtype])
    arrays = [draw.array(shape[order]) for shape, order in zip(shapes, orders, strict=True)]
    return lambda a, b: lax.dot_general(a, b, numbers, **settings), *arrays


def reduction(draw):
    shape = draw.pick([(70, 65), (17, 16, 16), (1, 64, 64), draw.shape(3), draw.shape(1)])
    axes = tuple(map(int, np.sort(draw.rng.permutation(len(shape))[: draw.pick([1, 2, 3])])))

    def run(a):
        # The library to which plain JAX hands a long maximum can drop a NaN.
        numbers = jnp.nan_to_num(a, posinf=np.inf, neginf=-np.inf)
        return lax.reduce_sum(a, axes), lax.reduce_max(numbers, axes), lax.reduce_min(numbers, axes)

    return run, draw.array(shape)


def along_an_axis(draw):
    axis, reverse, array = draw.pick([0, 1]), draw.pick([False, True]), draw.array(draw.shape(2))
    zero = draw.dtype(0)

    def run(a):
        found = [f(a, axis, reverse) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)]
        found += [f(a, axis, np.int32) for f in (lax.argmax, lax.argmin) if a.shape[axis]]
        found += [f(a > 0, (axis,)) for f in (lax.reduce_and, lax.reduce_or)]
        both = lambda one, other: (one[0] + other[0], lax.max(one[1], other[1]))
        return (
            found,
            lax.reduce_prod(a, (axis,)),
            lax.reduce((a, abs(a)), (zero, zero), both, (axis,)),
        )

    return run, array


def moves(draw):
    array, padding = draw.array(draw.shape(2)), [(2, -1, draw.pick([0, 2])), (0, 1, 0)]
    sizes = [int(draw.rng.integers(size + 1)) for size in array.shape]

    def run(a, part, starts):
        found = [lax.dynamic_slice(a, starts, sizes), lax.dynamic_update_slice(a, part, starts)]
        found += [
            lax.pad(a, draw.dtype(1), padding),
            a[::-1, ::2].T,
            jnp.tile(a, (2, 1)),
            a.ravel(),
        ]
        return found, jnp.split(jnp.concatenate([a, a]), 2), jnp.unstack(jnp.stack([a, a]))

    return run, array, draw.array(sizes), list(draw.indices(2))


def arithmetic(draw):
    def run(a, b, i, j):
        found = [f(a) for f in (*UNARY, *POSITIVE, jnp.isfinite, lambda a: a**-3)]
        found += [lax.round(a / 2, method) for method in lax.RoundingMethod]
        found += [f(a, b) for f in (lax.atan2, lax.pow)] + [a.astype(np.int32)]
        both = lax.div, lax.rem, lax.max, lax.min, lax.sub, lax.eq, lax.ne, lax.le, lax.gt, lax.ge
        found += [f(*pair) for f in both for pair in ((a, b), (i, j))]
        found += [f(i, j) for f in (lax.shift_left, lax.shift_right_logical, lax.bitwise_xor)]
        return found, lax.clamp(a, b, -a), lax.select_n(abs(i) % 3, a, b, -a)

    shape, dtype = draw.shape(2), draw.pick(DTYPES[:2])
    return run, *(draw.array(shape, kind) for kind in (dtype, dtype, np.int32, np.int32))


SCATTERS = lax.scatter, lax.scatter_add, lax.scatter_sub, lax.scatter_apply
# Each kind, and the number of its draws in one program.
KINDS = {
    **{one.__name__: (functools.partial(scatter, operation=one), 6) for one in SCATTERS},
    "gather": (gather, 6),
    "product": (product, 10),
    "reduction": (reduction, 3),
    "along_an_axis": (along_an_axis, 2),
    "moves": (moves, 2),
    "arithmetic": (arithmetic, 1),
}
SEEDS = [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 9))]


def program(kind, seed):
    (make, count), draw = KINDS[kind], Draw(seed)
    functions, args = zip(
        *((f, rest) for f, *rest in (make(draw) for _ in range(count))), strict=True
    )
    run = lambda one, args: (-one, [f(*own) for f, own in zip(functions, args, strict=True)])
    return run, (np.ones(1), args)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_whole_program_computes_what_plain_jax_does(kind, seed):
    function, args = program(kind, seed)
    compiled = jax.jit(whole(function)).lower(*args).compile()
    assert 'inlineable="false"' in compiled.as_text()
    same = functools.partial(np.testing.assert_allclose, rtol=1e-6, strict=True)
    jax.tree.map(same, compiled(*args), jax.jit(function)(*args))


def test_the_programs_hold_each_operation_that_is_rewritten_or_reduces():
    traces = (jax.make_jaxpr(f)(*args) for f, args in (program(kind, 0) for kind in KINDS))
    used = {eqn.primitive.name for trace in traces for eqn in equations_in(trace)}
    assert used >= {*loop_forms.SCATTERS, *loop_forms.REDUCTIONS, *rules.REDUCTIONS, "dot_general"}


@pytest.mark.parametrize(
    "function",
    [
        lambda M: lax.dot(M, M[0], precision="BF16_BF16_F32"),
        lambda M: lax.dot(M, M, precision="BF16_BF16_F32"),
        lambda M: lax.dot(M, M, preferred_element_type=np.float64),
        lambda M: jnp.broadcast_to(M[:0, :1, None], (0, 70, 70)).sum(0) + M[0, 0],
        lambda M: M.at[jnp.array([0, 0])].multiply(M[:2]),
    ],
)
def test_a_setting_that_no_form_follows_leaves_the_operation_as_it_is(function):
    M = np.random.default_rng(0).normal(size=(3, 3)).astype(np.float32)
    assert not can_be_whole(function, M)
    np.testing.assert_array_equal(jax.jit(whole(function))(M), jax.jit(function)(M), strict=True)


@pytest.mark.parametrize("function", [lambda M: M @ M, lambda M: M.at[0].add(1), jnp.sum])
def test_a_parameter_that_jax_adds_leaves_the_operation_as_it_is(function):
    traced = jax.make_jaxpr(function)(jnp.ones((70, 60))[: 60 + 10 * (function is jnp.sum)])
    changed = [eqn.replace(params=eqn.params | {"new": 1}) for eqn in traced.eqns]
    assert rules._in_loops(traced) and not rules._in_loops(rules.with_equations(traced, changed))


def test_a_function_that_is_applied_at_an_index_keeps_its_meaning():
    d = jnp.array([4.0, 2.0, 3.0])
    loss = lambda x: jnp.sum((x - d.at[0].apply(jnp.sqrt)) ** 2)
    np.testing.assert_allclose(jaxgp.minimize(loss, jnp.zeros(3)).x, [2, 2, 3])


NEWER_RELEASE = """
import jax, jax.extend.core, jaxlib
jaxlib.__version__ = "9.0.0.dev1"
for name in "ClosedJaxpr", "JaxprEqn":
    vars(jax.extend.core).pop(name, None)
vars(jax.extend.core).pop("__getattr__", None)
import jaxgp
solve = jax.jit(lambda q: jaxgp.solve_qp([[1.0]], q, ub=1.0, solver=jaxgp.DualActiveSet()).x)
assert "xla_cpu_small_call" not in solve.lower(-3.0).as_text()
assert solve(-3.0) == 1
"""


def test_on_a_newer_jaxlib_the_package_imports_and_asks_for_no_whole_loop():
    subprocess.run([sys.executable, "-c", NEWER_RELEASE], check=True)
