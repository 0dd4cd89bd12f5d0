"""Turns the like terms of a Python loop back into operations on arrays.

A sum written as a loop over data traces to thousands of scalar operations, and XLA takes minutes to
compile its gradient. Equations at the same place in terms of the same form run here as one `vmap`.
Each term is computed by the same operations as before, and sums keep their order.
"""

import functools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal, Var

from jaxgp.xla.internals import Closed, Equation, apply_equation, body_of, equations_in

# A function with no more operations than this compiles quickly as it is.
LONGEST_PLAIN = 200
# Fewer like equations than this are cheaper to compile one by one than to gather.
SMALLEST_GROUP = 6
# Stacking copies its arrays, which costs more than it saves past this many entries.
LARGEST_STACKED = 256
# The primitives that cost no more and mean no less under `vmap`. A branch or a factorization does.
_MAPPABLE = """
    abs add add_any and asin acos atan atan2 broadcast_in_dim concatenate convert_element_type cos
    cosh div dot_general dynamic_slice eq erf erfc exp exp2 expm1 ge gt integer_pow jit le lgamma
    log log1p logistic lt max min mul ne neg not or pow reduce_sum reshape rsqrt select_n sign sin
    sinh slice sqrt square squeeze sub tan tanh
"""
MAPPABLE = frozenset(_MAPPABLE.split())
# `jit` keys its caches on this, as on JAX's own settings.
ENABLED = jax.make_user_context(True)


def rerolling(enabled: bool) -> AbstractContextManager[None]:
    """A context that says whether `minimize` may turn a long Python loop into array operations.

    That shortens compiling, and is on by default. Without it a function is compiled as written.

    Examples:
        >>> with jaxgp.rerolling(False):
        ...     print(jaxgp.minimize(lambda x: sum((x - k) ** 2 for k in range(3)), 0.0).x.round(6))
        1.0
    """
    return ENABLED(bool(enabled))


class Stack:
    """The results of a group of equations, one to a row."""

    def __init__(self, array: jax.Array) -> None:
        self.array = array

    @functools.cached_property
    def rows(self) -> Sequence[jax.Array]:
        """Each result alone."""
        return jnp.unstack(self.array)


class Row(NamedTuple):
    """One result in a stack."""

    stack: Stack
    place: int


def length(jaxpr: Jaxpr | Closed) -> int:
    """The number of operations, with those inside calls, loops and branches."""
    return sum(1 for _ in equations_in(jaxpr))


def evaluate_rerolled(closed: Closed, *arguments: jax.Array) -> list[jax.Array]:
    """The outputs of a jaxpr that has no effects."""
    jaxpr = body_of(closed)
    inputs = zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True)
    values: dict[Var, Any] = dict(inputs)
    read = lambda atom: atom.val if isinstance(atom, Literal) else values[atom]
    for group in _groups(closed):
        if len(group) < SMALLEST_GROUP:
            for eqn in group:
                results = _apply_to_one(jaxpr, eqn, list(map(read, eqn.invars)))
                values.update(zip(eqn.outvars, results, strict=True))
            continue
        columns = list(zip(*(eqn.invars for eqn in group), strict=True))
        is_shared = [all(isinstance(a, Var) and a is atoms[0] for a in atoms) for atoms in columns]
        operands = [
            _alone(read(atoms[0])) if shared else _stacked(list(map(read, atoms)), atoms[0].aval)
            for atoms, shared in zip(columns, is_shared, strict=True)
        ]
        axes = [None if shared else 0 for shared in is_shared]
        for position, array in enumerate(_apply_to_all(jaxpr, group, operands, axes)):
            stack = Stack(array)
            values.update((eqn.outvars[position], Row(stack, i)) for i, eqn in enumerate(group))
    return [_alone(read(atom)) for atom in jaxpr.outvars]


