"""What `algo` can be: a name in this table or of the papers' methods, or the user's own search."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from sa_control.core.common.errors import UsageError, unknown
from sa_control.core.common.imports import import_user_module
from sa_control.core.optim.auto.search import Auto
from sa_control.core.optim.options import Options
from sa_control.core.optim.papers.methods import METHODS
from sa_control.core.optim.plugins.ars import ars
from sa_control.core.optim.plugins.cma import cma
from sa_control.core.optim.plugins.replayed import Maker, Replayed
from sa_control.core.optim.search import Problem, Search, check_probe_count
from sa_control.core.optim.weights.patterns import RankedPairs
from sa_control.core.optim.weights.search import WeightSearch

Algo = str | Maker  # a name, module:name, or the user's class or function
COMMON_OPTIONS = ("probe_size", "paired", "average_iterates")


class SearchKind(NamedTuple):
    """One row of the table. Its advice, order and cost are for `sa-control algorithms`."""

    make: Callable[[Problem, Options], Search]
    options: tuple[str, ...] = ()  # that it reads; any other is refused
    advice: str = ""
    order: str = "1"
    cost: str = "varies"
    takes_functions: bool = False  # of k, as its gains


def _auto(problem: Problem, options: Options) -> Search:
    size = len(problem.start)
    check_probe_count("auto", 2 * (options.directions_per_update or 1), size, "Lower directions_per_update.")
    return WeightSearch(problem, options, RankedPairs(size)) if problem.is_network else Auto(problem, options)


_AUTO_OPTIONS = (*COMMON_OPTIONS, "adapt_probe", "directions_per_update", "restarts", "max_move")
_CMA_OPTIONS = (*COMMON_OPTIONS, "directions_per_update")
_ARS_OPTIONS = (*_CMA_OPTIONS, "step_size", "top_directions")
_OWN_OPTIONS = ("paired", "average_iterates")

SEARCHES = {
    "auto": SearchKind(_auto, _AUTO_OPTIONS, "The default: nothing to tune", order="1 or 2", cost="adapts"),
    "ars": SearchKind(ars, _ARS_OPTIONS, "A baseline: augmented random search", cost="16", takes_functions=True),
    "cma": SearchKind(cma, _CMA_OPTIONS, "A baseline: pycma, from the extra `cma`", order="–", cost="4 + 3 ln N"),
}


def canonical(algo: object) -> Algo:
    """Return a search's own name, from any spelling or alias. The user's own search stays as it is."""
    if callable(algo):
        return algo
    if hasattr(algo, "ask"):
        raise UsageError(
            "algo is a search that is already made, but a run makes its own. Give the class, or a function of "
            "(start, seed) that returns one."
        )
    if isinstance(algo, str) and ":" in algo:
        return algo.strip()
    names = {own: own for own in (*SEARCHES, *METHODS)}
    names |= {alias: method.name for method in METHODS.values() for alias in method.aliases}
    plain = str(algo).strip().lower()
    if plain not in names:
        raise UsageError(f"{unknown('algorithm', algo, names)} For your own, write module:name.")
    return names[plain]


def name_of(algo: Algo) -> str:
    """Return what a search is called in messages and tables."""
    if isinstance(algo, str):
        return algo
    named = getattr(algo, "func", algo)  # of a partial
    name = getattr(named, "__name__", type(named).__name__)
    return name if name.isidentifier() else "your search"


def kind_of(algo: Algo) -> SearchKind | None:
    """Return the row for a canonical `algo`, or None for a method of the papers."""
    make = own_search(algo)
    if make is None:
        return SEARCHES.get(str(algo))
    return SearchKind(lambda problem, options: Replayed(problem, options, make, name_of(algo)), _OWN_OPTIONS)


def own_search(algo: Algo | None) -> Maker | None:
    """Return the user's class or function, if that is what `algo` is or names."""
    if isinstance(algo, str):
        return _imported(algo) if ":" in algo else None
    return algo


def _imported(name: str) -> Maker:
    module, _, attribute = name.rpartition(":")
    members = vars(import_user_module(module))
    if attribute not in members:
        raise unknown(f"search in {module}", attribute, [key for key, each in members.items() if callable(each)])
    if not callable(members[attribute]):
        raise UsageError(f"{name} must be a class or a function of (start, seed), not {members[attribute]!r}.")
    return members[attribute]


def is_ours(algo: Algo) -> bool:
    """Return whether it is `auto` or a method of the papers. Nothing is added to any other search."""
    return isinstance(algo, str) and (algo == "auto" or algo in METHODS)


def takes_gradients(algo: Algo) -> bool:
    """Return whether the search is told noisy gradients in place of values."""
    return algo in ("1sg", "2sg")
