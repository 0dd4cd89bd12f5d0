"""With x64 off, JAX rounds all data to float32. Data that lose their spread are refused."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.labels import is_pandas

_SINGLE = np.finfo(np.float32)
# A spread below this share of the size leaves float32 about a hundred values.
_NARROW = 100 * float(_SINGLE.eps)
# A spread below this share of the size is float64's own noise.
_NOISE = 1e-12
# A longer list or dictionary is no handful of arrays, and would take too long to search.
_MOST_PARTS = 64


def is_rounding() -> bool:
    """Whether x64 is off."""
    return jax.dtypes.canonicalize_dtype(np.float64) != np.float64


def require_spread(name: str, data: Any) -> None:
    """Refuse data of which JAX is about to wipe out the spread."""
    if is_rounding():
        for fault in lost_spreads(name, data):
            raise fault


def lost_spreads(name: str, data: Any) -> Iterator[ValueError]:
    """An error for each known array in `data` of which float32 cannot tell the entries apart."""
    if is_pandas(data) and data.ndim == 2:
        data = dict(data.items())
    elif isinstance(data, list | tuple) and data and all(isinstance(a, float | int) for a in data):
        data = np.array(data)
    elif is_pandas(data):
        data = data.to_numpy()
    elif isinstance(data, list | tuple):
        data = dict(enumerate(data))
    if isinstance(data, dict) and len(data) <= _MOST_PARTS:
        for key, part in data.items():
            yield from lost_spreads(f"{name}[{key!r}]", part)
    elif isinstance(data, np.ndarray) and (found := _lost_range(np.asarray(data))):
        yield ValueError(
            f"{name} runs from {found[0]!r} to {found[1]!r}, and float32 cannot tell such values "
            "apart. Turn on x64 with jax.config.update('jax_enable_x64', True), or shift and scale "
            "them in NumPy first. If their spread does not matter, cast them to float32."
        )


def looks_rounded(constant: Any) -> bool:
    """Whether an array that JAX holds may be what is left of such data. Ones are an intercept."""
    if not jnp.isdtype(constant.dtype, ("integral", "real floating")) or constant.size < 2:
        return False
    array = np.asarray(constant)
    _, size, spread = _lines(array)
    if array.dtype.kind in "iu":
        return bool(size.max() > 1 / _SINGLE.eps)
    return bool(np.any((spread <= _NARROW * size) & ((size != 1) | (spread > 0))))


def _lost_range(array: np.ndarray) -> tuple[float, float] | None:
    """The ends of the first line that loses its spread."""
    if array.dtype.kind not in "iuf" or array.dtype.itemsize < 8 or array.size < 2:
        return None
    low, size, spread = _lines(array)
    # One column that underflows, such as the far tail of a bell, stands for zeros.
    is_narrow = (spread < _NARROW * size) & (size >= _SINGLE.tiny) | (size.max() < _SINGLE.tiny)
    is_lost = is_narrow & (spread > _NOISE * size) & (size < _SINGLE.max)
    with np.errstate(over="ignore"):
        if not is_lost.any() or np.array_equal(array.astype(np.float32), array, equal_nan=True):
            return None
    return float(low[is_lost][0]), float((low + spread)[is_lost][0])


def _lines(array: np.ndarray) -> tuple[np.ndarray, ...]:
    """The least entry, the size and the spread of each line along the longest axis."""
    axis = int(np.argmax(array.shape))
    low, high = (np.array(end.reduce(array, axis), float, ndmin=1) for end in (np.fmin, np.fmax))
    with np.errstate(invalid="ignore", over="ignore"):
        return low, np.maximum(-low, high), high - low
