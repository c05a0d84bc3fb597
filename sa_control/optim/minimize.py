"""`minimize`: the optimisers on a plain noisy function, with scipy's calling convention."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sa_control.common.arrays import Array, length
from sa_control.common.errors import UsageError
from sa_control.common.fields import count, parsed, positive
from sa_control.common.seeds import Purpose, Stream
from sa_control.optim import calibration
from sa_control.optim.approximation import Approximation
from sa_control.optim.ask_tell import Optimizer, as_start
from sa_control.optim.box import Box
from sa_control.optim.build import for_plain_function
from sa_control.optim.methods import canonical
from sa_control.optim.options import Options
from sa_control.optim.steps import TrustRadius
from sa_control.optim.warmup import WarmedUp


def _takes(function: Callable[..., Any], name: str) -> bool:
    try:
        return name in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


class _Function:
    """The user's f or jac, counted and checked."""

    def __init__(self, name: str, function: Any, args: tuple[Any, ...], vectorized: bool) -> None:
        if not callable(function):
            raise UsageError(f"{name} must be a function, not {function!r}.")
        self._name, self._function, self._args, self._vectorized = name, function, args, vectorized
        self.seeded = _takes(function, "seed")
        self.calls = 0

    def __call__(self, points: Array, seeds: Sequence[int] | Any) -> Array:
        self.calls += len(points)
        if self._vectorized:
            raw = self._call(points.copy(), np.asarray(seeds))
        else:
            raw = [self._call(point.copy(), int(seed)) for point, seed in zip(points, seeds, strict=True)]
        shape = points.shape if self._name == "jac" else points.shape[:1]
        try:
            values = np.array(raw, dtype=float).reshape(shape)
        except (TypeError, ValueError) as error:
            each = f"{points.shape[1]} numbers" if self._name == "jac" else "one number"
            raise UsageError(f"{self._name} must return {each} for each point: {error}") from error
        if not values.min() > -math.inf or (self._name == "jac" and values.max() == math.inf):
            bad = np.argwhere(~np.isfinite(values) if self._name == "jac" else ~(values > -math.inf))[0]
            raise UsageError(
                f"{self._name} returned {values[tuple(bad)]} at x = {points[bad[0]]}. "
                "Give bounds that keep x where it is defined, or let f return inf there."
            )
        return values

    def _call(self, x: Array, seed: Any) -> Any:
        return self._function(x, *self._args, seed=seed) if self.seeded else self._function(x, *self._args)


