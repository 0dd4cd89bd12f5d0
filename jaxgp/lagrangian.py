"""Training under constraints that are known only by minibatches."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.arrays import largest
from jaxgp.core.inputs import require_range
from jaxgp.core.module import PyTree, select
from jaxgp.core.settings import own_settings
from jaxgp.sets.points import outline, ravel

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


class Lagrangian:
    """Minimize the mean of a loss, with `ineq <= 0` and `eq = 0` on average over the minibatches.

    The parameters descend on `loss + λ·ineq + μ·eq`. The multipliers ascend, and `λ` stays at or
    above zero. Plain descent and ascent circle for ever unless the loss is strongly convex. So the
    parameters see the multipliers `damping` steps ahead along their trend, as the proportional
    term of a PI controller would. The trend has only earlier minibatches, and so adds no bias.

    Args:
        fun: `fun(params, *batch)` returns `(loss, ineq)` or `(loss, ineq, eq)`.
        optimizer: Any optax optimizer for the parameters. It may end in `keep_within`.
        dual_optimizer: Any for the multipliers, set up as for minimizing.
        damping: Zero gives plain descent and ascent. The default outweighs the lag of Adam's
            momentum. With two large rates it can be unstable.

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
        for name, given in ("optimizer", optimizer), ("dual_optimizer", dual_optimizer):
            if not (hasattr(given, "init") and hasattr(given, "update")):
                raise TypeError(f"{name} must be an optax optimizer, such as optax.adam(1e-3).")
        require_range("Lagrangian", "damping", damping, at_least=0)
        self.fun, self.optimizer, self.dual_optimizer = fun, optimizer, dual_optimizer
        self.damping = damping

    def init(self, params: PyTree, *batch: Any) -> LagrangianState:
        """The first state, with multipliers of zero. The minibatch gives only shapes."""
        loss, rows = jax.eval_shape(lambda: self._outputs(params, batch))
        zero, zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), (loss, rows))
        states = self.optimizer.init(_trained_part(params)), self.dual_optimizer.init(zeros)
        return LagrangianState(
            zeros, zero, jnp.zeros_like(zero), *states, jax.tree.map(jnp.zeros_like, zeros)
        )

    def step(
        self, params: PyTree, state: LagrangianState, *batch: Any
    ) -> tuple[PyTree, LagrangianState]:
        """The next parameters and state. Leaves that are not floats stay as they are."""
        trained = _trained_part(params)
        outputs = lambda trained: self._outputs(_with_trained_part(params, trained), batch)
        (loss, rows), pull_back = jax.vjp(outputs, trained)
        ahead = _admissible(_moved(state.multipliers, state.trend, self.damping))
        (gradient,) = pull_back((jnp.ones_like(loss), ahead))
        change, primal = own_settings(self.optimizer.update)(gradient, state.primal, trained)
        rise, dual = own_settings(self.dual_optimizer.update)(
            jax.tree.map(jnp.negative, rows), state.dual, state.multipliers
        )

        multipliers = _admissible(_moved(state.multipliers, rise))
        taken = _moved(multipliers, state.multipliers, -1.0)
        trend = _moved(state.trend, _moved(taken, state.trend, -1.0), self.RENEWAL)
        excess = jnp.append(
            jnp.maximum(ravel(rows["ineq"])[0], 0).astype(loss.dtype),
            ravel(rows["eq"])[0].astype(loss.dtype),
        )
        new = LagrangianState(multipliers, loss, largest(excess), primal, dual, trend)
        is_finite = jnp.array(
            [jnp.isfinite(a).all() for a in jax.tree.leaves((loss, rows, gradient))]
        ).all()
        trained, new = _select(
            is_finite, (_moved(trained, change), new), (trained, state._replace(loss=loss))
        )
        return _with_trained_part(params, trained), new

    def _outputs(self, params: PyTree, batch: tuple) -> tuple[jax.Array, dict[str, PyTree]]:
        found = self.fun(params, *batch)
        is_listed = isinstance(found, tuple | list) and len(found) in (2, 3)
        if not (is_listed and _is_float(found[0]) and jnp.ndim(found[0]) == 0):
            raise TypeError(f"{_FORM} It returned {outline(found)}.")
        loss, ineq, eq = (*found, None)[:3]
        if not all(map(_is_float, jax.tree.leaves((ineq, eq)))):
            raise TypeError(f"{_FORM} A constraint is a float, so write a - b for a <= b.")
        typed = lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf))
        return jax.tree.map(typed, (loss, {"ineq": ineq, "eq": eq}))


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.inexact)


def _trained_part(params: PyTree) -> PyTree:
    """The floats, and None for the rest. In a model, a Python float is a setting."""
    has_arrays = any(_is_float(a) and hasattr(a, "dtype") for a in jax.tree.leaves(params))
    is_model = has_arrays and not isinstance(params, dict | list | tuple)
    is_trained = lambda leaf: _is_float(leaf) and not (is_model and isinstance(leaf, float))
    return jax.tree.map(
        lambda a: jnp.asarray(a, jnp.result_type(a)) if is_trained(a) else None, params
    )


def _with_trained_part(params: PyTree, trained: PyTree) -> PyTree:
    return jax.tree.map(lambda old, new: old if new is None else new, params, trained)


@own_settings
def _moved(tree: PyTree, change: PyTree, factor: ArrayLike = 1.0) -> PyTree:
    return jax.tree.map(lambda a, b: (a + factor * b).astype(a.dtype), tree, change)


def _admissible(multipliers: dict[str, PyTree]) -> dict[str, PyTree]:
    return multipliers | {"ineq": jax.tree.map(lambda a: jnp.maximum(a, 0), multipliers["ineq"])}


_select = own_settings(select)
