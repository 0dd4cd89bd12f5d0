"""Solves in exported programs, and solutions in checkpoints."""

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from numpy.testing import assert_allclose

import jaxgp
from tests import entry_points as entry
from tests.entry_points import closed_form, sample
from tests.sets.test_projections import SETS, SHAPE


def over_box(a, s):
    return jaxgp.minimize(lambda x: jnp.cosh(x - a).sum(), a, jaxgp.Box(0, s), history=True)


def over_ball(a, s):
    return jaxgp.minimize(lambda x: jnp.cosh(x - a).sum(), a, jaxgp.L1Ball(s))


def trained(a, s):
    return jaxgp.keep_within(jaxgp.Box(0, s)).update(a, None, a)[0]


def in_chunks(a, s):
    return jaxgp.batch(jaxgp.Simplex(s).project)(a[None])


def cube(a, s):
    return jaxgp.chebyshev_box(entry.triangle(s))


def curvature(a, s):
    return jaxgp.estimate_curvature(lambda x: jnp.cosh(s * x).sum(), a)


def export(function, *arguments, platforms=None):
    """For a batch of any size."""
    (size,) = jax.export.symbolic_shape("size")
    types = [jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype) for a in arguments]
    return jax.export.export(jax.jit(function), platforms=platforms)(*types)


SOLVES = [entry.qp, entry.lp, entry.plan, entry.over_simplex, entry.over_curve, over_box, over_ball]


# `test_transformations.py` reads the solves' text in float32.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "dtype"),
    [(call, np.float64) for call in (*SOLVES, trained, in_chunks, cube, curvature)]
    + [(call, np.float32) for call in (trained, in_chunks, curvature)],
)
def test_an_export_for_a_tpu_serializes_and_holds_no_bit_tricks(call, dtype):
    exported = export(jax.vmap(call), *sample(dtype, 3), platforms=["tpu"])
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree
    assert not entry.bit_tricks(exported.mlir_module())


@pytest.mark.parametrize("solve", [entry.qp, entry.over_simplex])
def test_a_deserialized_solve_takes_a_batch_that_fills_no_chunk(solve):
    a, s = sample(np.float64, 37)
    solutions = jax.export.deserialize(export(jax.vmap(solve), a, s).serialize()).call(a, s)
    assert isinstance(solutions, jaxgp.Solution) and solutions.success.all()
    assert_allclose(solutions.x, jax.vmap(closed_form)(a, s), atol=1e-6)


@pytest.mark.parametrize("name", SETS)
def test_every_projection_and_its_gradient_export_for_any_batch_size(name):
    project = SETS[name][0](1.0).project
    gradient = jax.vmap(jax.grad(lambda y: (project(y) ** 2).sum()))
    assert export(gradient, np.zeros((1, *SHAPE))).out_avals[0].shape[1:] == SHAPE


def test_batch_itself_exports_for_any_size():
    points = np.random.default_rng(0).normal(size=(11, 3))
    found = export(jaxgp.batch(jaxgp.Simplex().project), points).call(points)
    assert_allclose(found, [jaxgp.Simplex().project(point) for point in points], atol=1e-14)


def through_flax(arrays, directory):
    return flax.serialization.msgpack_restore(flax.serialization.to_bytes(arrays))


def through_orbax(arrays, directory):
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(directory / "state", arrays)
        checkpointer.wait_until_finished()
        return checkpointer.restore(directory / "state", arrays)


@pytest.mark.parametrize("through", [through_flax, through_orbax])
@pytest.mark.parametrize("solve", [entry.qp, entry.over_simplex])
def test_a_training_state_is_restored_and_starts_the_next_solve(solve, through, tmp_path):
    a, s = sample(np.float64)
    state = {"last": solve(a, s), "optimizer": optax.adam(0.1).init(a), "step": 7}
    arrays = through(jaxgp.to_checkpoint(state), tmp_path)
    restored = jaxgp.from_checkpoint(jax.eval_shape(lambda: state), arrays)
    chex.assert_trees_all_equal(restored, state)
    again = solve(a, s, warm_start=restored["last"])
    assert again.success and again.steps <= state["last"].steps
    assert_allclose(again.x, closed_form(a, s), atol=1e-6)


