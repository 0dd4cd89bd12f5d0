"""A rare fallback in a batch costs only the problems that need it."""

import contextlib

import jax
import numpy as np
import pytest

from jaxgp.xla.batching import GATHERED_SHARE, LEAST_GATHERED, seldom
from tests.full_width import accelerator_paths

SIZE = 1280
WIDTH = SIZE // GATHERED_SHARE
seen = []


def add(value, term):
    jax.debug.callback(seen.append, value)
    return value + term


def mend(flag, value, term):
    return seldom(flag, add, value, term)


def problems_seen(function, *arguments):
    seen.clear()
    np.testing.assert_array_equal(function(*arguments), arguments[1] + arguments[0] * arguments[2])
    jax.effects_barrier()
    return len(seen)


@pytest.mark.parametrize("width", [1, WIDTH], ids=["on a CPU", "as on an accelerator"])
def test_the_work_follows_the_number_of_flags(width):
    rng, function = np.random.default_rng(0), jax.jit(jax.vmap(mend, (0, 0, None)))
    with contextlib.nullcontext() if width == 1 else accelerator_paths():
        for count in (0, 1, WIDTH, WIDTH + 1, SIZE):
            flags = rng.permutation(SIZE) < count
            work = problems_seen(function, flags, rng.normal(size=SIZE), 2.0)
            assert work == -(-count // width) * width


@pytest.mark.slow
def test_an_accelerator_gathers_along_each_axis_of_a_nested_batch():
    flags, values = np.zeros((200, 100), bool), np.ones((200, 100))
    flags[7, [3, 99]] = flags[199, 0] = True
    with accelerator_paths():
        nested = jax.jit(jax.vmap(jax.vmap(mend)))
        assert problems_seen(nested, flags, values, 2 * values) == LEAST_GATHERED**2
        shared_flags = jax.jit(jax.vmap(jax.vmap(mend), (None, 0, 0)))
        assert problems_seen(shared_flags, flags[7], values[:3], values[:3]) == 3 * LEAST_GATHERED
        shared_value = jax.jit(jax.vmap(mend, (0, None, 0)))
        assert problems_seen(shared_value, flags[7], 1.0, values[0]) <= LEAST_GATHERED
