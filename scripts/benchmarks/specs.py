"""A PID for 2·e^(−2s)/((10s+1)(3s+1)), with the gain at −30%, 0 and +30% and at most 5% overshoot in each.

Every answer is checked apart from our own simulator, with python-control. Needs the `bench` extra.
"""

from __future__ import annotations

import math
import warnings
from functools import partial
from statistics import median
from typing import Any

import control
import numpy as np
import records
from scipy import optimize, signal

import sa_control as sa
from sa_control.app.analysis.parallel import completed

DT, DURATION, DEAD_TIME, LIMIT = 0.25, 60, 2, 0.05
GAINS = {"low": 0.7, "nominal": 1.0, "high": 1.3}
EPISODES, FEW_EPISODES, SEEDS = 600, 40, range(100, 110)
REACH = math.log(100)  # half of Optuna's box


SAMPLED = control.c2d(control.tf([2], [30, 13, 1]), DT) * control.tf([1], [1] + [0] * round(DEAD_TIME / DT), DT)
NUMERATOR, DENOMINATOR = SAMPLED.num[0][0], SAMPLED.den[0][0]


def checked(gains: Any) -> tuple[float, float]:
    """The worst cost and the worst overshoot, from the closed loop's transfer function."""
    (kp, ki, kd), num, den, costs, peaks = gains, NUMERATOR, DENOMINATOR, [], []
    # The law is kp + ki·dt·z/(z − 1) + kd·(z − 1)/(2·dt·(z − 1/2)), and its derivative starts from the first error.
    poles, rate = np.polymul([1, -1], [1, -0.5]), kd / (2 * DT) * np.polymul([1, -1], [1, -1])
    without_kick = np.polyadd(kp * poles, ki * DT * np.array([1, -0.5, 0]))
    for gain in GAINS.values():
        loop = np.polyadd(np.polymul(den, poles), gain * np.polymul(num, np.polyadd(without_kick, rate)))
        forward = gain * np.polymul(num, without_kick)
        output = signal.lfilter(np.pad(forward, (len(loop) - len(forward), 0)), loop, np.ones(round(DURATION / DT) + 1))
        costs.append(np.abs(1 - output[1:]).sum() * DT)
        peaks.append(output.max() - 1)
    return min(1e9, max(costs)), min(1e9, max(peaks))


def dense_search() -> float:
    def penalised(point: Any) -> float:
        cost, overshoot = checked(np.exp(point))
        return cost + 1e3 * max(0, overshoot - LIMIT)

    box = [(-3, 2), (-6, 0), (-3, 3)]
    return optimize.differential_evolution(penalised, box, rng=0, popsize=20, tol=1e-4, polish=False).fun


def start(seed: int) -> Any:
    """The default gains, and for odd seeds cautious ones. The first breaks the limit."""
    return np.array([0.3, 0.02, 0.1] if seed % 2 else [1.0, 0.1, 0.1])


def with_ours(seed: int, episodes: int = EPISODES, surrogate: bool = False) -> Any:
    return sa.tune(
        "SA/Plant-v0",
        env_kwargs={"num": [2], "den": [30, 13, 1], "dead_time": DEAD_TIME, "dt": DT, "duration": DURATION},
        policy_kwargs=dict(zip(("kp", "ki", "kd"), start(seed), strict=True)),
        specs=[f"overshoot <= {LIMIT}"],
        variants={name: {"gain": gain} for name, gain in GAINS.items()},
        aggregate="worst",
        max_episodes=episodes,
        surrogate=surrogate,
        seed=seed,
        workers=1,
    ).theta


def with_cobyqa(seed: int) -> Any:
    """It has no seed, so the starts are scattered a little."""
    first = np.log(start(seed)) + 0.1 * np.random.default_rng(seed).normal(size=3)
    limit = optimize.NonlinearConstraint(lambda point: checked(np.exp(point))[1], -np.inf, LIMIT - 1e-6)
    options = {"maxfev": EPISODES // len(GAINS)}
    found = optimize.minimize(
        lambda z: checked(np.exp(z))[0], first, method="COBYQA", constraints=limit, options=options
    )
    return np.exp(found.x)


def with_optuna(seed: int) -> Any:
    """Its default sampler, TPE, with the limit as a constraint."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    tried = []

    def objective(trial: Any) -> float:
        gains = start(seed) * np.exp([trial.suggest_float(name, -REACH, REACH) for name in "pid"])
        cost, overshoot = checked(gains)
        trial.set_user_attr("excess", [overshoot - LIMIT])
        tried.append((max(0, overshoot - LIMIT), cost, list(gains)))
        return cost

    sampler = optuna.samplers.TPESampler(seed=seed, constraints_func=lambda trial: trial.user_attrs["excess"])
    optuna.create_study(sampler=sampler).optimize(objective, EPISODES // len(GAINS))
    return min(tried)[2]


METHODS = {
    "`auto`": with_ours,
    f"the surrogate, in {FEW_EPISODES} episodes": partial(with_ours, episodes=FEW_EPISODES, surrogate=True),
    "COBYQA (SciPy)": with_cobyqa,
    "TPE (Optuna)": with_optuna,
}


def one_run(method: str, seed: int) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    return checked(METHODS[method](seed))


def main() -> None:
    best, rows = dense_search(), []
    print(f"The dense search's worst-case cost: {best:.3f}\n")
    for method in METHODS:
        with completed(one_run, [(method, seed) for seed in SEEDS], None) as results:
            found = [(cost / best - 1, overshoot <= LIMIT + 1e-9) for _, (cost, overshoot) in results]
        excess = [each for each, _ in found]
        counts = sum(holds for _, holds in found), sum(holds and each <= 0.05 for each, holds in found)
        rows.append(
            [method, *(f"{count}/{len(found)}" for count in counts), f"{median(excess):.1%}", f"{max(excess):.1%}"]
        )
    records.print_table(["Method", "Limit held", "And cost within 5%", "Median excess cost", "Worst"], rows)


if __name__ == "__main__":
    main()
