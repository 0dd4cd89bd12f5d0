"""Settings shared by the tests and the docstring examples."""

import os
from pathlib import Path

import hypothesis
import jax
import jax.numpy as jnp
import pytest

import jaxgp

jax.config.update("jax_enable_x64", True)
# The library must work for users who turn these on.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 2)
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".jax_cache"))
# The tests solve small problems, so nearly all of their time goes to compiling.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    # XLA's older emitters compile in half the time. Later releases have removed them.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def names_for_docstring_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jaxgp=jaxgp)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    # Each compiled program holds memory mappings, and a process may have only so many.
    yield
    jax.clear_caches()
