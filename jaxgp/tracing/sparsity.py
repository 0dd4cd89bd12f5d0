"""Which entries of a traced function's result can depend on which entries of its argument.

Each array of the program gets a sparse table, with a row for each of its entries and a column for
each variable. An operation that is not understood makes all of its results depend on all that it
reads, so a pattern can be too large but never too small.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend.core import Jaxpr, Literal
from scipy.sparse import csr_array as Table

from jaxgp.xla.internals import CHANGED, apply_equation, body_of

# A table with more entries than this takes seconds, and belongs to no sparse problem.
MOST_ENTRIES = 2**25
_names = lambda text: frozenset(text.split())
_ELEMENTWISE = _names(
    "abs acos acosh add add_any asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type "
    "copy cos cosh digamma div erf erf_inv erfc exp exp2 expm1 floor integer_pow lgamma log log1p "
    "logistic max min mul neg one_minus_square pow pvary reduce_precision rem round rsqrt select_n "
    "sign sin sinh sqrt square stop_gradient sub tan tanh"
)
# Each entry of a result is a copy of at most one entry of the operands.
_COPYING = _names(
    "broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev slice "
    "split squeeze stack tile transpose unstack"
)
# Each entry of an operand goes into at most one entry of the result.
_SCATTERING = _names("scatter scatter-add scatter-sub")
_REDUCING = _names("reduce_max reduce_min reduce_prod reduce_sum")
_CALLING = _names("checkpoint closed_call custom_jvp_call custom_vjp_call jit remat2")


class Entry(NamedTuple):
    """An array's table and, if it holds integers that are known, its value."""

    table: Table
    value: Any = None


def dependence(function: Callable[..., jax.Array], x: Any, *others: Any) -> Table | None:
    """The pattern of the Jacobian of `function(x, *others)` in `x`, or None if it is too dense."""
    closed = jax.make_jaxpr(function)(x, *others)
    rest = [_constant(None, aval, x.size) for aval in closed.in_avals[1:]]
    with jax.ensure_compile_time_eval(), contextlib.suppress(MemoryError):
        identity = scipy.sparse.eye_array(x.size, dtype=bool, format="csr")
        return _follow(closed, [Entry(identity), *rest], x.size)[0].table
    return None


def _constant(value: Any, aval: Any, width: int) -> Entry:
    is_known = not (_is_inexact(aval) or isinstance(value, jax.core.Tracer))
    return Entry(Table((aval.size, width), dtype=bool), value if is_known else None)


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _follow(closed: Any, inputs: list[Entry], width: int) -> list[Entry]:
    jaxpr, consts = body_of(closed), getattr(closed, "consts", ())
    seen = {v: _constant(c, v.aval, width) for v, c in zip(jaxpr.constvars, consts, strict=True)}
    seen.update(zip(jaxpr.invars, inputs, strict=True))
    read = lambda a: _constant(a.val, a.aval, width) if isinstance(a, Literal) else seen[a]
    for eqn in jaxpr.eqns:
        results = _results(jaxpr, eqn, list(map(read, eqn.invars)), width)
        seen.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _results(jaxpr: Jaxpr, eqn: Any, inputs: list[Entry], width: int) -> list[Entry]:
    name, avals = eqn.primitive.name, [var.aval for var in eqn.outvars]
    if name == "optimization_barrier":
        return inputs
    if name in _CALLING:
        return _follow(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs, width)
    is_exact, values = not any(map(_is_inexact, avals)), [each.value for each in inputs]
    if is_exact and not eqn.effects and all(value is not None for value in values):
        found = apply_equation(jaxpr, eqn, *values)
        return [_constant(*pair, width) for pair in zip(found, avals, strict=True)]
    if is_exact or not any(each.table.nnz for each in inputs):
        return [_constant(None, aval, width) for aval in avals]
    with contextlib.suppress(*CHANGED):
        if tables := _tables(jaxpr, eqn, inputs, width):
            return list(map(Entry, tables))
    everything = _union(*(_merged(each.table, np.zeros(1, int), 1) for each in inputs))
    return [Entry(_copied(everything, np.zeros(aval.size, int))) for aval in avals]


def _tables(jaxpr: Jaxpr, eqn: Any, inputs: list[Entry], width: int) -> list[Table] | None:
    """The tables of the results, or None for an operation that is not understood."""
    name, shape, tables = eqn.primitive.name, eqn.outvars[0].aval.shape, [t for t, _ in inputs]
    shapes = [atom.aval.shape for atom in eqn.invars]
    if name in _ELEMENTWISE:
        spread = lambda table, own: _copied(table, np.broadcast_to(_numbered(own), shape))
        return [_union(*map(spread, tables, shapes))]
    if name in _REDUCING:
        return [_reduced(tables[0], shapes[0], eqn.params["axes"])]
    if name == "dot_general":
        return [_of_product(tables, shapes, *eqn.params["dimension_numbers"])]
    if name == "cond":
        branches = (_follow(branch, inputs[1:], width) for branch in eqn.params["branches"])
        return [_union(*(t for t, _ in results)) for results in zip(*branches, strict=True)]
    if name == "scan":
        return _of_scan(eqn, tables, width)
    if name in _COPYING | _SCATTERING:
        return _of_move(jaxpr, eqn, inputs)
    return None


