"""Which entries of a traced function's Jacobian can be nonzero.

The program that is followed is the derivative, a linear map of the tangent. So custom rules count,
and no function needs a rule here but the linear ones. Each array gets a table of the variables that
its entries depend on. An operation that is not understood makes all of its results depend on all
that it reads, so a pattern can be too large but never too small.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxgp.tracing import tables
from jaxgp.tracing.tables import Table, copied, numbered, union
from jaxgp.xla.internals import (
    CHANGED,
    apply_equation,
    body_of,
    equations_in,
    is_reference,
    operation_of,
)

# A scan of up to this many operations in all is followed turn by turn, with its indices.
MOST_UNROLLED = 1024
_names = lambda text: frozenset(text.split())
_ELEMENTWISE = _names(
    "add add_any complex conj convert_element_type copy div imag ldexp mul name neg pvary real "
    "reduce_precision reshard select_n sharding_constraint stop_gradient sub"
)
# Each entry of a result is a copy of at most one entry of the operands.
_COPYING = _names(
    "broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev "
    "select_n slice split squeeze stack tile transpose unstack"
)
# Each entry of an operand goes into at most one entry of the result.
_SCATTERING = _names("scatter scatter-add scatter-sub")
_CALLING = _names("checkpoint closed_call custom_jvp_call custom_vjp_call jit remat2")


class Entry(NamedTuple):
    """An array's table and, if it holds integers that are known, its value."""

    table: Table
    value: Any = None


def dependence(function: Callable[..., jax.Array], x: Any, *others: Any) -> Table | None:
    """The pattern of the Jacobian of `function(x, *others)` in `x`, or None if dense or unknown."""
    derivative = lambda dx, x, *others: jax.jvp(lambda x: function(x, *others), (x,), (dx,))[1]
    closed = jax.make_jaxpr(derivative)(x, x, *others)
    # What passes through a mutable array leaves no trace in the results of operations.
    if any(is_reference(atom.aval) for eqn in equations_in(body_of(closed)) for atom in eqn.invars):
        return None
    rest = [_constant(None, aval, x.size) for aval in closed.in_avals[1:]]
    with jax.ensure_compile_time_eval(), contextlib.suppress(MemoryError):
        return _follow(closed, [Entry(tables.identity(x.size)), *rest], x.size)[0].table
    return None


def _constant(value: Any, aval: Any, width: int) -> Entry:
    is_known = not (_is_inexact(aval) or isinstance(value, jax.core.Tracer))
    return Entry(tables.empty(aval.size, width), value if is_known else None)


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
    (name, settings), avals = operation_of(eqn), [var.aval for var in eqn.outvars]
    if name in ("optimization_barrier", "device_put"):
        return inputs
    if name in _CALLING:
        return _follow(settings.get("jaxpr") or settings["call_jaxpr"], inputs, width)
    is_exact, values = not any(map(_is_inexact, avals)), [each.value for each in inputs]
    if is_exact and not eqn.effects and all(value is not None for value in values):
        found = apply_equation(jaxpr, eqn, *values)
        return [_constant(*pair, width) for pair in zip(found, avals, strict=True)]
    if not any(each.table.nnz for each in inputs):
        return [_constant(None, aval, width) for aval in avals]
    with contextlib.suppress(*CHANGED):
        if results := _tables(jaxpr, eqn, inputs, width):
            return list(map(Entry, results))
    everything = union(*(tables.merged(each.table, np.zeros(1, int), 1) for each in inputs))
    return [Entry(copied(everything, np.zeros(aval.size, int))) for aval in avals]


