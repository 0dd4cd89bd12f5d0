"""The lengths of index tables, chosen so that patterns of about one size share compiled code.

A program is compiled for a dozen lengths at once, and rounding each on its own would move one of
them for nearly every new pattern. So a table keeps the length that it last had, while that fits.
"""

import functools
from typing import Any

import numpy as np

# A new length leaves this share of room, and is kept until it is the second share too long.
_ROOM, _WASTE = 0.1, 0.5


class Sizes:
    """What was last chosen for the tables of one family of patterns."""

    def __init__(self) -> None:
        self._last: dict[str, int] = {}

    def choose(self, name: str, best: int, *also_good: int) -> int:
        """The last choice of this name if it is still good, or else the `best`."""
        if self._last.get(name) not in also_good:
            self._last[name] = best
        return self._last[name]

    def length(self, name: str, needed: int) -> int:
        """A length of more than zero, and at least that `needed`."""
        last = self._last.get(name, -1)
        if not needed <= last <= (1 + _WASTE) * needed + 2:
            self._last[name] = last = int((1 + _ROOM) * needed) + 1
        return last

    def padded(self, name: str, indices: np.ndarray, fill: int) -> np.ndarray:
        """The indices, filled up to such a length."""
        room = self.length(name, len(indices)) - len(indices)
        return np.pad(indices.astype(np.int32), (0, room), constant_values=fill)


@functools.lru_cache(maxsize=1024)
def sizes_of(*family: Any) -> Sizes:
    """The record of a family, which is named by the role and the shape of its matrices."""
    return Sizes()
