"""Each proximal map, judged by its optimality conditions in NumPy and by finite differences."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxgp import L1, GroupL2, Nuclear, TotalVariation
from jaxgp.penalties import total_variation

seeds = st.integers(0, 2**32 - 1)
prox = jax.jit(lambda penalty, y, step: penalty.prox(y, step))


@given(seeds)
def test_total_variation_meets_its_dual_conditions(seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=40).cumsum().round(seed % 3)
    weight = 10 ** rng.uniform(-2, 2) * rng.integers(0, 4, 39)
    x = np.asarray(prox(TotalVariation(weight), y, 0.5))
    dual, jumps = np.cumsum(x - y), np.diff(x)
    assert abs(dual[-1]) < 1e-10 and np.all(np.abs(dual[:-1]) <= weight / 2 + 1e-10)
    is_jump = np.abs(jumps) > 1e-12
    assert_allclose(dual[:-1][is_jump], (weight * np.sign(jumps))[is_jump] / 2, atol=1e-10)
    assert np.all(jumps[np.abs(dual[:-1]) < weight / 2 - 1e-9] == 0)


@given(seeds)
def test_the_norms_match_their_formulas(seed):
    rng = np.random.default_rng(seed)
    Y, center, weights = rng.normal(size=(3, 5)), rng.normal(size=5), rng.uniform(0, 3, 5)
    offset = np.sign(Y - center) * np.maximum(np.abs(Y - center) - weights, 0)
    found = np.asarray(prox(L1(weights, center), Y, 1.0))
    assert_allclose(found, center + offset, atol=1e-14)
    assert_array_equal(found == center, offset == 0)
    shares = np.maximum(1 - weights / np.linalg.norm(Y, axis=0), 0)
    assert_allclose(prox(GroupL2(weights, axis=0), Y, 1.0), Y * shares, atol=1e-14)
    U, values, V = np.linalg.svd(Y, full_matrices=False)
    low_rank = U * np.maximum(values - weights[0], 0) @ V
    assert_allclose(prox(Nuclear(weights[0]), Y, 1.0), low_rank, atol=1e-13)


def test_weights_are_prefixes_of_the_point():
    x = {"a": np.array([3.0, -4.0]), "b": np.array([[0.0, 2.0], [0.0, 0.0]])}
    assert L1({"a": [1.0, 2.0], "b": None}).value(x) == 11
    assert GroupL2({"a": 1.0, "b": [3.0, 7.0]}).value(x) == pytest.approx(11)
    assert TotalVariation(2.0).value(x["a"]) == 14
    assert Nuclear(2.0).value(x["b"]) == pytest.approx(4)


@pytest.mark.parametrize(
    ("kind", "shape"), [(L1, (4,)), (GroupL2, (2, 2)), (Nuclear, (3, 2)), (TotalVariation, (4,))]
)
def test_derivatives_are_finite_at_kinks(kind, shape):
    def total(y, weight):
        return kind(weight).prox(y, 1.0).sum() + kind(weight).value(y)

    gradient = jax.jit(jax.grad(total, (0, 1)))
    for y in np.zeros(shape), np.ones(shape), np.eye(*shape) if shape[1:] else np.arange(4.0):
        for weight in 0.0, 0.5, 1.0, 9.0:
            assert all(np.isfinite(part).all() for part in gradient(y, weight))


def test_nuclear_has_exact_second_derivatives_at_repeated_singular_values():
    rng = np.random.default_rng(0)
    Y, dY, C = np.eye(5, 4) * [2.0, 2.0, 0, 0], *rng.normal(size=(2, 5, 4))
    along = lambda t: jnp.sum(C * Nuclear(1 + t).prox(Y + t * dY, 1.0))
    expand = jax.jit(lambda t: jax.jvp(jax.value_and_grad(along), (t,), (1.0,)))
    (_, first), (_, second) = expand(0.0)
    differences = np.subtract(expand(1e-5)[0], expand(-1e-5)[0]) / 2e-5
    assert_allclose([first, second], differences, rtol=1e-6)


@pytest.mark.parametrize("axis", [[0], np.array([0]), np.int64(0), range(1)])
def test_groups_lie_along_any_sequence_of_axes(axis):
    assert_allclose(prox(GroupL2(2.5, axis), np.array([[3.0, 1], [4, 1]]), 1.0), [[1.5, 0], [2, 0]])


def test_an_axis_that_is_no_integer_is_refused():
    with pytest.raises(TypeError, match="axis must be an int"):
        GroupL2(1.0, axis=[0.5])


def test_total_variation_takes_a_few_turns_for_each_entry(monkeypatch):
    turns = []

    def counting(running, body, start):
        turn = lambda now: (now[0] + 1, body(now[1]))
        count, end = jax.lax.while_loop(lambda now: running(now[1]), turn, (0, start))
        turns.append(int(count))
        return end

    monkeypatch.setattr(total_variation.control, "while_loop", counting)
    n = 20_000
    total_variation._taut_string(jnp.sin(jnp.linspace(0, 6, n)), jnp.full(n, n / 100).at[-1].set(0))
    assert len(turns) == 1 and turns[0] <= 4 * n


def test_total_variation_copies_no_long_array_at_each_turn():
    text = prox.lower(TotalVariation(1.0), np.ones(5000), 1.0).compile().as_text()
    assert "s32[10004]" in text
    loops = [part for part in text.split("\n\n") if "ENTRY" not in part]
    assert not re.search(r"(s32\[10004\]|f64\[5001\])\S* copy\(", "".join(loops))


def test_a_long_smooth_signal_keeps_its_digits_in_float32():
    y, weight = 100 + np.sin(np.linspace(0, 6, 5000)), 50.0
    x = np.asarray(prox(TotalVariation(weight), y, 1.0))
    dual, jumps = np.cumsum(x - y)[:-1], np.diff(x)
    assert abs(dual).max() <= weight + 1e-7 and np.count_nonzero(jumps) > 1000
    assert_allclose(dual[jumps != 0], weight * np.sign(jumps[jumps != 0]), atol=1e-7)
    assert_allclose(prox(TotalVariation(weight), y.astype(np.float32), 1.0), x, atol=1e-3)
