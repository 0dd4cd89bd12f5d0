"""The door of `optimal_control`: check the input, flatten it, and trace each function once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.control.plan import Plan
from jaxgp.control.problem import Functions, Problem, joined
from jaxgp.core.calls import call_with_data
from jaxgp.core.frames import without_pandas
from jaxgp.core.inputs import as_array, require_range
from jaxgp.core.module import PyTree
from jaxgp.core.rounding import require_spread
from jaxgp.core.sealed import seal, unseal
from jaxgp.core.solution import Multipliers
from jaxgp.sets.base import scalar
from jaxgp.sets.box import Box
from jaxgp.sets.points import Layout, as_point, outline, ravel, spread
from jaxgp.tracing.closures import Traced, hoist_differentiable
from jaxgp.xla import control


class Shapes(NamedTuple):
    """One state and one control, in the working dtype, and the number of steps."""

    state: PyTree
    control: PyTree
    horizon: int

    @classmethod
    def of(cls, x0: PyTree, controls: PyTree) -> "Shapes":
        """Read them off the first state and the guess."""
        lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(controls)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise ValueError(
                "controls must have a leading axis with an entry for each step, "
                f"but has {outline(controls)}."
            )
        return cls(x0, jax.tree.map(lambda leaf: leaf[0], controls), lengths.pop()[0])

    def rows(self, name: str, tree: PyTree, like: PyTree, length: int) -> jax.Array:
        """A pytree with a leading axis as a matrix, checked against the pytree for one stage."""
        wanted = jax.tree.map(lambda a: jax.ShapeDtypeStruct((length, *a.shape), a.dtype), like)
        if outline(tree) != outline(wanted):
            raise ValueError(
                f"{name} must have the shapes {outline(wanted)}, but has {outline(tree)}."
            )
        return jax.vmap(lambda one: ravel(one)[0])(seal(tree)).astype(self.dtype)

    @property
    def dtype(self) -> np.dtype:
        """The working dtype."""
        return jax.tree.leaves(self.state)[0].dtype


def read_problem(
    shapes: Shapes, functions: tuple, stages: PyTree, args: Any, boxes: tuple, elastic: Any
) -> Problem:
    """The flat program. `functions` are the user's, in the order of `Functions`."""
    x0, stages = ravel(shapes.state)[0], _read_stages(stages, shapes)
    on_controls = _read_bounds("control_bounds", boxes[0], shapes.control, shapes)
    on_states = _read_bounds("state_bounds", boxes[1], shapes.state, shapes)
    lb, ub = map(joined, on_controls, on_states, (-jnp.inf, jnp.inf))
    weight, args = _read_elastic(elastic, x0), args if isinstance(args, tuple) else (args,)
    stage = jax.tree.map(lambda leaf: leaf[0], stages)

    def trace(others: PyTree) -> Functions:
        x = control.vary_like(jnp.zeros_like(lb[0]), others)
        pairs = zip(Functions._fields, functions, strict=True)
        return Functions(*(_traced(name, f, shapes, args, stage, x) for name, f in pairs))

    traced = trace(None)
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Under shard_map a trace is typed by mesh axes, and x varies wherever the problem does.
        traced = trace((traced, x0, stages, lb, ub, weight))
    counts = tuple(function.program.sizes[0] for function in traced[3:])
    layouts = Layout.of(shapes.state), Layout.of(shapes.control)
    return Problem(traced, x0, stages, lb, ub, weight, counts, *layouts)


def read_plan(
    problem: Problem, shapes: Shapes, plan: Any
) -> tuple[jax.Array, jax.Array, Multipliers]:
    """The flat controls, states and multipliers of a warm start."""
    if not isinstance(plan, Plan):
        raise TypeError("warm_start must be an earlier Plan. To start from a guess, pass states=.")
    flat = lambda x: (
        shapes.rows("warm_start.controls", x["controls"], shapes.control, shapes.horizon),
        shapes.rows("warm_start.states", x["states"], shapes.state, shapes.horizon + 1),
    )
    point, (ineq, eq, bounds), counts = flat(plan.x), plan.multipliers, problem.counts
    wanted = (shapes.horizon, sum(counts[:2])), (shapes.horizon + 1, problem.state.size + counts[2])
    # A plan for other constraints still gives a point.
    ineq, eq = (
        jnp.asarray(given, shapes.dtype) if given.shape == shape else jnp.zeros(shape, shapes.dtype)
        for given, shape in zip((ineq, eq), wanted, strict=True)
    )
    return *point, Multipliers(ineq, eq, flat(bounds))


