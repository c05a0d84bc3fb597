"""The semi-lexicographic cycle over (−1, −1, 2)^N, and two shorter ones with the same first four moments."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from sa_control.core.common.errors import UsageError
from sa_control.core.optim.papers.directions import Directions, Draw, equally_weighted

_LEVELS = np.array([-1.0, -1.0, 2.0])
_LARGEST_RANK = 9  # an array of 3^9 rows is already more than a run can afford
_ARRAY_PAYS = range(8, 25)  # the sizes at which it has fewer rows than 2^N


def _words(base: int, digits: int) -> NDArray[np.int64]:
    """Return every word, last digit fastest."""
    return np.arange(base**digits)[:, None] // base ** np.arange(digits - 1, -1, -1) % base


@cache
def _four_wise_independent(rank: int) -> NDArray[np.int64]:
    """Return vectors of GF(3)^rank, taken greedily, no one of which is a combination of three others."""
    words = _words(3, rank)
    places = 3 ** np.arange(rank - 1, -1, -1)
    terms = np.full(len(words), 4)  # the fewest chosen vectors that combine to each word
    terms[0] = 0
    chosen = []
    while (free := np.flatnonzero(terms >= 4)).size:
        vector = words[free[0]]
        chosen.append(vector)
        plus, minus = ((words + multiple * vector) % 3 @ places for multiple in (1, 2))
        terms = np.minimum(terms, 1 + np.minimum(terms[plus], terms[minus]))
    return np.array(chosen)


def _array_rank(size: int) -> int | None:
    return next((rank for rank in range(1, _LARGEST_RANK + 1) if len(_four_wise_independent(rank)) >= size), None)


class Lexicographic(Directions):
    """DP's cycle in the form that `cycle` names, or by default in the shortest."""

    m2, m4, is_full_cycle = 2.0, 6.0, True

    def __init__(self, size: int, cycle: str | None) -> None:
        self.size = size
        self._rank = _array_rank(size) if cycle == "array" or (cycle is None and size in _ARRAY_PAYS) else None
        if cycle == "array" and self._rank is None:
            most = len(_four_wise_independent(_LARGEST_RANK))
            raise UsageError(f"The orthogonal array serves at most {most} coordinates, not {size}. Set block as well.")
        self.probe_per_row = cycle == "full"
        if self._rank:
            self.count = 3**self._rank
            self.form = f"orthogonal array of {3**self._rank:,} rows"
        elif cycle == "full":
            self.count = 3**size
            self.form = f"the paper's full cycle of 3^{size} rows"
        else:
            self.count = 2**size
            self.form = f"the 2^{size} distinct rows"

    def draw(self, index: int) -> Draw:
        return self._rows

    @cached_property
    def _rows(self) -> Draw:
        if self._rank:
            generator = _four_wise_independent(self._rank)[: self.size]
            return equally_weighted(_LEVELS[_words(3, self._rank) @ generator.T % 3])
        if self.probe_per_row:
            return equally_weighted(_LEVELS[_words(3, self.size)])
        high = _words(2, self.size)
        return Draw(_LEVELS[2 * high], np.where(high, 1 / 3, 2 / 3).prod(axis=1))