def _of_move(jaxpr: Jaxpr, eqn: Any, inputs: list[Entry]) -> list[Table] | None:
    """Run the operation on the entries' own numbers, counted from one, to see where they go."""
    moving = [i for i, atom in enumerate(eqn.invars) if _is_inexact(atom.aval)]
    table, result = scipy.sparse.vstack([inputs[i].table for i in moving]), eqn.outvars[0].aval
    has_indices = sum(each.value is not None for each in inputs) + len(moving) == len(inputs)
    if not has_indices or max(table.shape[0], result.size) * jnp.finfo(result.dtype).eps >= 1:
        return None

    def move(*arrays: Any) -> list[jax.Array]:
        given = dict(zip(moving, arrays, strict=True))
        return apply_equation(jaxpr, eqn, *(given.get(i, v) for i, (_, v) in enumerate(inputs)))

    shapes = [eqn.invars[i].aval.shape for i in moving]
    starts = np.cumsum([1, *map(math.prod, shapes[:-1])], dtype=int)
    numbers = [
        np.array(_numbered(s) + at, result.dtype) for s, at in zip(shapes, starts, strict=True)
    ]
    index = lambda array: np.nan_to_num(np.ravel(array)).astype(int) - 1
    if eqn.primitive.name in _COPYING:
        return [_copied(Table(table), index(sources)) for sources in move(*numbers)]
    targets = jax.vjp(move, *numbers)[1]([np.array(_numbered(result.shape) + 1, result.dtype)])
    return [_merged(Table(table), np.concatenate(list(map(index, targets))), result.size)]


def _of_product(tables: list[Table], shapes: list[Any], summed: Any, batch: Any) -> Table:
    """An entry of a product depends on one line of each factor."""
    lines, places = [], []
    for table, shape, own_summed, own_batch in zip(tables, shapes, summed, batch, strict=True):
        kept = [axis for axis in range(len(shape)) if axis not in own_summed]
        order = [*own_batch, *(axis for axis in kept if axis not in own_batch)]
        numbers = _numbered([shape[axis] for axis in kept]).transpose(list(map(kept.index, order)))
        places.append(numbers.reshape(math.prod(shape[axis] for axis in own_batch), -1))
        lines.append(_reduced(table, shape, own_summed))
    return _union(
        *map(_copied, lines, np.broadcast_arrays(places[0][..., None], places[1][:, None]))
    )


def _of_scan(eqn: Any, tables: list[Table], width: int) -> list[Table]:
    """The turns are not told apart, but the entries within a turn are."""
    # Releases of JAX name the groups differently, but in all only what is scanned has an axis more.
    body = body_of(eqn.params["jaxpr"])
    whole = lambda *sides: sum(a.aval.ndim == b.aval.ndim for a, b in zip(*sides, strict=True))
    count = whole(eqn.outvars, body.outvars)
    first = whole(eqn.invars, body.invars) - count
    fixed, carried = tables[:first], tables[first : first + count]
    pairs = zip(tables[first + count :], eqn.invars[first + count :], strict=True)
    slices = [_reduced(table, atom.aval.shape, [0]) for table, atom in pairs]
    size = lambda tables: sum(table.nnz for table in tables)
    while True:
        inputs = list(map(Entry, fixed + carried + slices))
        results = [each.table for each in _follow(eqn.params["jaxpr"], inputs, width)]
        before, carried = size(carried), list(map(_union, carried, results))
        if size(carried) == before:
            turns = lambda table: np.tile(np.arange(table.shape[0]), eqn.params["length"])
            return carried + [_copied(table, turns(table)) for table in results[count:]]


def _numbered(shape: Any) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _union(*tables: Table) -> Table:
    return functools.reduce(operator.add, tables)


def _copied(table: Table, sources: np.ndarray) -> Table:
    """The rows at `sources`, and an empty row for a negative one."""
    sources = sources.ravel()
    if np.diff(table.indptr)[sources[sources >= 0]].sum() > MOST_ENTRIES:
        raise MemoryError
    return Table(_incidence(sources, table.shape[0]) @ table)


def _merged(table: Table, targets: np.ndarray, count: int) -> Table:
    """`count` rows, each the union of those that have it as their target."""
    return Table(_incidence(np.broadcast_to(targets, table.shape[:1]), count).T @ table)


def _reduced(table: Table, shape: Any, axes: Any) -> Table:
    kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
    return _merged(table, np.broadcast_to(_numbered(kept), shape).ravel(), math.prod(kept))


def _incidence(places: np.ndarray, count: int) -> Table:
    (rows,) = np.nonzero(places >= 0)
    return Table((np.ones(len(rows), bool), (rows, places[rows])), shape=(len(places), count))
