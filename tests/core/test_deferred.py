import jax
import jax.numpy as jnp
import pytest

from jaxgp.xla import deferred, internals
from jaxgp.xla.deferred import by_platform
from jaxgp.xla.whole import whole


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
    monkeypatch.setattr(deferred, "_DEFERRED", deferred._primitive())
    assert deferred._DEFERRED is None and jax.jit(whole(jnp.cos))(0.0) == 1
    function = lambda x: internals.with_metadata(by_platform(jnp.sin, jnp.cos, x), hint="true")
    assert jax.jit(function)(0.0) == 0
    unknown = object()
    assert internals.origin_of(unknown) == [unknown]
