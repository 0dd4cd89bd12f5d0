"""Training under constraints that are known only by minibatches."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxgp.core.arrays import largest
from jaxgp.core.inputs import as_array, is_typed_float, require_range, working_dtype
from jaxgp.core.module import PyTree, select
from jaxgp.core.sealed import holds_numbers
from jaxgp.core.settings import own_settings
from jaxgp.sets.points import outline
from jaxgp.training import as_optimizer, needs_exact_slopes

if TYPE_CHECKING:
    import optax

_FORM = "fun must return (loss, ineq) or (loss, ineq, eq): a scalar, and pytrees of arrays or None."


class LagrangianState(NamedTuple):
    """What `Lagrangian` carries. `loss` and `violation` are those of the last minibatch.

    Attributes:
        multipliers: A dictionary with `"ineq"` and `"eq"`, each shaped like that output of `fun`.
        violation: The largest of `ineq`, `|eq|` and zero.
        primal: With `dual`, the states of the two optimizers.
        trend: The running mean of the multipliers' steps.
        skipped: The number of steps that changed nothing, since something in them was not finite.

    Examples:
        >>> import optax
        >>> trainer = jaxgp.Lagrangian(lambda x: (x**2, 1 - x), optax.sgd(0.1), optax.sgd(0.1))
        >>> print(trainer.init(0.0).multipliers)
        {'eq': None, 'ineq': Array(0., dtype=float64)}
    """

    multipliers: dict[str, PyTree]
    loss: jax.Array
    violation: jax.Array
    primal: PyTree
    dual: PyTree
    trend: dict[str, PyTree]
    skipped: Any = np.int32(0)


class Lagrangian:
    """Minimize the mean of a loss, with `ineq <= 0` and `eq = 0` on average over the minibatches.

    The parameters descend on `loss + λ·ineq + μ·eq`. The multipliers ascend, and `λ` stays at or
    above zero. Plain descent and ascent circle for ever unless the loss is strongly convex. So the
    parameters see the multipliers `damping` steps ahead along their trend, as the proportional
    term of a PI controller would. The trend has only earlier minibatches, and so adds no bias.

    Args:
        fun: `fun(params, *batch)` returns `(loss, ineq)` or `(loss, ineq, eq)`. An inequality of
            `-inf` is padding.
        optimizer: Any optax optimizer for the parameters, such as one from `keep_within`.
        dual_optimizer: Any for the multipliers, set up as for minimizing.
        damping: Zero gives plain descent and ascent. The default outweighs the lag of Adam's
            momentum. With two large rates it can be unstable. L-BFGS and line searches get none.

    Examples:
        >>> import optax
        >>> trainer = jaxgp.Lagrangian(lambda x: (x, 1 - x), optax.sgd(0.1), optax.sgd(0.1))
        >>> step = lambda _, both: trainer.step(*both)
        >>> x, state = jax.lax.fori_loop(0, 1000, step, (0.0, trainer.init(0.0)))
        >>> print(x.round(4), state.multipliers["ineq"].round(4))
        1.0 1.0
    """

    # The share of the trend that each step renews.
    RENEWAL = 0.5

    def __init__(
        self,
        fun: Callable[..., tuple],
        optimizer: "optax.GradientTransformation",
        dual_optimizer: "optax.GradientTransformation",
        *,
        damping: ArrayLike = 40.0,
    ) -> None:
        if not callable(fun):
            raise TypeError(
                f"fun must be a function of the parameters, but is a {type(fun).__name__}."
            )
        require_range("Lagrangian", "damping", damping, at_least=0)
        self.fun, self.damping = fun, damping
        self.optimizer = as_optimizer("optimizer", optimizer)
        self.dual_optimizer = as_optimizer("dual_optimizer", dual_optimizer)

    def init(self, params: PyTree, *batch: Any) -> LagrangianState:
        """The first state, with multipliers of zero. The minibatch gives only shapes."""
        trained = _trained_part(params, batch)
        outputs = lambda: self._outputs(_with_trained_part(params, trained), batch)
        loss, rows = jax.eval_shape(outputs)
        # A multiplier adds up many small steps, which half precision would lose.
        wide = lambda row: jnp.zeros(row.shape, working_dtype(row))
        zero, zeros = lambda: jnp.zeros((), loss.dtype), lambda: jax.tree.map(wide, rows)
        states = self.optimizer.init(trained), self.dual_optimizer.init(zeros())
        return LagrangianState(zeros(), zero(), zero(), *states, zeros(), jnp.int32(0))

    def step(
        self, params: PyTree, state: LagrangianState, *batch: Any, **extra: Any
    ) -> tuple[PyTree, LagrangianState]:
        """The next parameters and state. Leaves that are not floats stay as they are.

        The first optimizer gets the Lagrangian as `value` and `value_fn`, and its gradient as
        `grad`. The second gets the violation as `value`. Both get `extra`, which overrides those.
        """
        trained, ahead = _trained_part(params, batch), self._ahead(state)

        def outputs(trained: PyTree) -> tuple[jax.Array, dict[str, PyTree]]:
            loss, rows = self._outputs(_with_trained_part(params, trained), batch)
            return loss, _without_padding(rows, ahead)

        (loss, rows), pull_back = jax.vjp(outputs, trained)
        (gradient,) = pull_back((jnp.ones_like(loss), ahead))
        value_fn = lambda trained: _lagrangian(*outputs(trained), ahead)
        own = {"value": _lagrangian(loss, rows, ahead), "grad": gradient, "value_fn": value_fn}
        change, primal = own_settings(self.optimizer.update)(
            gradient, state.primal, trained, **own | extra
        )
        excess = (largest(row).astype(loss.dtype) for row in jax.tree.leaves(_admissible(rows)))
        violation = largest(jnp.array([*excess], loss.dtype))
        slopes, own = jax.tree.map(jnp.negative, rows), {"value": violation}
        rise, dual = own_settings(self.dual_optimizer.update)(
            slopes, state.dual, state.multipliers, **own | extra
        )

        multipliers = _admissible(_moved(state.multipliers, rise))
        taken = _moved(multipliers, state.multipliers, -1.0)
        trend = _moved(state.trend, _moved(taken, state.trend, -1.0), self.RENEWAL)
        kept = state._replace(loss=loss, violation=violation)
        new = kept._replace(multipliers=multipliers, primal=primal, dual=dual, trend=trend)
        shift = jnp.zeros_like(loss), _moved(self._ahead(new), ahead, -1.0)
        added = None if "value" in extra else _lagrangian(shift[0], rows, shift[1])
        new = new._replace(primal=_carried_over(primal, added, lambda: pull_back(shift)[0]))
        is_finite = jnp.array(
            [jnp.isfinite(a).all() for a in jax.tree.leaves((loss, rows, gradient, change))]
        ).all()
        trained, new = _select(
            is_finite,
            (_moved(trained, change), new),
            (trained, kept._replace(skipped=state.skipped + 1)),
        )
        return _with_trained_part(params, trained), new

    def _ahead(self, state: LagrangianState) -> dict[str, PyTree]:
        # Such a method all but minimizes at each step, so it has no lag to make up for.
        damping = 0.0 if needs_exact_slopes(state.primal) else self.damping
        return _admissible(_moved(state.multipliers, state.trend, damping))

    def _outputs(self, params: PyTree, batch: tuple) -> tuple[jax.Array, dict[str, PyTree]]:
        found = self.fun(params, *batch)
        _require_real("The output of fun", found)
        is_listed = isinstance(found, tuple | list) and len(found) in (2, 3)
        if not (is_listed and _is_float(found[0]) and jnp.ndim(found[0]) == 0):
            raise TypeError(f"{_FORM} It returned {outline(found)}.")
        loss, ineq, eq = (*found, None)[:3]
        if not all(map(_is_float, jax.tree.leaves((ineq, eq)))):
            raise TypeError(f"{_FORM} A constraint is a float, so write a - b for a <= b.")
        typed = lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf))
        return jax.tree.map(typed, (loss, {"ineq": ineq, "eq": eq}))


def _carried_over(state: PyTree, value: jax.Array | None, gradient: Callable[[], PyTree]) -> PyTree:
    """Add what new multipliers do to the value and the gradient that an optimizer remembers.

    It would else take their change for the effect of its own step.
    """
    from optax import ScaleByLBFGSState
    from optax.contrib import ReduceLROnPlateauState

    def carry(part: Any) -> Any:
        if isinstance(part, ScaleByLBFGSState):
            return part._replace(updates=_moved(part.updates, gradient()))
        if isinstance(part, ReduceLROnPlateauState) and value is not None:
            # A gain of the multipliers is progress too, and no plateau.
            return part._replace(best_value=_moved(part.best_value, value + abs(value)))
        return part

    remembers = lambda part: isinstance(part, ScaleByLBFGSState | ReduceLROnPlateauState)
    return jax.tree.map(carry, state, is_leaf=remembers)


def _without_padding(rows: dict[str, PyTree], like: dict[str, PyTree]) -> dict[str, PyTree]:
    """The rows in the dtypes of their multipliers, with zero for an inequality at `-inf`."""
    rows = jax.tree.map(lambda row, multiplier: row.astype(multiplier.dtype), rows, like)
    return rows | {"ineq": jax.tree.map(lambda a: jnp.where(a == -jnp.inf, 0, a), rows["ineq"])}


@own_settings
def _lagrangian(loss: jax.Array, rows: PyTree, multipliers: PyTree) -> jax.Array:
    return loss + sum(map(jnp.sum, jax.tree.leaves(jax.tree.map(jnp.multiply, rows, multipliers))))


def _require_real(name: str, tree: PyTree) -> None:
    for leaf in filter(holds_numbers, jax.tree.leaves(tree)):
        if jnp.iscomplexobj(leaf):
            as_array(name, leaf)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)


def _trained_part(params: PyTree, batch: tuple) -> PyTree:
    """The floats, and None for the rest. In a model, a Python float is a setting.

    Elsewhere it takes the dtype of the other parameters or, with none, that of the minibatch.
    """
    _require_real("params", params)
    has_arrays = any(_is_float(a) and hasattr(a, "dtype") for a in jax.tree.leaves(params))
    is_model = has_arrays and not isinstance(params, dict | list | tuple)
    is_trained = lambda leaf: _is_float(leaf) and not (is_model and isinstance(leaf, float))
    has_dtype = any(map(is_typed_float, jax.tree.leaves(params)))
    shared = working_dtype(params if has_dtype else batch)
    dtype = lambda a: jnp.result_type(a) if is_typed_float(a) else shared
    return jax.tree.map(lambda a: jnp.asarray(a, dtype(a)) if is_trained(a) else None, params)


def _with_trained_part(params: PyTree, trained: PyTree) -> PyTree:
    return jax.tree.map(lambda old, new: old if new is None else new, params, trained)


@own_settings
def _moved(tree: PyTree, change: PyTree, factor: ArrayLike = 1.0) -> PyTree:
    return jax.tree.map(lambda a, b: (a + factor * b).astype(a.dtype), tree, change)


def _admissible(multipliers: dict[str, PyTree]) -> dict[str, PyTree]:
    return multipliers | {"ineq": jax.tree.map(lambda a: jnp.maximum(a, 0), multipliers["ineq"])}


_select = own_settings(select)
