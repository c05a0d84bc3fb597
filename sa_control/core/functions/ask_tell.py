"""An optimiser for other people's loops: it asks for measurements and is told their values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

from numpy.typing import ArrayLike

from sa_control.core.common.arrays import Array, finite_array
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import count, parsed, switch
from sa_control.core.common.files import PathLike, reading
from sa_control.core.common.limits import MAX_DENSE_HESSIAN
from sa_control.core.common.own_files import refuse_other_document
from sa_control.core.common.state import stored_as
from sa_control.core.functions.coordinates import as_start, integer_coordinates, on_integers
from sa_control.core.functions.session import FunctionRecipe, Session, function_recipe
from sa_control.core.optim.box import Box
from sa_control.core.optim.options import Options
from sa_control.core.optim.searches import Algo
from sa_control.core.settings.keywords import OptionKeywords, shows_keywords
from sa_control.core.storage.migrations import watched_for_the_mean
from sa_control.core.storage.records import Stored, encode, load_into
from sa_control.core.storage.state_files import read_record, write_record


class Probes(NamedTuple):
    """What `ask` wants measured."""

    points: Array  # (k, N)
    seeds: list[int]  # equal where points should share their noise


@stored_as(awaited="asked")
class SavedOptimizer(NamedTuple):
    """The content of an optimiser's file."""

    recipe: FunctionRecipe
    awaited: int
    search: Stored
    given_in_code: Sequence[str] = ()  # the user's search, and gains that are functions


class Optimizer:
    """Minimises by turns of `ask` and `tell`. Made by `optimizer` and `load_optimizer`."""

    def __init__(self, session: Session, awaited: int = 0) -> None:
        self._session = session
        self._awaited = awaited  # how many values `tell` must bring
        self.algo: str = session.name
        self.seed: int = session.recipe.seed

    @property
    def x(self) -> Array:
        """Return the best guess at the minimum."""
        return self._session.answer()

    @property
    def gradient(self) -> Array | None:
        """Return the latest estimate."""
        return self._session.gradient()

    @property
    def hessian(self) -> Array | None:
        """Return the raw estimate, N×N, or None for a first-order method and before the first estimate."""
        if (size := len(self._session.recipe.x0)) <= MAX_DENSE_HESSIAN:
            return self._session.hessian()
        if not self.algo.startswith("2"):
            return None
        raise UsageError(
            f"The Hessian would be {size:,}×{size:,} as a matrix, and the limit is {MAX_DENSE_HESSIAN:,} rows. "
            "The search itself does not need it: leave it unread, or optimise fewer coordinates."
        )

    @property
    def updates(self) -> int:
        """Return how many steps it has taken."""
        return self._session.search.state.updates

    @property
    def form(self) -> str:
        """Return which cycle and blocks are in use."""
        return self._session.search.form

    def ask(self) -> Probes:
        """Return the points to measure next. Asking again before `tell` gives the same ones."""
        plan = self._session.plan()
        self._awaited = len(plan.points)
        return Probes(plan.points, plan.seeds)

    def tell(self, values: ArrayLike) -> None:
        """Give one value per point, in order, with `inf` where a measurement failed. `1sg` and `2sg` take gradients.

        Raises:
            UsageError: for NaN, a wrong count, or no `ask` to answer. A refused call changes nothing.
        """
        if not self._awaited:
            raise UsageError("tell() has no probes to answer. Call ask() first, and tell() once for each.")
        measured = self._checked(values)
        state = self._session.search.state
        before = state.snapshot()
        try:
            self._session.update(measured)
        except BaseException:
            state.restore(before)
            raise
        self._awaited = 0

    def save(self, path: PathLike) -> None:
        """Store everything, a pending `ask` included, for `load_optimizer`."""
        recipe = self._session.recipe
        functions = [name for name, value in recipe.options.items() if callable(value)]
        options = {name: value for name, value in recipe.options.items() if name not in functions}
        if callable(recipe.algo) or ":" in recipe.algo:  # a file never causes an import
            functions.append("algo")
        plain = recipe._replace(algo=self.algo, options=options)
        saved = SavedOptimizer(plain, self._awaited, encode(self._session.search.state), functions)
        refuse_other_document(path, "optimizer")
        write_record(path, "optimizer", saved)

    def _checked(self, values: ArrayLike) -> Array:
        shape: tuple[int, ...]
        if self._session.search.takes_gradients:
            kind = "gradients"
            shape = (self._awaited, len(self.x))
            measured = finite_array("values", values)
        else:
            kind = "values"
            shape = (self._awaited,)
            measured = finite_array("values", values, or_failed=True)
        if measured.shape != shape:
            raise UsageError(f"Expected {shape[0]} {kind}, one per point (shape {shape}), but got {measured.shape}.")
        return measured


