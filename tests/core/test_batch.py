import sys
from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgp


def wave(row, scale, power=2):
    return {"y": jnp.sin(row * scale) ** power, "index": jnp.argmax(row)}


def rows(count):
    return np.random.default_rng(count).normal(size=(count, 3))


@pytest.mark.parametrize("count", [0, 1, 7, 1000])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["threads", "jit"])
def test_it_equals_vmap_for_any_length(count, wrap):
    found = wrap(jaxgp.batch(wave, (0, None), chunk=16))(rows(count), 2.0)
    chex.assert_trees_all_close(found, jax.vmap(wave, (0, None))(rows(count), 2.0))


def test_it_takes_other_axes_keywords_keys_and_settings():
    found = jaxgp.batch(wave, (1, None, None))(rows(9).T, np.ones(3), 3)
    chex.assert_trees_all_close(found, jax.vmap(lambda row: wave(row, 1, 3))(rows(9)))
    found = jaxgp.batch(wave)(rows(9), scale=rows(9))
    chex.assert_trees_all_close(found, jax.vmap(wave)(rows(9), rows(9)))
    keys = jax.random.split(jax.random.key(0), 9)
    draws = jaxgp.batch(jax.random.normal, chunk=4)(keys)
    np.testing.assert_allclose(draws, jax.vmap(jax.random.normal)(keys))


def test_it_traces_once_for_all_lengths_and_numbers():
    chex.clear_trace_counter()
    once = chex.assert_max_traces(wave, n=1)
    for count in (300, 1000, 1537):
        found = jaxgp.batch(once, (0, None), chunk=64)(rows(count), count / 100)
        np.testing.assert_allclose(found["y"], np.sin(rows(count) * count / 100) ** 2, atol=1e-12)


def test_gradients_reach_arguments_and_closures():
    def loss(mapper, data, scale):
        return mapper(lambda row: wave(row, scale))(data)["y"].sum()

    chunks = lambda f: jaxgp.batch(f, chunk=4)
    for argument in (1, 2):
        found, wanted = (jax.grad(loss, argument)(m, rows(10), 2.0) for m in (chunks, jax.vmap))
        np.testing.assert_allclose(found, wanted)


def test_compiled_memory_is_that_of_one_chunk():
    heavy = lambda row: jnp.linalg.matrix_power(jnp.outer(row, row), 4).sum()

    def memory(count):
        lowered = jax.jit(jaxgp.batch(heavy, chunk=8)).lower(np.ones((count, 64)))
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert memory(8000) < 2 * memory(80)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["threads", "jit"])
def test_progress_counts_the_problems(wrap, capsys):
    jax.block_until_ready(wrap(jaxgp.batch(jnp.sum, chunk=16, progress=True))(rows(100)))
    jax.effects_barrier()
    assert "100/100" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxgp.batch(wave, chunk=0), "chunk must be"),
        (lambda: jaxgp.batch(wave, mesh=2), "mesh must be"),
        (lambda: jaxgp.batch(wave)(rows(3), rows(4)), r"lengths are \[3, 4\]"),
        (lambda: jaxgp.batch(wave)(rows(3), 2.0), "Use None for an argument"),
        (lambda: jaxgp.batch(wave, (0,))(rows(3), 2.0), "does not match the 2 arguments"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_it_follows_the_settings_of_jax():
    def probe(row):
        is_exact = jax.config.jax_default_matmul_precision == "highest"
        return row + jnp.ones((1, 3), row.dtype), jnp.zeros(()), jnp.asarray(is_exact)

    mapped, data = jaxgp.batch(probe), rows(4).astype(np.float32)
    with jax.numpy_rank_promotion("allow"):
        assert mapped(data)[1].dtype == np.float64 and not mapped(data)[2].any()
        with jax.enable_x64(False):
            assert mapped(data)[1].dtype == np.float32
        with jax.default_matmul_precision("highest"):
            assert mapped(data)[2].all()
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        mapped(data)


def test_a_second_call_compiles_nothing(caplog):
    jaxgp.batch(wave, (0, None))(rows(8), 1.0)
    with jax.log_compiles():
        jaxgp.batch(wave, (0, None))(rows(8), 2.0)
    assert not caplog.records


@pytest.fixture
def threads_used(monkeypatch):
    """A list that grows at each batch on threads, with an accelerator as JAX's default backend."""
    calls, module = [], sys.modules["jaxgp.batch"]
    on_threads, card = module.map_slices, SimpleNamespace(platform="gpu")
    monkeypatch.setattr(module, "map_slices", lambda *a: calls.append(1) or on_threads(*a))
    monkeypatch.setattr(jax, "default_backend", lambda: card.platform)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [card])
    return calls


def test_data_on_a_cpu_takes_the_threads_and_stays_on_its_device(threads_used):
    mapped = jaxgp.batch(wave, (0, None))
    for device in jax.devices("cpu"):
        found = mapped(jax.device_put(rows(9), device), 2.0)["y"]
        assert found.devices() == {device} and found.committed
        np.testing.assert_allclose(found, np.sin(2 * rows(9)) ** 2)
    with jax.default_device(device):
        assert mapped(rows(9), 2.0)["y"].devices() == {device}
    assert len(threads_used) == len(jax.devices("cpu")) + 1


def test_an_accelerator_takes_a_short_batch_in_one_chunk(threads_used):
    program = str(jax.make_jaxpr(jaxgp.batch(jnp.sum))(rows(1024)))
    assert "scan" not in program and not threads_used
