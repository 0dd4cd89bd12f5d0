"""What `least_squares` and `maximum_likelihood` return."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.module import PyTree
from jaxgp.core.sealed import seal
from jaxgp.core.solution import Solution

# A printed table shows at most this many parameters.
MOST_ROWS = 40


class Fit(Solution):
    """A `Solution` with error bars. Printing it gives a table of the parameters.

    Past 2,000 variables, or for a huge Jacobian, it has no covariance, and has standard errors only
    if the Jacobian is sparse.

    Attributes:
        variance: `‖r‖²`, which is twice the value, over the degrees of freedom: the residuals, less
            the parameters that the data determine and no constraint holds. With none, infinity.
            Padding, a residual that is zero and stays so, does not count. A likelihood has none.
        covariance: `variance·(J'J)⁻¹`, or a likelihood's inverse Hessian, on the active face, over
            the flattened `x`.
        standard_errors: The roots of its diagonal, shaped like `x0`. They are zero where a bound
            holds a parameter, and infinite where the data do not determine it.

    Examples:
        >>> fit = jaxgp.least_squares(lambda p: jnp.array([1.0, 3.0]) - p["mean"], {"mean": 0.0})
        >>> print(fit)
        SUCCESS with the value 1
        name  value  error
        mean      2      1
    """

    variance: jax.Array | None = None
    covariance: jax.Array | None = None
    standard_errors: PyTree = None

    @property
    def names(self) -> list[str]:
        """The label of each row of `covariance`, such as `rate` or `weights[2]`."""
        rank, names = np.ndim(self.status), []
        for keys, leaf in jax.tree.leaves_with_path(seal(self.x)):
            name = jax.tree_util.keystr(keys, simple=True, separator=".")
            name = name if name[:1].isidentifier() else "x" + jax.tree_util.keystr(keys)
            places = np.ndindex(leaf.shape[rank:])
            names += [name + (str(list(place)) if place else "") for place in places]
        return names

    @property
    def correlation(self) -> jax.Array | None:
        """The covariance over the standard errors. It is NaN where one is zero or infinite."""
        if self.covariance is None:
            return None
        squares = jnp.diagonal(self.covariance, axis1=-2, axis2=-1)
        is_known = (squares > 0) & (squares < jnp.inf)
        errors = jnp.sqrt(jnp.where(is_known, squares, 1))
        both = is_known[..., None] & is_known[..., None, :]
        shares = jnp.where(both, self.covariance, 0) / errors[..., None] / errors[..., None, :]
        return jnp.where(both, shares, jnp.nan)

    def __str__(self) -> str:
        if not self.is_readable:
            return repr(self)
        values, success = self._columns(self.x), np.ravel(self.success)
        has_errors = self.standard_errors is not None
        errors = self._columns(self.standard_errors) if has_errors else np.nan * values
        if np.ndim(self.status):
            title, columns = self.summary, _for_batch(values[success], errors[success])
        else:
            title = f"{self.summary} with the value {self.value:.6g}"
            marks = np.select(
                [errors[0] == np.inf, self._held(errors[0])], ["undetermined", "held"], ""
            )
            columns = {
                "value": _digits(values[0], 6),
                "error": _digits(errors[0], 3),
                "": list(marks),
            }
        return "\n".join([title, *_table(self.names, columns)])

    def _columns(self, tree: PyTree) -> np.ndarray:
        """A row for each fit."""
        leaves = jax.tree.leaves(seal(tree))
        return np.hstack([np.reshape(leaf, (np.size(self.status), -1)) for leaf in leaves])

    def _held(self, errors: np.ndarray) -> np.ndarray:
        """An exact fit has errors of zero with nothing to hold it."""
        return (errors == 0) & (errors.any() | (self._columns(self.multipliers.bounds)[0] != 0))

    __repr__ = Solution.__repr__


def _digits(numbers: np.ndarray, count: int) -> list[str]:
    return [f"{number:.{count}g}" for number in numbers]


def _for_batch(values: np.ndarray, errors: np.ndarray) -> dict[str, list[str]]:
    """A summary of the fits that succeeded."""
    if not len(values):
        return {}
    low, median, high = np.percentile(values, [5, 50, 95], axis=0)
    figures = {"median": median, "5%": low, "95%": high, "median error": np.median(errors, 0)}
    counts = {"held": (errors == 0).sum(0), "undetermined": np.isinf(errors).sum(0)}
    shown = {name: _digits(count, 12) for name, count in counts.items() if count.any()}
    return {name: _digits(column, 4) for name, column in figures.items()} | shown


def _table(names: list[str], columns: dict[str, PyTree]) -> list[str]:
    cells = [
        [title, *entries[:MOST_ROWS]] for title, entries in ({"name": names} | columns).items()
    ]
    aligned = [
        [
            (cell.rjust if column[0] not in ("name", "") else cell.ljust)(max(map(len, column)))
            for cell in column
        ]
        for column in cells
    ]
    lines = ["  ".join(row).rstrip() for row in zip(*aligned, strict=True)]
    return lines + [f"and {len(names) - MOST_ROWS:,} more"] * (len(names) > MOST_ROWS)
