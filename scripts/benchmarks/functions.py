"""`minimize` with its defaults beside its peers, on every suite of functions. Needs the `bench` extra.

Each method's figure on each suite is added to results/functions.csv, and is not run again unless --rerun is given.
"""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import records
from function_suites import Case, suites

import sa_control as sa
from sa_control.app.analysis.parallel import completed

CLEARLY_WORSE = 1.1  # times the start's gap


def ours(algo: str) -> Callable[[Case, int], Any]:
    return lambda case, seed: (
        sa.minimize(case.f, case.x0, algo, case.budget, case.bounds, seed, integrality=case.integers or None).x
    )


def on_unit_ranges(case: Case) -> tuple[Callable[[Any], float], Any, Callable[[Any], Any]]:
    """A peer gets a box as the unit cube, and an unbounded problem as it is. Gives f, the start, and the way back."""
    if case.bounds is None:
        return case.f, case.x0.copy(), lambda z: z
    low, high = np.array(case.bounds, dtype=float).T

    def back(z: Any) -> Any:
        return low + np.clip(z, 0, 1) * (high - low)

    return lambda z: case.f(back(z)), (case.x0 - low) / (high - low), back


def pycma(case: Case, seed: int) -> Any:
    """σ0 is a fifth of a box, as COCO's own runs have it, and otherwise 0.5."""
    import cma

    f, start, back = on_unit_ranges(case)
    options = {"seed": seed + 1, "verbose": -9, "bounds": case.bounds and [0, 1]}
    search = cma.CMAEvolutionStrategy(start, 0.2 if case.bounds else 0.5, options)
    for _ in range(case.budget // search.popsize):
        points = search.ask()
        search.tell(points, [f(point) for point in points])
        if search.stop().keys() & {"tolx", "tolconditioncov", "tolfacupx", "noeffectaxis"}:
            break
    return back(search.result.xfavorite)


def bobyqa(case: Case, seed: int) -> Any:
    import pybobyqa

    f, start, back = on_unit_ranges(case)
    np.random.seed(seed)  # noqa: NPY002  (it draws from the global generator)
    bounds = case.bounds and (np.zeros(len(start)), np.ones(len(start)))
    return back(pybobyqa.solve(f, start, bounds=bounds, maxfun=case.budget, objfun_has_noise=True, do_logging=False).x)


def noisyopt(case: Case, seed: int) -> Any:
    from noisyopt import minimizeSPSA

    f, start, back = on_unit_ranges(case)
    np.random.seed(seed)  # noqa: NPY002  (it draws from the global generator)
    bounds = case.bounds and [(0, 1)] * len(start)
    return back(minimizeSPSA(f, start, bounds=bounds, niter=case.budget // 2, paired=False).x)


def calibrated_spsa(case: Case, seed: int) -> Any:
    """Qiskit's recipe: c = 0.2, and an a that makes the first step 2π/10 long, from 25 calibrating pairs."""
    f, x, back = on_unit_ranges(case)
    rng = np.random.default_rng(seed)

    def slope_and_signs(c: float) -> tuple[float, Any]:
        signs = rng.choice([-1.0, 1.0], len(x))
        return (f(x + c * signs) - f(x - c * signs)) / (2 * c), signs

    a = 2 * math.pi / 10 / (fmean(abs(slope_and_signs(0.2)[0]) for _ in range(25)) or 1.0)
    for k in range(1, case.budget // 2 - 24):
        slope, signs = slope_and_signs(0.2 / k**0.101)
        x = np.clip(x - a / k**0.602 * np.nan_to_num(slope) * signs, *((0, 1) if case.bounds else (-1e6, 1e6)))
    return back(x)


METHODS: dict[str, Callable[[Case, int], Any]] = {
    algo: ours(algo) for algo in ("auto", "1spsa", "2spsa", "2rdsa-lex-dp")
}
METHODS |= {"pycma": pycma, "Py-BOBYQA": bobyqa, "noisyopt": noisyopt, "Qiskit-style SPSA": calibrated_spsa}


def one_suite(method: str, suite: str, first_seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    scores, worse = [], 0
    for seed, make in enumerate(suites(first_seed)[suite], first_seed):
        case = make()
        with np.errstate(all="ignore"):
            x = np.nan_to_num(METHODS[method](case, seed))
            scores.append(case.score(x))
            worse += not case.gap(x) <= CLEARLY_WORSE * case.gap(case.x0)
    return {"method": method, "suite": suite, "figure": fmean(scores), "worse": worse, "runs": len(scores)}


def main() -> None:
    names = list(suites())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--suite", nargs="+", choices=names, default=names)
    parser.add_argument("--first-seed", type=int, default=100)
    records.add_flags(parser)
    arguments = parser.parse_args()
    path = Path(arguments.results, "functions.csv")
    done = set() if arguments.rerun else {(row["method"], row["suite"]) for row in records.read(path)}
    jobs = [(method, suite) for method in arguments.method for suite in arguments.suite if (method, suite) not in done]
    # Py-BOBYQA spends a tenth of a second on each measurement of ten or more coordinates.
    jobs = [(*job, arguments.first_seed) for job in jobs if job[0] != "Py-BOBYQA" or job[1].startswith("valleys")]
    with completed(one_suite, jobs, arguments.workers) as results:
        for _, row in results:
            records.append(path, row)
    found = {(row["method"], row["suite"]): row for row in records.read(path)}
    rows = []
    for method in METHODS:
        own = [found.get((method, suite)) for suite in names]
        worse = f"{sum(int(row['worse']) for row in own if row)}/{sum(int(row['runs']) for row in own if row)}"
        rows.append([method, *(f"{float(row['figure']):.3g}" if row else "–" for row in own), worse])
    records.print_table(["Method", *names, "Worse than the start"], rows)


if __name__ == "__main__":
    main()
