"""Trace for a CPU what an accelerator would get, so that it can run without one."""

import contextlib
from unittest import mock

import jax

from jaxgp.xla import batching


@contextlib.contextmanager
def accelerator_paths():
    jax.clear_caches()
    with (
        mock.patch.object(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a)),
        mock.patch.object(batching, "by_platform", lambda _, elsewhere, *a: elsewhere(*a)),
    ):
        yield
    jax.clear_caches()
