"""Settings shared by the tests and the docstring examples."""

import gc
import os
from pathlib import Path

import hypothesis
import jax
import jax.numpy as jnp
import pytest

import jaxgp
from jaxgp.xla import internals

CACHE = Path(__file__).parent / ".jax_cache"

jax.config.update("jax_enable_x64", True)
# The library must work for users who turn these on.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 2)
# This is how a new release of JAX comes to count as tested.
internals.IS_TESTED = True
# Tracing makes millions of objects, and each full collection visits them all.
gc.set_threshold(100_000, 20, 20)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    if config.option.markexpr != "default_flags":
        compile_quickly()


def compile_quickly():
    """The tests solve small problems, so nearly all of their time goes to compiling.

    The programs that they start inherit these settings.
    """
    for name, value in {
        "jax_compilation_cache_dir": os.environ.get("JAX_COMPILATION_CACHE_DIR", str(CACHE)),
        "jax_persistent_cache_min_compile_time_secs": 0.2,
        "jax_disable_most_optimizations": True,
        "jax_traceback_in_locations_limit": 0,
    }.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    flags = "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true"
    if jax.__version_info__ < (0, 11):
        # XLA's older emitters compile in half the time. Later releases have removed them.
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)


def pytest_collection_modifyitems(config, items):
    """The tests with default flags run only when they are asked for by their marker."""
    if config.option.markexpr != "default_flags":
        items[:] = [item for item in items if not item.get_closest_marker("default_flags")]


@pytest.fixture(autouse=True)
def names_for_docstring_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jaxgp=jaxgp)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    # Each compiled program holds memory mappings, and a process may have only so many.
    yield
    jax.clear_caches()