def _tables(jaxpr: Jaxpr, eqn: Any, inputs: list[Entry], width: int) -> list[Table] | None:
    """The tables of the results, or None for an operation that is not understood."""
    name, shape, given = operation_of(eqn)[0], eqn.outvars[0].aval.shape, [t for t, _ in inputs]
    shapes = [atom.aval.shape for atom in eqn.invars]
    spread = lambda table, own: copied(table, np.broadcast_to(numbered(own), shape))
    if name in _COPYING | _SCATTERING and (moved := _of_move(jaxpr, eqn, inputs, width)):
        return moved
    if name in _ELEMENTWISE:
        return [union(*map(spread, given, shapes))]
    if name == "reduce_sum":
        return [tables.reduced(given[0], shapes[0], eqn.params["axes"])]
    if name == "cumsum":
        axis = eqn.params["axis"]
        lines = tables.reduced(given[0], shape, [axis])
        return [spread(lines, (*shape[:axis], 1, *shape[axis + 1 :]))]
    if name == "dot_general":
        return [tables.of_product(given, shapes, *eqn.params["dimension_numbers"])]
    if name == "conv_general_dilated" and not given[1].nnz and eqn.params["batch_group_count"] == 1:
        return [_of_convolution(given[0], shapes[0], shapes[1], shape, eqn.params)]
    if name == "cond":
        branches = (_follow(branch, inputs[1:], width) for branch in eqn.params["branches"])
        return [union(*(t for t, _ in results)) for results in zip(*branches, strict=True)]
    if name == "scan":
        return _of_scan(eqn, inputs, width)
    return None


def _of_move(jaxpr: Jaxpr, eqn: Any, inputs: list[Entry], width: int) -> list[Table] | None:
    """Differentiate the operation along the entries' numbers, from one, to see where they go."""
    moving = [i for i, atom in enumerate(eqn.invars) if _is_inexact(atom.aval)]
    table, result = tables.stacked([inputs[i].table for i in moving], width), eqn.outvars[0].aval
    has_indices = sum(each.value is not None for each in inputs) + len(moving) == len(inputs)
    if not has_indices or max(table.shape[0], result.size) * jnp.finfo(result.dtype).eps >= 1:
        return None

    def move(*arrays: Any) -> list[jax.Array]:
        given = dict(zip(moving, arrays, strict=True))
        return apply_equation(jaxpr, eqn, *(given.get(i, v) for i, (_, v) in enumerate(inputs)))

    shapes = [eqn.invars[i].aval.shape for i in moving]
    starts = np.cumsum([1, *map(math.prod, shapes[:-1])], dtype=int)
    numbers = [
        np.array(numbered(s) + at, result.dtype) for s, at in zip(shapes, starts, strict=True)
    ]
    index = lambda array: np.ravel(array).real.astype(int) - 1
    if eqn.primitive.name in _COPYING:
        # A fill value would pass for a number, but its derivative is zero.
        return [copied(table, index(sources)) for sources in jax.jvp(move, numbers, numbers)[1]]
    targets = jax.vjp(move, *numbers)[1]([np.array(numbered(result.shape) + 1, result.dtype)])
    return [tables.merged(table, np.concatenate(list(map(index, targets))), result.size)]


def _of_convolution(table: Table, given: Any, kernel: Any, result: Any, settings: Any) -> Table:
    """A result reads its window, in every feature."""
    orders = settings["dimension_numbers"]
    source, taps, target = (
        np.take(shape, order) for shape, order in zip((given, kernel, result), orders, strict=True)
    )
    windows = map(
        tables.window,
        zip(target[2:], source[2:], strict=True),
        taps[2:],
        settings["window_strides"],
        (low for low, _ in settings["padding"]),
        zip(settings["lhs_dilation"], settings["rhs_dilation"], strict=True),
    )
    factors = [tables.identity(source[0]), Table(np.ones((target[1], source[1]), bool)), *windows]
    table = tables.along_axes(copied(table, numbered(given).transpose(orders[0])), factors)
    return copied(table, numbered(target).transpose(np.argsort(orders[2])))


def _of_scan(eqn: Any, inputs: list[Entry], width: int) -> list[Table]:
    # Releases of JAX name the groups differently, but in all only what is scanned has an axis more.
    body = body_of(eqn.params["jaxpr"])
    whole = lambda *sides: sum(a.aval.ndim == b.aval.ndim for a, b in zip(*sides, strict=True))
    end = whole(eqn.invars, body.invars)
    first = end - whole(eqn.outvars, body.outvars)
    is_short = 0 < eqn.params["length"] * len(list(equations_in(body))) <= MOST_UNROLLED
    follow = _turn_by_turn if is_short else _all_turns
    return follow(eqn, inputs[:first], inputs[first:end], inputs[end:], width)


