"""Episodes to a PID within 3% of a dense search, from gains ten times off, and to an LQR within 1% of Riccati's.

Each finished run is added to results/controllers.csv, and is not run again unless --rerun is given.
"""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import gymnasium as gym
import numpy as np
import records
from plants import PLANTS, as_kwargs, best_gains, cost_of, episode_cost, start_gains, true_cost
from scipy import optimize

import sa_control as sa
from sa_control.app.analysis.parallel import completed
from sa_envs.lqr import LQR

SEEDS = range(100, 110)
EPISODES_PER_LOOP, FEW_EPISODES = 300, 30  # budgets; the second is the surrogate's
GP_EPISODES = 40  # its fits grow slow beyond this
PEER_STEP, PEER_REACH = 1.0, math.log(30)  # in natural logarithms: a first step, and half a box for Optuna
LQR_ID, LQR_EPISODES = "SA/LQR-v0", 2000

Report = Callable[[int, Callable[[], float]], None]  # episodes so far, and the cost of what would be handed over


class Counted(gym.Wrapper[Any, Any, Any, Any]):
    resets = 0

    def reset(self, **arguments: Any) -> Any:
        Counted.resets += 1
        return super().reset(**arguments)


def with_ours(plant: str, seed: int, report: Report, surrogate: bool = False) -> None:
    if plant == LQR_ID:
        make, kwargs, budget = partial(gym.make, plant), None, LQR_EPISODES

        def cost(policy: sa.Policy) -> float:
            return LQR().expected_cost(policy.parameters["K"])
    else:
        make, kwargs, cost = PLANTS[plant].make, as_kwargs(start_gains(plant, seed)), partial(cost_of, plant)
        budget = EPISODES_PER_LOOP * PLANTS[plant].loops ** 2
    Counted.resets = 0

    def watch(tuner: sa.Tuner) -> bool:
        """A surrogate's rounds are slow, so its run ends once it is within the tolerance."""
        report(Counted.resets, partial(cost, tuner.policy))
        return surrogate and cost(tuner.policy) <= (1 + tolerance(plant)) * best_cost(plant)

    result = sa.tune(
        lambda: Counted(make()),
        seed=seed,
        policy_kwargs=kwargs,
        max_episodes=FEW_EPISODES if surrogate else budget,
        workers=1,
        callback=watch,
        score_episodes=0,
        **({"surrogate": True} if surrogate else {}),
    )
    report(result.episodes, partial(cost, result.policy))


def with_pycma(plant: str, seed: int, report: Report) -> None:
    import cma

    search = cma.CMAEvolutionStrategy(np.log(start_gains(plant, seed)), PEER_STEP, {"seed": seed, "verbose": -9})
    for generation in range(1, EPISODES_PER_LOOP * PLANTS[plant].loops ** 2 // search.popsize + 1):
        points = search.ask()
        search.tell(points, [episode_cost(plant, np.exp(point), 1000 * seed + generation) for point in points])
        report(generation * search.popsize, partial(true_cost, plant, tuple(np.exp(search.mean))))


def best_so_far(plant: str, seed: int, report: Report) -> Callable[[Any], float]:
    """A sequential method compares every point with every other, so all its episodes share one seed."""
    tried: list[tuple[float, list[float]]] = []

    def cost(point: Any) -> float:
        tried.append((episode_cost(plant, np.exp(point), seed), list(point)))
        report(len(tried), partial(true_cost, plant, tuple(np.exp(min(tried)[1]))))
        return tried[-1][0]

    return cost


def with_nelder_mead(plant: str, seed: int, report: Report) -> None:
    start = np.log(start_gains(plant, seed))
    options = {"initial_simplex": start + np.vstack([0 * start, PEER_STEP * np.eye(len(start))])}
    options["maxfev"] = EPISODES_PER_LOOP * PLANTS[plant].loops ** 2
    optimize.minimize(best_so_far(plant, seed, report), start, method="Nelder-Mead", options=options)


def with_gp(plant: str, seed: int, report: Report) -> None:
    """Optuna's Gaussian process, on the logarithm of the cost."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    cost, start = best_so_far(plant, seed, report), np.log(start_gains(plant, seed))

    def objective(trial: Any) -> float:
        return math.log(cost(start + [trial.suggest_float(str(k), -PEER_REACH, PEER_REACH) for k in range(len(start))]))

    optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed)).optimize(objective, GP_EPISODES)


METHODS = {"auto": with_ours, "surrogate": partial(with_ours, surrogate=True)}
METHODS |= {"Nelder-Mead": with_nelder_mead, "pycma": with_pycma, "Optuna GP": with_gp}


def one_run(method: str, plant: str, seed: int) -> dict[str, Any]:
    """Episodes until first within the tolerance, and the excess cost at the end."""
    warnings.simplefilter("ignore")
    reports: list[tuple[int, Callable[[], float]]] = []
    METHODS[method](plant, seed, lambda *report: reports.append(report))
    best = best_cost(plant)
    first = next((episodes for episodes, cost in reports if cost() <= (1 + tolerance(plant)) * best), math.inf)
    return {
        "method": method,
        "plant": plant,
        "seed": seed,
        "episodes": first,
        "excess": round(reports[-1][1]() / best - 1, 5),
    }


def best_cost(plant: str) -> float:
    return LQR().expected_cost(LQR().optimal_gain) if plant == LQR_ID else true_cost(plant, best_gains(plant))


def tolerance(plant: str) -> float:
    return 0.01 if plant == LQR_ID else 0.03


def cell(rows: list[dict[str, Any]]) -> str:
    if not rows:
        return "–"
    episodes = median(float(row["episodes"]) for row in rows)
    within = sum(float(row["excess"]) <= tolerance(row["plant"]) for row in rows)
    return f"{'never' if episodes == math.inf else f'{episodes:g}'} ({within}/{len(rows)})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--plant", nargs="+", choices=[*PLANTS, LQR_ID], default=[*PLANTS, LQR_ID])
    records.add_flags(parser)
    arguments = parser.parse_args()
    path = arguments.results / "controllers.csv"
    done = set() if arguments.rerun else {(row["method"], row["plant"], int(row["seed"])) for row in records.read(path)}
    jobs = [(method, plant, seed) for seed in SEEDS for method in arguments.method for plant in arguments.plant]
    jobs = [job for job in jobs if job not in done and (job[1] != LQR_ID or job[0] in ("auto", "surrogate"))]
    with completed(one_run, jobs, arguments.workers) as results:
        for _, row in results:
            records.append(path, row)
    rows = {(row["method"], row["plant"], row["seed"]): row for row in records.read(path)}.values()
    table = [
        [plant, *(cell([row for row in rows if (row["method"], row["plant"]) == (each, plant)]) for each in METHODS)]
        for plant in [*PLANTS, LQR_ID]
    ]
    records.print_table(["Plant", *METHODS], table)


if __name__ == "__main__":
    main()
