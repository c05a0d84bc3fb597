"""`minimize`: the searches on a plain noisy function, with SciPy's calling convention."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sa_control.core.common.arrays import Array, length
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import count, parsed, positive
from sa_control.core.common.limits import MAX_DENSE_HESSIAN
from sa_control.core.functions.calibration import Calibrator
from sa_control.core.functions.coordinates import as_start, integer_coordinates, on_integers
from sa_control.core.functions.objective import CountedFunction, takes, value_and_gradient
from sa_control.core.functions.session import Session, function_recipe
from sa_control.core.functions.verdict import Judge
from sa_control.core.optim.box import Box
from sa_control.core.optim.build import BUDGET_PER_COORDINATE, for_gradients
from sa_control.core.optim.options import Options
from sa_control.core.optim.searches import Algo, canonical
from sa_control.core.settings.keywords import OptionKeywords, shows_keywords

_LEAST_BUDGET = 2000  # measurements by default, as in the papers' tables
_SWEEPS_PER_COORDINATE = 2  # a function that is no quadratic needs many steps more than it needs an exact Hessian
_STOPPED_BY_CALLBACK = 99  # SciPy's status


class StopStatus(NamedTuple):
    """Why the loop ended."""

    message: str
    status: int = 0


@shows_keywords(Options)
def minimize(
    f: Callable[..., Any] | None,
    x0: ArrayLike,
    algo: Algo = "auto",
    budget: int | None = None,
    bounds: Sequence[tuple[float | None, float | None]] | Any = None,
    seed: int | None = None,
    *,
    args: tuple[Any, ...] = (),
    jac: Callable[..., Any] | bool | None = None,
    root: bool = False,
    vectorized: bool = False,
    callback: Callable[..., Any] | None = None,
    maxiter: int | None = None,
    tol: float | None = None,
    disp: bool = False,
    scale: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
    **options: Unpack[OptionKeywords],
) -> OptimizeResult:
    """Minimise a noisy function. It also serves as `method=` of `scipy.optimize.minimize`.

    Args:
        f: `f(x)` gives one value, or `inf` where it fails. `f(x, seed=...)` gets equal seeds where noise should be
            shared.
        x0: where to start. It is moved into the bounds, as SciPy does.
        algo: "auto", a method from `sa-control algorithms`, or your own search, as for `tune`.
        budget: the most measurements; by default 2,000, or 200 for each coordinate if that is more.
        bounds: a (low, high) pair for each coordinate, with None for no limit, or a SciPy `Bounds`.
        seed: repeats a run exactly. By default one is drawn, and kept in the result.
        args: further arguments of `f` and `jac`.
        jac: noisy gradients, which `1sg` and `2sg` measure instead of `f`. True means that `f` gives both.
        root: solve jac(x) = 0, as is also done when `f` is None.
        vectorized: `f` takes a (k, N) array and gives k values.
        callback: `callback(x)` or `callback(intermediate_result)`, after each update. It may raise StopIteration.
            Nothing is measured for it, so its `fun` is the latest probes' mean unless x was among them.
        maxiter: the most updates.
        tol: stop when the steps have become shorter than this.
        disp: print the outcome.
        scale: a change that matters in each coordinate, if you know it. `probe_size`, `trust_radius` and
            `step_size` are then in these units.
        integrality: True for each coordinate that takes only whole numbers.

    Returns:
        An `OptimizeResult` with `x`, `fun` (a mean), its `standard_error`, `success`, `message`, `nfev`, `nit`, `jac`,
        `hess` (if there is one), `gains`, `algo`, `form` and `seed`.

    Raises:
        UsageError: for a mistake in an argument, an option that does not apply, or a NaN from `f`.

    Example:
        >>> found = sa.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2, [0.0, 0.0], seed=0)
        >>> found.x.round(3), found.success
        (array([ 1., -2.]), True)
    """
    given: dict[str, Any] = dict(options)
    for unsupported in ("hess", "hessp", "constraints"):  # SciPy passes these to every method
        if given.pop(unsupported, None):
            raise UsageError(f"minimize cannot use {unsupported}. Leave it out; bounds are supported.")
    start = as_start(x0)
    settings = Options.of(given)
    is_integer = integer_coordinates(integrality, len(start))
    start, box = on_integers(start, Box.of(bounds, len(start)), is_integer)
    budget = max(_LEAST_BUDGET, BUDGET_PER_COORDINATE * len(start)) if budget is None else budget
    budget = parsed("budget", budget, count)
    maxiter = budget if maxiter is None else parsed("maxiter", maxiter, count)
    tol = 0.0 if tol is None else parsed("tol", tol, positive)
    jac = jac or None  # SciPy also takes False
    if type(f).__name__ == "MemoizeJac":  # SciPy's, for jac=True, which would give one measurement again and again
        f, jac = value_and_gradient(f.fun)  # type: ignore[union-attr]
    elif jac is True and f is not None:
        f, jac = value_and_gradient(f)
    args = args if isinstance(args, tuple) else (args,)
    objective = None if f is None and jac is not None else CountedFunction("f", f, args, vectorized)
    measure = CountedFunction("jac", jac, args, vectorized) if jac is not None or objective is None else objective
    if (box.low == box.high).all():
        result = _fixed_point(objective, start)
    else:
        if jac is not None and canonical(algo) == "auto":
            algo = for_gradients(len(start))
        root = root or objective is None
        recipe = function_recipe(algo, start, box, seed, budget, root, settings, scale, is_integer)
        session = Session(recipe, _SWEEPS_PER_COORDINATE * (len(start) + 1))
        _check_gradients(session, jac is not None)
        session.warn_of_size()
        result = _Descent(session, objective, measure, budget).run(callback, maxiter, tol)
    if disp:
        print(f"{result.message} f = {result.fun:.6g} after {result.nit:,} updates and {result.nfev:,} values of f.")
    return result


def _fixed_point(objective: CountedFunction | None, x: Array) -> OptimizeResult:
    value, calls = (float(objective(x[None], [0])[0]), 1) if objective else (math.nan, 0)
    message = "The bounds fix every coordinate, so x is the only point."
    success = value != math.inf
    found = {"x": x, "fun": value, "standard_error": math.nan, "nfev": calls, "nit": 0}
    return OptimizeResult(**found, success=success, status=int(not success), message=message)


def _check_gradients(session: Session, has_jac: bool) -> None:
    if session.search.takes_gradients and not has_jac:
        raise UsageError(f"{session.name} needs noisy gradients. Give jac.")
    if has_jac and not session.search.takes_gradients:
        raise UsageError(f"{session.name} does not use jac. Leave it out, or choose '1sg' or '2sg'.")


class _Descent:
    """One call of `minimize`. It measures with `measure`, which is the objective or its gradient."""

    def __init__(
        self, session: Session, objective: CountedFunction | None, measure: CountedFunction, budget: int
    ) -> None:
        self._session = session
        self._objective = objective
        self._measure = measure
        self._budget = budget
        self._judge = Judge(session, objective, budget)
        self._calibrator = Calibrator(session, measure, budget)
        self._level = math.nan  # the mean of the latest probes' values
        if measure.seeded and session.search.options.paired is not False:
            session.search.expect_shared_noise()

    def run(self, callback: Callable[..., Any] | None, maxiter: int, tol: float) -> OptimizeResult:
        session = self._session
        objective = self._objective
        measure = self._measure
        stop = self._descend(callback, maxiter, tol)
        if self._judge.owes_duel():
            self._judge.duel(self._room())
        verdict = self._judge.decide(self._room(), self._level)
        status = stop.status or (0 if verdict.success else 1)
        result = OptimizeResult(x=verdict.x, fun=verdict.value, success=status == 0, status=status)
        result.standard_error = verdict.standard_error
        result.update(message=f"{stop.message} {verdict.remark}".strip(), nit=session.search.state.updates)
        result.update(nfev=objective.calls if objective else 0, njev=0 if measure is objective else measure.calls)
        result.update(algo=session.name, form=session.search.form, seed=session.recipe.seed)
        result.update(gains=session.search.gains() | self._calibrator.report(), jac=session.gradient())
        if len(verdict.x) <= MAX_DENSE_HESSIAN and (hessian := session.hessian()) is not None:
            result.hess = hessian
        return result

    def _descend(self, callback: Callable[..., Any] | None, maxiter: int, tol: float) -> StopStatus:
        session = self._session
        state = self._session.search.state
        measure = self._measure
        short_steps = 0
        while True:
            self._calibrator.refresh()
            plan = session.plan()
            updates = state.updates
            before = state.x
            reserve = self._judge.reserve() if measure.calls else 0  # the first update may take the whole budget
            if len(plan.points) > self._room() - reserve:
                if not self._judge.owes_duel():
                    return StopStatus("The budget is used up.")
                self._judge.duel(self._room())
                continue
            values = measure(plan.points, plan.seeds)
            session.update(values)
            self._judge.see(plan.points, values)
            self._level = float(values.mean()) if values.ndim == 1 else math.nan
            if state.updates == updates:
                continue
            # A step of zero means a tie, a blocked step or a method that has not started. It does not mean convergence.
            step = length((state.x - before) * session.coordinates.units)
            if step > 0 or (state.x != session.coordinates.start).any():
                short_steps = short_steps + 1 if step < tol else 0
            if callback is not None and self._asks_to_stop(callback, plan.points, values):
                return StopStatus("The callback raised StopIteration.", _STOPPED_BY_CALLBACK)
            if state.updates >= maxiter:
                return StopStatus("maxiter is reached.")
            if short_steps > len(before) + 2:  # every coordinate has had its turn
                return StopStatus("The steps are shorter than tol.")

    def _room(self) -> int:
        """Return what is left of the budget. Beside gradients, the judge's values of f count too."""
        return self._budget - self._measure.calls - (0 if self._measure is self._objective else self._judge.spent)

    def _asks_to_stop(self, callback: Callable[..., Any], points: Array, values: Array) -> bool:
        x = self._session.answer()
        updates = self._session.search.state.updates
        try:
            if takes(callback, "intermediate_result"):
                at_x = values[(points == x).all(axis=1)]
                fun = float(at_x.mean()) if at_x.ndim == 1 and at_x.size else self._level
                callback(intermediate_result=OptimizeResult(x=x, fun=fun, nit=updates))
            else:
                callback(x)
        except StopIteration:
            return True
        return False