def through_numpy(arrays, directory):
    np.savez(directory / "state.npz", **arrays)
    return dict(np.load(directory / "state.npz"))


def diagonal(columns=(0, 1), shape=(2, 2)):
    return jaxgp.Sparse(np.array([1.0, 2.0]), [0, 1], columns, shape)


@pytest.mark.parametrize("through", [through_flax, through_orbax, through_numpy])
def test_flags_and_strings_come_back_as_they_were_saved(through, tmp_path):
    state = lambda flag, text: {
        "flag": flag,
        "text": text,
        "set": jaxgp.Box({"w": 0.0, "inference": flag}),
        "matrix": diagonal(),
    }
    arrays = through(jaxgp.to_checkpoint(state(True, "")), tmp_path)
    restored = jaxgp.from_checkpoint(state(False, "größer"), arrays)
    assert restored["flag"] is True and restored["text"] == ""
    assert jax.tree.structure(restored) == jax.tree.structure(state(True, ""))


@pytest.mark.parametrize(
    ("saved", "like", "fault"),
    [
        (diagonal(), diagonal(columns=(1, 0)), "another 'w.pattern'"),
        (diagonal(), diagonal(shape=(2, 3)), "another 'w.pattern'"),
        (diagonal(), [np.ones(2)], "has 'w.pattern', but like has not"),
        ({"a": 1.0, "b": 2.0}, {"a": 0.0}, "has 'w.b', but like has not"),
        (np.ones(2), np.ones(0), "has 'w', but like has not"),
        (np.ones(2), None, "has 'w', but like has not"),
        (2.5, False, "like has 'w' = False"),
    ],
)
def test_a_checkpoint_of_another_structure_is_refused(saved, like, fault):
    with pytest.raises(ValueError, match=fault):
        jaxgp.from_checkpoint({"w": like}, jaxgp.to_checkpoint({"w": saved}))


def test_an_export_that_takes_and_returns_a_sparse_matrix_serializes():
    function = jax.jit(lambda M: (M.todense(), M.with_values(2 * M.values)))
    matrix = diagonal(columns=(1, 0))
    exported = jax.export.deserialize(jax.export.export(function)(matrix).serialize())
    dense, doubled = exported.call(matrix)
    assert_allclose([dense, doubled.todense() / 2], [[[0, 1], [2, 0]]] * 2)
    with pytest.raises(ValueError, match="pytree structure"):
        exported.call(diagonal())


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"'w' of shape \(3,\)"):
        jaxgp.from_checkpoint({"w": np.ones(3)}, {"w": np.ones(2)})
    with pytest.raises(ValueError, match="same dotted name"):
        jaxgp.to_checkpoint({"a.b": 1, "a": {"b": 2}})
    with pytest.raises(TypeError, match="only the arrays"):
        export(lambda x: jaxgp.Box({"w": x, "f": jnp.sin}), np.ones(2)).serialize()


def test_keys_and_narrow_types_come_back_from_savez(tmp_path):
    state = {name: jnp.arange(3).astype(name) for name in ("bfloat16", "float8_e5m2", "int4")}
    state |= {"key": jax.random.key(7), "keys": jax.random.split(jax.random.key(1, impl="rbg"))}
    np.savez(tmp_path / "state.npz", **jaxgp.to_checkpoint(state))
    like = jax.eval_shape(lambda: state)
    with np.load(tmp_path / "state.npz") as arrays:
        restored = jaxgp.from_checkpoint(like, arrays)
        with pytest.raises(ValueError, match="dtypes of what was saved"):
            jaxgp.from_checkpoint(like | {"bfloat16": np.zeros(3, np.float16)}, arrays)
        widened = jaxgp.from_checkpoint(like | {"bfloat16": np.zeros(3, np.float32)}, arrays)
        assert widened["bfloat16"].dtype == np.float32 and list(widened["bfloat16"]) == [0, 1, 2]
    # A checkpoint may also hold the leaves as they are.
    for found in (restored, jaxgp.from_checkpoint(like, state)):
        assert all(found[k].dtype == v.dtype and (v == found[k]).all() for k, v in state.items())
    assert jaxgp.to_checkpoint(like)["keys"].shape == (2, 4)
