"""LQR against the Riccati optimum, and PID against a dense search, two rules and three peers."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable
from functools import cache
from statistics import fmean, median
from typing import Any

import gymnasium as gym
import numpy as np
import records
from scipy import optimize

import sa_control as sa
from sa_control.analysis.parallel import completed
from sa_control.policies.controllers.laws import pid
from sa_envs.lqr import LQR
from sa_envs.process import Process

SEEDS, EPISODES, SCORING_SEEDS = range(100, 110), 300, range(2**40, 2**40 + 20)
CORNERS = list(itertools.product((-1, 1), repeat=3))  # each gain ten times too low or too high
PEER_STEP = 1.0  # in natural logarithms, near our own first probe
PLANT = Process()


def lqr_excess(seed: int) -> float:
    """From no feedback at all, which is stable and costs 2.9 times the optimum."""
    plant, result = LQR(), sa.tune("SA/LQR-v0", seed=seed, max_episodes=2000, workers=1, score_episodes=0)
    return plant.expected_cost(result.parameters["K"]) / plant.expected_cost(plant.optimal_gain) - 1


def episode_cost(gains: Any, seed: int) -> float:
    limits = {"output_low": -PLANT.limit, "output_high": PLANT.limit}
    law = pid(*gains, error_index=0, error_sign=1, dt=PLANT.dt, derivative_filter=PLANT.dt, **limits)
    (observation, _), cost = PLANT.reset(seed=seed), 0.0
    for _ in range(gym.spec("SA/Process-v0").max_episode_steps or 0):
        observation, reward, *_ = PLANT.step([law(observation)])
        cost -= reward
    return cost


def true_cost(gains: tuple[float, ...]) -> float:
    return fmean(episode_cost(gains, seed) for seed in SCORING_SEEDS)


def dense_search() -> tuple[float, ...]:
    """A 9×9×9 grid over four decades on three seeds, polished on the scoring seeds."""
    grid = itertools.product(np.geomspace(0.01, 100, 9), repeat=3)
    coarse = min(grid, key=lambda gains: sum(episode_cost(gains, seed) for seed in SCORING_SEEDS[:3]))
    simplex = np.log(coarse) + np.vstack([np.zeros(3), 0.5 * np.eye(3)])
    options = {"initial_simplex": simplex, "xatol": 0.01}
    return tuple(
        np.exp(
            optimize.minimize(
                lambda z: true_cost(tuple(np.exp(z))), simplex[0], method="Nelder-Mead", options=options
            ).x
        )
    )


def rules() -> dict[str, tuple[float, ...]]:
    slope, delay = PLANT.gain / PLANT.lag, PLANT.dead_time
    reaction, simc = 1.2 / (slope * delay), 1 / (slope * 2 * delay)
    return {
        "Ziegler–Nichols": (reaction, reaction / (2 * delay), reaction * delay / 2),
        "SIMC": (simc, simc / min(PLANT.lag, 8 * delay), 0.0),
    }


Report = Callable[[int, Any], None]  # episodes so far, and the gains that the method would hand over


def with_ours(start: Any, seed: int, report: Report) -> None:
    def watch(tuner: sa.Tuner) -> None:
        report(tuner.episodes, tuner.policy.theta)

    kwargs = dict(zip(("kp", "ki", "kd"), start, strict=True))
    result = sa.tune("SA/Process-v0", seed=seed, policy_kwargs=kwargs, max_episodes=EPISODES, workers=1, callback=watch)
    report(result.episodes, result.theta)


def with_pycma(start: Any, seed: int, report: Report) -> None:
    import cma

    search = cma.CMAEvolutionStrategy(np.log(start), PEER_STEP, {"seed": seed, "verbose": -9})
    for generation in range(1, EPISODES // search.popsize + 1):
        points = search.ask()
        search.tell(points, [episode_cost(np.exp(point), 1000 * seed + generation) for point in points])
        report(generation * search.popsize, np.exp(search.mean))


def best_so_far(seed: int, report: Report) -> Callable[[Any], float]:
    """A sequential method compares every point with every other, so all its episodes share one seed."""
    tried: list[tuple[float, list[float]]] = []

    def cost(point: Any) -> float:
        tried.append((episode_cost(np.exp(point), seed), list(point)))
        report(len(tried), np.exp(min(tried)[1]))
        return tried[-1][0]

    return cost


def with_nelder_mead(start: Any, seed: int, report: Report) -> None:
    simplex = np.log(start) + np.vstack([np.zeros(3), PEER_STEP * np.eye(3)])
    options = {"initial_simplex": simplex, "maxfev": EPISODES}
    optimize.minimize(best_so_far(seed, report), simplex[0], method="Nelder-Mead", options=options)


def with_tpe(start: Any, seed: int, report: Report) -> None:
    """TPE needs a box: a factor of 30 either way."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    cost, reach = best_so_far(seed, report), math.log(30)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(
        lambda trial: cost(np.log(start) + [trial.suggest_float(name, -reach, reach) for name in "pid"]), EPISODES
    )


METHODS = {"`auto`": with_ours, "pycma": with_pycma, "Nelder–Mead": with_nelder_mead, "Optuna's TPE": with_tpe}


def pid_run(method: str, seed: int, best: tuple[float, ...]) -> tuple[float, float]:
    """Episodes until first within 3%, and the excess cost at the end."""
    warnings.simplefilter("ignore")
    reports: list[tuple[int, tuple[float, ...]]] = []
    start = np.array(best) * 10.0 ** np.array(CORNERS[seed % len(CORNERS)])
    METHODS[method](start, seed, lambda episodes, gains: reports.append((episodes, tuple(gains))))
    cost = cache(true_cost)
    first = next((episodes for episodes, gains in reports if cost(gains) <= 1.03 * cost(best)), math.inf)
    return first, cost(reports[-1][1]) / cost(best) - 1


def main() -> None:
    with completed(lqr_excess, [(seed,) for seed in SEEDS], None) as results:
        excess = [found for _, found in results]
    records.print_table(
        ["SA/LQR-v0, 2,000 episodes", "Median", "Worst"],
        [["Cost above Riccati's", f"{median(excess):.2%}", f"{max(excess):.2%}"]],
    )
    best, rows = dense_search(), []
    print(f"The dense search's best: (kp, ki, kd) = {np.round(best, 2).tolist()}, cost {true_cost(best):.2f}\n")
    for method in METHODS:
        with completed(pid_run, [(method, seed, best) for seed in SEEDS], None) as results:
            first, excess = zip(*(found for _, found in results), strict=True)
        rows.append(
            [
                method,
                f"{median(first):.0f}",
                f"{median(excess):.1%}",
                f"{sum(each <= 0.03 for each in excess)}/{len(excess)}",
            ]
        )
    rows += [[name, "–", f"{true_cost(gains) / true_cost(best) - 1:.1%}", "–"] for name, gains in rules().items()]
    records.print_table(["SA/Process-v0", "Episodes to within 3%", "Excess cost at 300", "Within 3% at 300"], rows)


if __name__ == "__main__":
    main()