def _read_elastic(elastic: Any, like: jax.Array) -> jax.Array:
    if isinstance(elastic, bool):
        raise TypeError("elastic is the weight of the penalty. Pass a number, such as 100.0.")
    if elastic is not None:
        require_range("the penalty", "weight elastic", elastic, at_least=0)
    return scalar("elastic", jnp.inf if elastic is None else elastic, like)


def _read_stages(stages: PyTree, shapes: Shapes) -> PyTree:
    if stages is None:
        return jnp.arange(shapes.horizon, dtype=jnp.int32)
    is_numbers = lambda node: isinstance(node, list) and all(map(np.isscalar, node))
    read = lambda leaf: (
        leaf if isinstance(leaf, jax.Array) else jnp.asarray(as_array("stages", leaf))
    )
    require_spread("stages", stages)
    stages = jax.tree.map(read, without_pandas("stages", stages), is_leaf=is_numbers)
    if any(leaf.shape[:1] != (shapes.horizon,) for leaf in jax.tree.leaves(stages)):
        raise ValueError(
            f"stages must have a leading axis of {shapes.horizon}, as controls has, but has "
            f"{outline(stages)}. Pass what all steps share in args."
        )
    return stages


def _read_bounds(name: str, box: Any, like: PyTree, shapes: Shapes) -> list[jax.Array]:
    """The lower and the upper bounds, with a row for each step."""
    if not isinstance(box, Box | None):
        raise TypeError(f"{name} must be a jaxgp.Box(lb, ub), but is a {type(box).__name__}.")
    box = box or Box()
    stacked = jax.tree.map(lambda a: jnp.zeros((shapes.horizon, *a.shape), a.dtype), like)

    def read(side: str, bound: PyTree, missing: float) -> jax.Array:
        try:
            one = ravel(spread(f"{name}' {side}", bound, like, missing))[0]
            return jnp.broadcast_to(one, (shapes.horizon, len(one)))
        except ValueError:
            each = spread(f"{name}' {side}", bound, stacked, missing)
            return shapes.rows(name, each, like, shapes.horizon)

    return [read("lb", box.lb, -jnp.inf), read("ub", box.ub, jnp.inf)]


def _traced(
    name: str, function: Callable | None, shapes: Shapes, args: Any, stage: PyTree, x: jax.Array
) -> Traced:
    """`function` as a map from a stage's data and its flat variables to a number or a vector."""
    is_final, is_cost = name.startswith("final"), name.endswith("cost")
    if not (callable(function) or (function is None and name not in ("dynamics", "cost"))):
        raise TypeError(f"{name} must be a function, but is a {type(function).__name__}.")
    layouts = Layout.of(shapes.control), Layout.of(shapes.state)

    def flat(stage: PyTree, x: jax.Array) -> jax.Array:
        if function is None:
            return control.vary_like(jnp.zeros(() if is_cost else 0, x.dtype), x)
        parts = jnp.split(x, [layouts[0].size])
        u, state = (
            unseal(layout.unravel(part)) for layout, part in zip(layouts, parts, strict=True)
        )
        given = (
            (state,) if is_final else (state, stage) if name == "state_ineq" else (state, u, stage)
        )
        output = as_point(f"The output of {name}", call_with_data(function, given, args))
        if name == "dynamics" and outline(output) != outline(state):
            raise ValueError(
                f"dynamics must return the next state, with the shapes of x0, {outline(state)}, "
                f"but returned {outline(output)}."
            )
        if is_cost and (not isinstance(output, jax.Array) or output.ndim):
            raise ValueError(
                f"{name} must return a scalar, but returned {outline(output)}. Sum it."
            )
        return control.vary_like((output if is_cost else ravel(output)[0]).astype(x.dtype), x)

    return hoist_differentiable(flat, None if is_final else stage, x)