def _turn_by_turn(
    eqn: Any, fixed: list[Entry], carried: list[Entry], scanned: list[Entry], width: int
) -> list[Table]:
    length, way = eqn.params["length"], -1 if eqn.params["reverse"] else 1

    def part(entry: Entry, turn: int) -> Entry:
        size, value = entry.table.shape[0] // length, entry.value
        rows = entry.table[turn * size : (turn + 1) * size]
        return Entry(rows, None if value is None else value[turn])

    outputs = []
    for turn in range(length)[::way]:
        parts = [part(entry, turn) for entry in scanned]
        results = _follow(eqn.params["jaxpr"], fixed + carried + parts, width)
        carried = results[: len(carried)]
        outputs.append([table for table, _ in results[len(carried) :]])
    columns = zip(*outputs[::way], strict=True)
    return [table for table, _ in carried] + [tables.stacked([*c], width) for c in columns]


def _all_turns(
    eqn: Any, fixed: list[Entry], carried: list[Entry], scanned: list[Entry], width: int
) -> list[Table]:
    """The carry gets one table for all turns. What a turn reads directly is still its own."""
    length, first, end = eqn.params["length"], len(fixed), len(fixed) + len(carried)
    reads, ends = _reads(eqn.params["jaxpr"], fixed, carried, scanned)
    own = [table for table, _ in scanned]
    pairs = zip(own, eqn.invars[end:], strict=True)
    slices = [tables.reduced(table, atom.aval.shape, [0]) for table, atom in pairs]
    state = tables.stacked([table for table, _ in fixed + carried] + slices, width)
    # Only the rows of the carry read anything.
    before, after = (tables.empty(rows, ends[-1]) for rows in (ends[first], ends[-1] - ends[end]))
    turn = tables.stacked([before, *reads[: len(carried)], after], ends[-1])
    for _ in range(length):
        known, state = state.nnz, union(state, tables.composed(turn, state))
        if state.nnz == known:
            break

    def output(read: Table) -> Table:
        shared = tables.composed(read[:, : ends[end]], state[: ends[end]])
        blocks = (read[:, start:stop] for start, stop in itertools.pairwise(ends[end:]))
        direct = lambda table, block: tables.along_axes(table, [tables.identity(length), block])
        turns = np.tile(np.arange(read.shape[0]), length)
        return union(copied(shared, turns), *map(direct, own, blocks))

    last = [state[start:stop] for start, stop in itertools.pairwise(ends[first : end + 1])]
    return last + list(map(output, reads[len(carried) :]))


def _reads(
    body: Any, fixed: list[Entry], carried: list[Entry], scanned: list[Entry]
) -> tuple[list[Table], np.ndarray]:
    """The tables of a scan's body in its own inputs, and where each of those starts and ends."""
    ends = np.cumsum([0, *(aval.size for aval in body.in_avals)])
    inputs, width = tables.identity(ends[-1]), int(ends[-1])
    values = [value for _, value in fixed] + [None] * len(carried + scanned)
    moves = np.array([table.nnz > 0 for table, _ in fixed + carried + scanned])
    carries = slice(len(fixed), len(fixed + carried))

    def entry(k: int) -> Entry:
        rows = inputs[ends[k] : ends[k + 1]]
        return Entry(rows if moves[k] else tables.empty(*rows.shape), values[k])

    # A tangent that starts at zero may be set in a later turn.
    while True:
        reads = [table for table, _ in _follow(body, list(map(entry, range(len(moves)))), width)]
        is_set = np.array([table.nnz > 0 for table in reads[: len(carried)]], bool)
        if (is_set <= moves[carries]).all():
            return reads, ends
        moves[carries] |= is_set
