"""Run a compiled function over slices of a batch on every CPU core.

XLA runs a loop of small solves on one core. Host threads that each call it fill the others.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxgp.core.module import PyTree

# JAX takes over a NumPy array without a copy only at this alignment, in bytes.
ALIGNMENT = 64


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_slices(
    call: Callable[[list[np.ndarray]], PyTree],
    arrays: list[np.ndarray],
    shapes: PyTree,
    chunk: int,
    done: Callable[[int], Any],
) -> PyTree:
    """Apply `call`, whose outputs have the given `shapes`, to each `chunk` rows of `arrays`."""
    size = len(arrays[0])
    outputs = jax.tree.map(lambda like: _aligned((size, *like.shape[1:]), like.dtype), shapes)
    x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def run(first: int) -> int:
        count = min(chunk, size - first)
        rows = np.minimum(np.arange(first, first + chunk), size - 1)
        taken = slice(first, first + chunk) if count == chunk else rows
        # A thread does not inherit the caller's settings.
        with jax.enable_x64(x64):
            results = call([array[taken] for array in arrays])
        for output, result in zip(*map(jax.tree.leaves, (outputs, results)), strict=True):
            output[first : first + count] = np.asarray(result)[:count]
        return count

    with ThreadPoolExecutor(core_count()) as pool:
        for count in pool.map(run, range(0, size, chunk)):
            done(count)
    return outputs


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    length = int(np.prod(shape)) * dtype.itemsize
    memory = np.empty(length + ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % ALIGNMENT
    return memory[offset : offset + length].view(dtype).reshape(shape)