class _Calibrator:
    """Calibrates the default rule at the start, and again when x has left the region that was measured."""

    def __init__(self, optimizer: Optimizer, f: _Function, options: Options, budget: int) -> None:
        self._optimizer, self._f, self._options, self._budget = optimizer, f, options, budget
        search: Any = optimizer._search
        self._searches: list[Approximation] = [search.twin, search.newton] if isinstance(search, WarmedUp) else [search]
        self._stream = Stream(optimizer.seed, Purpose.CALIBRATION)
        self._place: Array | None = None
        self._due = 0
        self.report: dict[str, float] = {"calibration_measurements": 0}

    def refresh(self) -> None:
        if self._f.calls < self._due or self._options.step_size or self._options.preset:
            return
        main, x, before = self._searches[-1], self._optimizer._search.x, self._f.calls
        allowed = min(
            self._budget // 4 - self.report["calibration_measurements"], self._budget - before - 2 * main.cost
        )
        if main.takes_gradients or self._options.probe_size or allowed < calibration.LARGEST_COST:
            return
        if self._place is not None and length(x - self._place) < 2 * main.rule.reach:
            return
        natural = main.problem.scale * math.sqrt(len(x))
        shared_seed = self._stream.seed(before)

        def measure(points: Array, shared: bool) -> Array:
            shared = shared and self._options.paired is not False
            seeds = [shared_seed] * len(points) if shared else self._stream.seeds(self._f.calls + 1, len(points))
            return self._f(self._optimizer._coordinates.point(points), seeds)

        signs = self._stream.generator(before).uniform(0.5, 1, len(x)) * np.resize([1, 1, -1], len(x))
        # With one measurement the curvature term is noise, and it grows with the probe.
        longest = natural * (32 if main.cost > (self._options.repeats or 1) else 4)
        start = max(main.rule.reach, natural / 128)
        found = calibration.calibrate(measure, x, main.problem.box, signs, start, longest)
        self.report["calibration_measurements"] += self._f.calls - before
        first, self._place, self._due = self._place is None, x, max(2 * self._f.calls, self._budget // 10)
        if found is None:
            return
        self.report |= {"noise": found.noise, "slope": found.slope}
        for search in self._searches:
            search.rule.reach = found.reach
            if first and isinstance(search.rule, TrustRadius) and not self._options.trust_radius:
                search.rule.radius *= min(8.0, max(1.0, found.first_step / natural))

    def gains(self) -> dict[str, float]:
        search = self._optimizer._search
        gains = {"probe_size": search.probe_size}
        if isinstance(rule := self._searches[-1].rule, TrustRadius):
            return gains | {"trust_radius": rule.radius} | self.report
        fixed = ("probe_size", "probe_decay", "step_size", "step_offset", "step_decay")
        return gains | {name: value for name, value in search.options.given().items() if name in fixed}


def minimize(
    f: Callable[..., Any] | None,
    x0: ArrayLike,
    algo: str = "auto",
    budget: int | None = None,
    bounds: Any = None,
    seed: int | None = None,
    *,
    args: tuple[Any, ...] = (),
    jac: Callable[..., Any] | None = None,
    root: bool = False,
    vectorized: bool = False,
    callback: Callable[..., Any] | None = None,
    maxiter: int | None = None,
    tol: float | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise a noisy function with at most `budget` measurements (by default 2,000, or 200 per coordinate).

    `f(x)` gives one value; `f(x, seed=...)` gets equal seeds where noise should be shared; with `vectorized`, it
    gets a (k, N) array and gives k values. `1sg` and `2sg` measure `jac` instead, and with `root` or no `f` they
    solve jac(x) = 0. `callback(x)` may raise StopIteration. docs/reference.md lists the options.
    """
    for unsupported in ("hess", "hessp", "constraints"):  # scipy passes these to every method
        if options.pop(unsupported, None):
            raise UsageError(f"minimize cannot use {unsupported}. Leave it out; bounds are supported.")
    start, settings = as_start(x0), Options.of(options)
    budget = max(2000, 200 * len(start)) if budget is None else parsed("budget", budget, count)
    maxiter = budget if maxiter is None else parsed("maxiter", maxiter, count)
    tol = 0.0 if tol is None else parsed("tol", tol, positive)
    args = args if isinstance(args, tuple) else (args,)
    objective = None if f is None and jac is not None else _Function("f", f, args, vectorized)
    measure = _Function("jac", jac, args, vectorized) if jac is not None or objective is None else objective
    box = Box.around(start, bounds)
    if (box.low == box.high).all():
        value = float(objective(start[None], [0])[0]) if objective else math.nan
        return OptimizeResult(x=start, fun=value, nfev=int(bool(objective)), nit=0, success=True, message="x is fixed.")
    if jac is not None and canonical(algo) == "auto":
        algo = for_plain_function(len(start), budget, settings, gradients=True)
    optimizer = Optimizer(algo, start, box, seed, budget, root or objective is None, settings)
    if optimizer._search.takes_gradients != (jac is not None):
        wrong = "does not use jac. Leave it out, or choose '1sg' or '2sg'" if jac else "needs noisy gradients. Give jac"
        raise UsageError(f"{optimizer.algo} {wrong}.")
    if measure.seeded and settings.paired is not False:
        optimizer._search.expect_shared_noise()
    calibrator = _Calibrator(optimizer, measure, settings, budget)

    # The last measurement is kept for f(x), except where a published budget is to be matched exactly.
    spendable = budget - (objective is not None and not settings.preset and not settings.step_size)
    values, message, short_steps = np.array([math.nan]), "The budget is used up.", 0
    while True:
        calibrator.refresh()
        probes, updates = optimizer.ask(), optimizer.updates
        if measure.calls + len(probes.points) > (spendable if measure.calls else budget):
            break
        values = measure(probes.points, probes.seeds)
        optimizer._advance(values)
        if optimizer.updates == updates:
            continue
        short_steps = short_steps + 1 if optimizer._search.moved < tol else 0
        if callback is not None and _asks_to_stop(callback, optimizer, values):
            message = "The callback raised StopIteration."
        elif optimizer.updates >= maxiter:
            message = "maxiter is reached."
        elif short_steps > len(start) + 2:
            message = "The steps are shorter than tol."
        else:
            continue
        break

    fun = float(values.mean()) if values.ndim == 1 else math.nan
    if objective is not None and measure.calls < budget:
        fun = float(objective(optimizer.x[None], Stream(optimizer.seed, Purpose.SCORE).seeds(0, 1))[0])
    result = OptimizeResult(x=optimizer.x, fun=fun, nfev=objective.calls if objective else 0, nit=optimizer.updates)
    success = fun != math.inf
    result.update(success=success, status=int(not success), message=message if success else "f is infinite at x.")
    result.update(algo=optimizer.algo, form=optimizer.form, seed=optimizer.seed, gains=calibrator.gains())
    result.update(jac=optimizer.gradient, njev=0 if measure is objective else measure.calls)
    if len(start) <= 2000 and (hessian := optimizer.hessian) is not None:
        result.hess = hessian
    return result


def _asks_to_stop(callback: Callable[..., Any], optimizer: Optimizer, values: Array) -> bool:
    try:
        if _takes(callback, "intermediate_result"):
            callback(intermediate_result=OptimizeResult(x=optimizer.x, fun=float(values.mean()), nit=optimizer.updates))
        else:
            callback(optimizer.x)
    except StopIteration:
        return True
    return False
