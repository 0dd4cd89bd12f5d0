import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgp.xla import internals
from jaxgp.xla.internals import by_platform
from jaxgp.xla.kernels import together


def test_together_changes_no_value():
    tree = {
        "floats": np.array([[np.nan, -np.inf, 1e-300], [np.inf, 0.1, -3.0]]),
        "single": np.float32([[1, 2, 3], [4, 5, 6]]) / 7,
        "flags": np.array([[True, False, True], [False, False, True]]),
        "count": np.int32([-4, 2**31 - 1]),
        "empty": np.zeros((2, 0)),
    }
    chex.assert_trees_all_equal(jax.jit(jax.vmap(together))(tree), tree, strict=True)


def test_together_compiles_one_kernel_for_a_shape():
    several = lambda x: [jnp.where(x > i, x, i) for i in range(8)]
    kernels = lambda f: jax.jit(f).lower(jnp.ones(40)).compile().as_text().count(" fusion(")
    assert kernels(lambda x: together(several(x))) == 1 < kernels(several)


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_accelerator_code_is_traced_only_when_lowering_for_one(platform):
    traces = []

    def elsewhere(x):
        traces.append(x)
        return jnp.cos(x)

    function = jax.jit(lambda x: by_platform(jnp.sin, elsewhere, x))
    text = jax.export.export(function, platforms=[platform])(jnp.ones(3)).mlir_module()
    assert bool(traces) == ("stablehlo.cosine" in text) == (platform != "cpu")


def test_each_use_of_the_internals_falls_back_when_they_are_gone(monkeypatch):
    monkeypatch.delattr("jax.extend.core.Primitive")
    monkeypatch.delattr("jax.experimental.xla_metadata.set_xla_metadata")
    monkeypatch.setattr(internals, "_DEFERRED", internals._deferred_call())
    assert internals._DEFERRED is None
    function = lambda x: internals.with_metadata(by_platform(jnp.sin, jnp.cos, x), hint="true")
    assert jax.jit(function)(0.0) == 0
    unknown = object()
    assert internals.origin_of(unknown) == [unknown]