def _groups(closed: Closed) -> list[list[Equation]]:
    """The equations that matter, in groups of like ones, each after the groups that it reads.

    Like equations have the same form all the way down to the inputs, and feed the same outputs.
    So a derivative reaches all of a group or none, and no zero tangent meets an infinite slope.
    """
    jaxpr = body_of(closed)
    known: dict[Hashable, int] = {}
    is_fixed = lambda value: not isinstance(value, jax.core.Tracer)
    fixed = {var for var, c in zip(jaxpr.constvars, closed.consts, strict=True) if is_fixed(c)}
    forms: dict[Var, Hashable] = {v: v for v in (*jaxpr.constvars, *jaxpr.invars) if v not in fixed}
    form_of = lambda atom: atom.aval if isinstance(atom, Literal) else forms.get(atom, atom.aval)
    uses = _uses(jaxpr)
    groups: dict[tuple[int, Hashable], list[Equation]] = defaultdict(list)
    for eqn in jaxpr.eqns:
        # Forms are numbered as they appear, so each has a higher number than its operands.
        is_mappable = _is_mappable(eqn)
        operation = (eqn.primitive, _settings(eqn)) if is_mappable else id(eqn)
        number = known.setdefault((operation, *map(form_of, eqn.invars)), len(known))
        is_cut = eqn.primitive.name in ("split", "unstack")
        forms.update((v, (number, v.aval if is_cut else i)) for i, v in enumerate(eqn.outvars))
        fed = tuple(frozenset(uses[var]) for var in eqn.outvars)
        large = [a for a in eqn.invars if is_mappable and _type(a).size > LARGEST_STACKED]
        if any(fed):
            groups[number, (fed, *map(id, large))].append(eqn)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def _uses(jaxpr: Jaxpr) -> dict[Var, set[int | None]]:
    """The outputs whose derivative each value enters. None marks a use with no derivative."""
    uses: dict[Var, set[int | None]] = defaultdict(set)
    for position, atom in enumerate(jaxpr.outvars):
        if isinstance(atom, Var):
            uses[atom].add(position)
    for eqn in reversed(jaxpr.eqns):
        fed = set().union(*(uses[var] for var in eqn.outvars))
        is_smooth = any(jnp.issubdtype(_type(var).dtype, jnp.inexact) for var in eqn.outvars)
        if fed and (eqn.primitive.name == "stop_gradient" or not is_smooth):
            fed = {None}
        for atom in eqn.invars:
            if isinstance(atom, Var):
                uses[atom] |= fed
    return uses


def _is_mappable(eqn: Equation) -> bool:
    atoms = [*eqn.invars, *eqn.outvars]
    if eqn.primitive.name not in MAPPABLE or not all(map(_is_numeric, atoms)):
        return False
    inner = eqn.params["jaxpr"].eqns if eqn.primitive.name == "jit" else ()
    is_small = all(_type(var).size <= LARGEST_STACKED for var in eqn.outvars)
    return is_small and all(map(_is_mappable, inner))


def _is_numeric(atom: Var | Literal) -> bool:
    """Whether NumPy can stack such values. It cannot stack random keys."""
    return not jnp.issubdtype(_type(atom).dtype, jax.dtypes.extended)


def _settings(eqn: Equation) -> Hashable:
    """What like equations share. Slices may start anywhere."""
    return eqn.outvars[0].aval if _is_window(eqn) else tuple(eqn.params.items())


def _is_window(eqn: Equation) -> bool:
    return eqn.primitive.name == "slice" and set(eqn.params["strides"] or [1]) == {1}


def _apply(jaxpr: Jaxpr, eqn: Equation, *operands: jax.Array) -> list[jax.Array]:
    if eqn.primitive.name == "jit" and length(eqn.params["jaxpr"]) > LONGEST_PLAIN:
        return evaluate_rerolled(eqn.params["jaxpr"], *operands)
    return apply_equation(jaxpr, eqn, *operands)


def _apply_to_one(jaxpr: Jaxpr, eqn: Equation, values: list[Any]) -> list[jax.Array]:
    """A list of rows is joined by one gather, since XLA compiles a kernel for each operand."""
    joins = eqn.primitive.name == "concatenate" and eqn.params["dimension"] == 0
    if (
        joins
        and _is_numeric(eqn.outvars[0])
        and len({_type(atom).shape for atom in eqn.invars}) == 1
    ):
        return [jnp.reshape(_stacked(values, eqn.invars[0].aval), _type(eqn.outvars[0]).shape)]
    return _apply(jaxpr, eqn, *map(_alone, values))


def _apply_to_all(
    jaxpr: Jaxpr, group: list[Equation], operands: list[jax.Array], axes: list[int | None]
) -> list[jax.Array]:
    first = group[0]
    if not _is_window(first):
        apply = functools.partial(_apply, jaxpr, first)
        return jax.vmap(apply, tuple(axes), axis_size=len(group))(*operands)
    shape = _type(first.outvars[0]).shape
    cut = lambda array, start: lax.dynamic_slice(array, start, shape, allow_negative_indices=False)
    starts = np.array([eqn.params["start_indices"] for eqn in group], np.int32)
    return [jax.vmap(cut, (axes[0], 0))(operands[0], list(starts.T))]


def _type(atom: Var | Literal) -> Any:
    return atom.aval


def _alone(value: Any) -> jax.Array:
    return value.stack.rows[value.place] if isinstance(value, Row) else value


def _stacked(values: list[Any], aval: Any) -> Any:
    """The values as the rows of one array."""
    if not any(isinstance(value, Row | jax.core.Tracer) for value in values):
        return np.array(values, aval.dtype)
    alone = lambda value: Row(Stack(jnp.asarray(value, aval.dtype)[None]), 0)
    rows = [value if isinstance(value, Row) else alone(value) for value in values]
    stacks = list(dict.fromkeys(row.stack for row in rows))
    starts = dict(zip(stacks, np.cumsum([0] + [len(s.array) for s in stacks]), strict=False))
    array = jnp.concatenate([stack.array for stack in stacks])
    places = np.array([starts[row.stack] + row.place for row in rows], np.int32)
    if (np.diff(places) == 1).all():
        return array[places[0] : places[-1] + 1]
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
