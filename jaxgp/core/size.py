"""The limit on the size of any one array that a solve allocates."""

import math

# A square matrix of this order takes 1.8 GB in float64, and a solve holds several.
MAX_ORDER = 15_000
MAX_ENTRIES = MAX_ORDER**2

_MATRIX_FREE = (
    f"A dense solver takes up to {MAX_ORDER:,} variables, and fewer with many rows. Use "
    "jaxgp.minimize, which is matrix-free over a Box, a Simplex or another set with a cheap "
    "projection. For a QP, pass the matrices as jaxgp.Sparse or jaxgp.Operator, and no solver."
)


def require_size(name: str, shape: tuple[int, ...], remedy: str = _MATRIX_FREE) -> None:
    """Refuse to build an array past the limit. Call this where the array is about to be made."""
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(
            f"{name} is too large: it needs an array of shape {shape}, and the limit is "
            f"{MAX_ENTRIES:,} entries. {remedy}"
        )


def require_dense_size(name: str, variables: int, rows: int = 0) -> None:
    """Refuse a problem whose Hessian or matrix of rows is past the limit."""
    require_size(name, (max(variables, rows), variables))
