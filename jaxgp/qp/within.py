"""`within=`: from the user's entries to rows of `G`, and from their multipliers back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.constraints.cones.second_order import SecondOrder
from jaxgp.constraints.within import Block, Within
from jaxgp.core.arrays import cut
from jaxgp.core.inputs import USE_VMAP
from jaxgp.core.module import Module
from jaxgp.core.size import require_size
from jaxgp.core.solution import Solution
from jaxgp.linalg.structured import Operator, Sparse, is_structured, product
from jaxgp.qp.inputs import read_array, read_matrix, read_vector
from jaxgp.qp.problem import QP
from jaxgp.qp.rotation import rotated, rotated_rows, upright_weights

_FORM = "Write within=[(set, F, g), ...], for F @ x + g in each set."


class Entry(NamedTuple):
    """`F @ x + g` lies in the `constraint`."""

    constraint: Any
    F: Any
    g: Any


def read_entries(within: Any) -> list[Entry]:
    """Check the form of the list."""
    within = () if within is None else within
    is_set = lambda given: hasattr(given, "in_rows") and not isinstance(given, type)
    if not isinstance(within, list | tuple) or (within and is_set(within[0])):
        raise TypeError(f"within must be a list of triples. {_FORM}")
    for index, entry in enumerate(within):
        if not isinstance(entry, list | tuple) or len(entry) != 3:
            raise TypeError(f"within[{index}] is not a triple. {_FORM}")
        if not is_set(entry[0]):
            raise TypeError(
                f"within[{index}] must start with an instance of jaxgp.Set, such as "
                f"SecondOrderCone(), but starts with a {type(entry[0]).__name__}. {_FORM}"
            )
        if entry[1] is None or entry[2] is None:
            raise TypeError(f"within[{index}] holds None. Pass a matrix F, and 0.0 for no g.")
    return [Entry(*entry) for entry in within]


def with_sets(qp: QP, entries: list[Entry]) -> QP:
    """The problem with the rows `-F` under those of `G`, and `g` under `h`."""
    if not entries:
        return qp
    read = [_read(f"within[{index}]", entry, qp.q) for index, entry in enumerate(entries)]
    blocks, matrices, sides = zip(*read, strict=True)
    G, h = _stacked(qp.G, matrices), _joined(qp.h, sides)
    return qp.replace(G=G, h=h, within=Within(blocks, len(qp.b) + len(qp.h)))


def start_in_rows(qp: QP, earlier: Solution) -> jax.Array:
    """The multipliers of all rows of `G`, from a solution with the same entries."""
    found = [jnp.shape(part) for part in earlier.set_multipliers]
    if found != (wanted := [block.shape for block in qp.within.blocks]):
        raise ValueError(
            f"warm_start has set_multipliers of shapes {found}, but within needs {wanted}. "
            "Pass a solution of a problem with the same shapes, or use x0."
        )
    parts = [
        -y.ravel() if block.partners is None else -rotated_rows(block, y.ravel()) / 2
        for block, y in zip(qp.within.blocks, earlier.set_multipliers, strict=True)
    ]
    return (
        jnp.concatenate([earlier.multipliers.ineq, *parts]) if parts else earlier.multipliers.ineq
    )


def by_entries(solution: Solution, within: Within) -> Solution:
    """The solution with the multipliers and the certificate of each entry apart."""
    if not within:
        return solution
    multipliers, certificate = solution.multipliers, solution.certificate
    assert certificate is not None
    (ineq, normals), (weights, proof) = (_apart(v.ineq, within) for v in (multipliers, certificate))
    return solution.replace(
        multipliers=multipliers._replace(ineq=ineq),
        certificate=certificate._replace(ineq=weights),
        set_multipliers=normals,
        set_certificate=proof,
    )


@jax.jit
def _apart(z: jax.Array, within: Within) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    ineq, rest = cut(z, len(z) - within.rows)
    pairs = zip(within.replace(start=0).parts(0 - rest), within.blocks, strict=True)
    upright = lambda block, y: y if block.partners is None else upright_weights(block, y.ravel())
    return ineq, tuple(upright(block, part).reshape(block.shape) for part, block in pairs)


def _read(name: str, entry: Entry, q: jax.Array) -> tuple[Block, Any, Any]:
    """The block, and `F` and `g` with the rows of a stack one after the other."""
    (constraint, F, g), source = entry, f"there are {len(q)} variables"
    g = read_array(f"g of {name}", g)
    stack: tuple[int, ...] = ()
    if isinstance(F, Sparse) and F.values.ndim == 2:
        stack, F = (len(F.values), F.shape[0]), _unstacked(F)
    elif hasattr(F, "n_batch") and len(F.shape) == 3:
        stack, F = F.shape[:2], F.reshape(-1, F.shape[2])
    elif not is_structured(F) and (F := read_array(f"F of {name}", F)).ndim == 3:
        stack, F = F.shape[:2], F.reshape(F.shape[0] * F.shape[1], F.shape[2])
    F = read_matrix(f"F of {name}", F, q.dtype, len(q), source)
    is_stack = g.ndim == 2 and g.shape[1] > 1 and g.size == F.shape[0]
    shape = stack or (g.shape if is_stack else F.shape[:1])
    if not F.shape[0]:
        raise ValueError(f"F of {name} has no rows. Leave the entry out.")
    if g.shape not in ((), shape, shape[-1:], (*shape, 1)):
        raise ValueError(
            f"g of {name} has shape {g.shape}, but must have shape {shape}, to match F."
            + USE_VMAP * (g.ndim > len(shape))
        )
    xp = jnp if isinstance(g, jax.Array) else np
    g = xp.broadcast_to(g.reshape(shape) if g.ndim > len(shape) else g, shape)
    g = read_vector(f"g of {name}", g.reshape(-1), q.dtype)
    count = shape[0] if len(shape) == 2 else 1
    block = Block(constraint.in_rows(name, count, shape[-1], q.dtype), shape)
    return rotated(block, F, g) if isinstance(block.member, SecondOrder) else (block, F, g)


def _unstacked(F: Sparse) -> Sparse:
    """The matrices of a batch of values, one under the other."""
    (count, _), (rows, columns), xp = F.values.shape, F.shape, np if F.pattern else jnp
    shifted = (rows * xp.arange(count)[:, None] + F.rows).ravel()
    return Sparse(F.values.ravel(), shifted, xp.tile(F.columns, count), (count * rows, columns))


@jax.jit
def _joined(h: jax.Array, sides: tuple[jax.Array, ...]) -> jax.Array:
    # In h an infinity means no limit, but in g it is a fault.
    return jnp.concatenate([h, *(jnp.where(jnp.isinf(g), jnp.nan, g) for g in sides)])


def _stacked(G: Any, others: tuple[Any, ...]) -> Any:
    """`G` above the negatives of the others, in the most general kind among them."""
    parts = G, *others
    shape = sum(part.shape[0] for part in parts), G.shape[1]
    if any(isinstance(part, Operator) for part in parts):
        return Operator(_Products(parts), shape)
    if not any(map(is_structured, parts)):
        require_size("within", shape)
        # A known matrix must stay known under jit, or a sparse problem would lose its zeros.
        with jax.ensure_compile_time_eval():
            return jnp.concatenate([G, *(-F for F in others)])
    sparse = [p if isinstance(p, Sparse) else Sparse.of(p) for p in parts]
    xp: Any = np if all(part.pattern for part in sparse) else jnp
    values, rows, columns = zip(*(part.inside() for part in sparse), strict=True)
    firsts = np.cumsum([0, *(part.shape[0] for part in sparse[:-1])], dtype=np.int32)
    rows = xp.concatenate([first + own for first, own in zip(firsts, rows, strict=True)])
    join = np.concatenate if all(isinstance(v, np.ndarray) for v in values) else jnp.concatenate
    return Sparse(
        join([values[0], *(-v for v in values[1:])]), rows, xp.concatenate(columns), shape
    )


class _Products(Module):
    parts: tuple[Any, ...]

    def __call__(self, x: jax.Array) -> jax.Array:
        top, *rest = (product(part, x) for part in self.parts)
        return jnp.concatenate([top, *(-image for image in rest)])