@shows_keywords(Options)
def optimizer(
    algo: Algo,
    x0: ArrayLike,
    *,
    seed: int | None = None,
    bounds: Sequence[tuple[float | None, float | None]] | Any = None,
    budget: int | None = None,
    root: bool = False,
    scale: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
    **options: Unpack[OptionKeywords],
) -> Optimizer:
    """Make an ask/tell optimiser, for measurements that you take in your own loop.

    Args:
        algo: "auto", or a method from `sa-control algorithms`.
        x0: where to start.
        seed: repeats a run exactly. By default one is drawn, and kept in `.seed`.
        bounds: a (low, high) pair for each coordinate, with None for no limit, or a SciPy `Bounds`.
        budget: how many measurements you plan. It sizes blocks and the warm-up, and stops nothing.
        root: `1sg` and `2sg` solve G(x) = 0 instead of minimising.
        scale: a change that matters in each coordinate, if you know it. `probe_size`, `trust_radius` and
            `step_size` are then in these units.
        integrality: True for each coordinate that takes only whole numbers.

    Returns:
        An object with `ask()`, `tell(values)`, `save(path)`, `x`, `gradient`, `hessian` and `updates`.

    Raises:
        UsageError: for a mistake in an argument, or an option that does not apply to the method.

    Example:
        >>> search = sa.optimizer("auto", [0.0, 0.0], seed=0)
        >>> for _ in range(30):
        ...     search.tell([(x - 1) ** 2 + (y + 2) ** 2 for x, y in search.ask().points])
        >>> search.x.round(1)
        array([ 1., -2.])
    """
    start = as_start(x0)
    budget = None if budget is None else parsed("budget", budget, count)
    root = parsed("root", root, switch)
    is_integer = integer_coordinates(integrality, len(start))
    start, box = on_integers(start, Box.around(start, bounds), is_integer)
    session = Session(function_recipe(algo, start, box, seed, budget, root, Options.of(options), scale, is_integer))
    session.warn_of_size()
    return Optimizer(session)


def load_optimizer(path: PathLike, **functions: Any) -> Optimizer:
    """Open an optimiser as `save` left it, with any probes that it had asked for.

    Args:
        path: the file, from this release or an earlier one.
        **functions: what no file holds: your own `algo`, or a `step_size` or `probe_size` that is a function.

    Returns:
        The optimiser, which goes on exactly as the saved one would have.

    Raises:
        UsageError: if the file is missing, damaged, or from a newer release.

    Example:
        >>> sa.optimizer("1spsa", [1.0, 2.0], seed=0).save("state.json")
        >>> sa.load_optimizer("state.json").x
        array([1., 2.])
    """
    with reading(path):
        saved = read_record(path, "optimizer", SavedOptimizer)
        if set(functions) != set(saved.given_in_code):
            wanted = ", ".join(f"{name}=..." for name in saved.given_in_code) or "nothing"
            raise UsageError(f"no file holds your code, and this one needs {wanted} beside its path.")
        algo = functions.pop("algo", saved.recipe.algo)
        session = Session(saved.recipe._replace(algo=algo, options=saved.recipe.options | functions))
        load_into(session.search.state, watched_for_the_mean(saved.search, encode(session.search.state)))
    session.warn_of_replay()
    return Optimizer(session, saved.awaited)
