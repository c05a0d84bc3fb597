"""The table of the searches that `algo` can name, beside the papers' methods."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from sa_control.core.common.errors import unknown
from sa_control.core.optim.auto.search import Auto
from sa_control.core.optim.options import Options
from sa_control.core.optim.papers.methods import METHODS
from sa_control.core.optim.search import Problem, Search, check_probe_count
from sa_control.core.optim.weights.patterns import RankedPairs
from sa_control.core.optim.weights.search import WeightSearch

COMMON_OPTIONS = ("probe_size", "paired", "average_iterates")


class SearchKind(NamedTuple):
    """One row of the table. Its last three fields are for `sa-control algorithms`."""

    make: Callable[[Problem, Options], Search]
    options: tuple[str, ...] = ()  # that it reads; any other is refused
    advice: str = ""
    order: str = "1"
    cost: str = "varies"


def _auto(problem: Problem, options: Options) -> Search:
    size = len(problem.start)
    check_probe_count("auto", 2 * (options.directions_per_update or 1), size, "Lower directions_per_update.")
    return WeightSearch(problem, options, RankedPairs(size)) if problem.is_network else Auto(problem, options)


_AUTO_OPTIONS = (*COMMON_OPTIONS, "adapt_probe", "directions_per_update", "restarts", "max_move")

SEARCHES = {
    "auto": SearchKind(_auto, _AUTO_OPTIONS, "The default: nothing to tune", order="1 or 2", cost="adapts"),
}


def canonical(name: object) -> str:
    """Return a search's own name, from any spelling or alias."""
    names = {own: own for own in (*SEARCHES, *METHODS)}
    names |= {alias: method.name for method in METHODS.values() for alias in method.aliases}
    plain = str(name).strip().lower()
    if plain not in names:
        raise unknown("algorithm", name, names)
    return names[plain]


def takes_gradients(algo: str) -> bool:
    """Return whether the search of this name is told noisy gradients in place of values."""
    return algo in ("1sg", "2sg")
