"""`Sparse` and `Operator`: the matrices that a user gives by their entries or by their action."""

import dataclasses
import hashlib
import numbers
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxgp.core.inputs import USE_VMAP, as_array
from jaxgp.core.module import Module, static

Shape = tuple[int, int]


class Pattern:
    """Known positions of entries. Equal patterns share their analysis and their compiled code."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        self.rows, self.columns = positions = np.array([rows, columns], np.int32)
        self.rows.flags.writeable = self.columns.flags.writeable = False
        self.digest = hashlib.sha256(positions.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"Pattern({len(self.rows)} entries, {self.digest[:4].hex()})"


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Sparse:
    """A matrix with `values[k]` in row `rows[k]` and column `columns[k]`. Repeated entries add up.

    It is a pytree whose one leaf is `values`, so those can be traced, mapped and differentiated
    while the pattern stays known, also through `jit`. Indices that are traced themselves are leaves
    too, and such a matrix cannot be factored.

    Attributes:
        values: One number for each entry. Leading axes are a batch, for `jax.vmap` to map.
        rows: The row of each entry, counted from zero.
        columns: Its column.
        shape: The numbers of rows and columns.

    Examples:
        >>> P = jaxgp.Sparse([2.0, 4.0], rows=[0, 1], columns=[0, 1], shape=(2, 2))
        >>> print(jaxgp.solve_qp(P, [-2.0, -2.0]).x.round(6))
        [1.  0.5]
    """

    values: Any
    rows: Any
    columns: Any
    shape: Shape
    pattern: Pattern | None = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        shape, values = _read_shape("Sparse", self.shape), as_array("Sparse's values", self.values)
        rows = _read_indices("rows", self.rows, shape, 0)
        columns = _read_indices("columns", self.columns, shape, 1)
        if not values.shape[-1:] == rows.shape == columns.shape:
            raise ValueError(
                f"Sparse's values, rows and columns have the shapes {values.shape}, {rows.shape} "
                f"and {columns.shape}. Give them one length, which is the number of entries."
            )
        is_known = isinstance(rows, np.ndarray) and isinstance(columns, np.ndarray)
        pattern = Pattern(rows, columns) if is_known else None
        vars(self).update(vars(self.tree_unflatten((shape, pattern), (values, rows, columns))))

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Shape, Pattern | None]]:
        """The leaves and the structure, for JAX."""
        leaves = (self.values,) if self.pattern else (self.values, self.rows, self.columns)
        return leaves, (self.shape, self.pattern)

    @classmethod
    def tree_unflatten(cls, structure: tuple[Shape, Pattern | None], leaves: Any) -> Self:
        """The inverse of `tree_flatten`."""
        (shape, pattern), matrix = structure, object.__new__(cls)
        rows, columns = (pattern.rows, pattern.columns) if pattern else leaves[1:]
        vars(matrix).update(
            values=leaves[0], rows=rows, columns=columns, shape=shape, pattern=pattern
        )
        return matrix

    @classmethod
    def of(cls, array: Any) -> Self:
        """The nonzero entries of a dense matrix, or all of them if it is traced."""
        if isinstance(array, jax.core.Tracer):
            rows, columns = np.indices(array.shape).reshape(2, -1)
            return cls(array.ravel(), rows, columns, array.shape)
        rows, columns = np.nonzero(array := np.asarray(array))
        return cls(array[rows, columns], rows, columns, array.shape)

    def with_values(self, values: Any) -> Self:
        """The same pattern with other values."""
        leaves, structure = self.tree_flatten()
        return self.tree_unflatten(structure, (values, *leaves[1:]))

    def todense(self) -> jax.Array:
        """The matrix as an array."""
        values, shape = self.values, (*self.values.shape[:-1], *self.shape)
        if self.pattern and isinstance(values, np.ndarray):
            # On the host, a new pattern compiles nothing.
            array, at = np.zeros(shape, values.dtype), (..., self.rows, self.columns)
            np.add.at(array, at, values)  # type: ignore[arg-type]
            return jnp.asarray(array)
        values, rows, columns = self.inside()
        return jnp.zeros(shape, values.dtype).at[..., rows, columns].add(values)

    def inside(self) -> tuple[jax.Array, ...]:
        """The entries. One whose traced index is out of range becomes a NaN in the first row."""
        if self.pattern:
            return self.values, self.rows, self.columns
        ends = zip((self.rows, self.columns), self.shape, strict=True)
        is_inside = jnp.logical_and(*((at >= 0) & (at < size) for at, size in ends))
        parts = (self.values, jnp.nan), (self.rows, 0), (self.columns, 0)
        return tuple(jnp.where(is_inside, part, other) for part, other in parts)


class Operator(Module):
    """A matrix given by its product with a vector. JAX derives the transpose.

    What `matvec` closes over can be traced, mapped and differentiated.

    Attributes:
        matvec: A linear JAX function, from a vector of length `shape[1]` to one of `shape[0]`.
        shape: The numbers of rows and columns.

    Examples:
        >>> total = jaxgp.Operator(lambda x: x.sum(keepdims=True), (1, 2))
        >>> print(jaxgp.solve_qp(jnp.eye(2), [-1.0, -2.0], A=total, b=2.0).x.round(6))
        [0.5 1.5]
    """

    matvec: Callable[[jax.Array], jax.Array]
    shape: Shape = static()

    def __post_init__(self) -> None:
        if not callable(self.matvec):
            raise TypeError(
                f"Operator's matvec must be a function, but is a {type(self.matvec).__name__}. "
                "A matrix needs no Operator: pass it as it is."
            )
        vars(self)["shape"] = _read_shape("Operator", self.shape)

    @classmethod
    def of(cls, array: Any) -> "Operator | Sparse":
        """The product with a dense matrix."""
        return cls(Partial(jnp.matmul, array), array.shape) if array.size else Sparse.of(array)


def is_structured(value: Any) -> bool:
    """Whether `value` is an operator or a sparse matrix: of ours, of SciPy or of JAX."""
    is_foreign = any(hasattr(value, name) for name in ("tocoo", "n_batch", "rmatvec"))
    return isinstance(value, Sparse | Operator) or (is_foreign and len(value.shape) >= 2)


def as_structured(name: str, value: Any, *, may_be_batched: bool = False) -> Sparse | Operator:
    """Convert a matrix that `is_structured`. Only a `Sparse` can hold a batch."""
    batch = value.values.shape[:-1] if isinstance(value, Sparse) and not may_be_batched else ()
    shape = (*batch, *value.shape)
    if len(shape) != 2:
        raise ValueError(f"{name} has shape {shape}, but must be one matrix.{USE_VMAP}")
    if isinstance(value, Sparse | Operator):
        return value
    if hasattr(value, "rmatvec"):
        raise TypeError(
            f"{name} is a SciPy LinearOperator, whose products JAX cannot trace. Write the product "
            f"with jax.numpy and pass jaxgp.Operator(matvec, {shape}), or pass the matrix itself."
        )
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        return Sparse(as_array(name, entries.data), entries.row, entries.col, shape)
    return _from_jax(name, value)


def product(matrix: Any, x: jax.Array) -> jax.Array:
    """One product with an array, a `Sparse` or an `Operator`, which is not worth a layout."""
    if isinstance(matrix, Operator):
        return matrix.matvec(x)
    if isinstance(matrix, Sparse):
        values, rows, columns = matrix.inside()
        return jnp.zeros(matrix.shape[0], x.dtype).at[rows].add(values * x[columns])
    return (matrix * x).sum(1)


def _from_jax(name: str, matrix: Any) -> Sparse:
    """Read a `BCOO` or a `BCSR`. Under `jit`, their own conversions would trace a known pattern."""
    indices = [matrix.indices] + ([matrix.indptr] if hasattr(matrix, "indptr") else [])
    xp: Any = jnp if any(isinstance(part, jax.core.Tracer) for part in indices) else np
    stored, *starts = map(xp.asarray, indices)
    values = as_array(name, matrix.data)
    if starts:
        entries = xp.arange(len(stored), dtype=starts[0].dtype)
        positions = [xp.searchsorted(starts[0], entries, side="right") - 1, stored]
    else:
        # An axis is a leading one of the data, is listed in the indices, or is a trailing one.
        batch, dense = matrix.shape[: matrix.n_batch], matrix.shape[2 - matrix.n_dense :]
        full = (*batch, matrix.nse, *dense)
        grid = list(np.indices(full, sparse=True))
        listed = [v.reshape(*v.shape, *[1] * len(dense)) for v in xp.moveaxis(stored, -1, 0)]
        positions = [*grid[: len(batch)], *listed, *grid[len(batch) + 1 :]]
        positions = [xp.broadcast_to(axis, full).ravel() for axis in positions]
        values = jnp.broadcast_to(values, full).ravel()
    # JAX counts a negative index from the end, and pads with indices past it.
    signed = zip((at.astype(int) for at in positions), matrix.shape, strict=True)
    rows, columns = positions = [xp.where(at < 0, at + size, at) for at, size in signed]
    inside = (rows >= 0) & (rows < matrix.shape[0]) & (columns >= 0) & (columns < matrix.shape[1])
    if xp is np:
        values, rows, columns = (part[inside] for part in (values, *positions))
    else:
        values, rows, columns = (jnp.where(inside, part, 0) for part in (values, *positions))
    return Sparse(values, rows, columns, matrix.shape)


def _read_shape(owner: str, shape: Any) -> Shape:
    is_size = lambda size: isinstance(size, numbers.Integral) and 0 <= int(size) < 2**31
    if not (isinstance(shape, tuple | list) and len(shape) == 2 and all(map(is_size, shape))):
        raise ValueError(
            f"{owner}'s shape must be two Python ints, (rows, columns), but is {shape!r}."
        )
    return int(shape[0]), int(shape[1])


def _read_indices(name: str, value: Any, shape: Shape, axis: int) -> Any:
    indices = as_array(f"Sparse's {name}", value)
    if indices.ndim != 1:
        raise ValueError(
            f"Sparse's {name} has shape {indices.shape}, but must be a vector. A batch shares one "
            "pattern, and differs in its values."
        )
    if indices.size and not jnp.issubdtype(indices.dtype, jnp.integer):
        raise TypeError(
            f"Sparse's {name} must hold integers, but has dtype {indices.dtype}. The order of the "
            "arguments is values, rows, columns, shape."
        )
    if isinstance(indices, jax.core.Tracer):
        return indices.astype(jnp.int32)
    indices = np.asarray(indices)
    outside = indices[(indices < 0) | (indices >= shape[axis])]
    if outside.size:
        raise ValueError(
            f"Sparse's {name} holds {outside[0]}, which is out of range for the shape {shape}. "
            "Indices count from zero."
        )
    return indices
