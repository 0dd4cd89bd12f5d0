"""The bar that `progress=True` shows: the only host callback in a solve."""

from typing import Any

import jax


class ProgressBar:
    """Shows a compiled loop's steps and residual. It reopens each time that the loop runs."""

    def __init__(self, total: int, unit: str = "step") -> None:
        self.total = total
        self.unit = unit
        self.bar: Any = None

    def show(self, count: jax.Array, residual: jax.Array | None = None) -> None:
        """Report progress from traced code."""
        jax.debug.callback(self._update, count, residual)

    def close(self, count: jax.Array | int, after: Any = None) -> None:
        """Finish the bar from traced code, once `count` and the arrays `after` are known."""
        witness = [leaf.ravel()[-1:] for leaf in jax.tree.leaves(after)[:1]]
        jax.debug.callback(lambda count, _: self._close(count), count, witness)

    def _update(self, count: Any, residual: Any) -> None:
        if self.bar is None:
            self.bar = open_bar(self.total, self.unit)
        if residual is not None:
            self.bar.set_postfix_str(f"residual={float(residual):.2e}", refresh=False)
        self.bar.update(max(0, int(count) - self.bar.n))

    def _close(self, count: Any) -> None:
        if self.bar is not None:
            self._update(count, None)
            self.bar.close()
            self.bar = None


def open_bar(total: int, unit: str) -> Any:
    """Return a tqdm bar. The import waits until here to keep `import jaxgp` quick."""
    from tqdm.auto import tqdm

    return tqdm(total=total, unit=unit)
