"""Ten episodes on each mock rig, from cautious gains, beside a relay autotuner and Optuna's Gaussian process.

Each finished run is added to results/rigs.csv, and is not run again unless --rerun is given.
"""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import records
from mock_rigs import RIGS, MockRig
from scipy import optimize

import sa_control as sa
from sa_control.app.analysis.parallel import completed
from sa_control.control.controllers.pid import Loop, pid

EPISODES, SEEDS, TOLERANCE = 10, range(100, 110), 0.10
JUDGING_LUCK, JUDGED_EPISODES = 999, 4  # of a rig that no method has played
PEER_REACH = math.log(0.5), math.log(100)  # Optuna's box, in factors on the start, which is known to be too low
RELAY = 0.15  # of the actuator's range
GAINS = "kp", "ki", "kd"


def start_of(kind: type[MockRig]) -> Any:
    """A row for each of kp, ki and kd, and a column for each loop."""
    return np.outer([kind.start[name] for name in GAINS], np.ones(len(kind.set_points)))


def laws_for(rig: MockRig, gains: Any) -> list[Callable[[Any], float]]:
    loops = [Loop(number, 1.0, rig.dt, rig.dt, rig.low, rig.high) for number in range(len(rig.set_points))]
    return [pid(*own, loop) for own, loop in zip(np.reshape(gains, (3, -1)).T.tolist(), loops, strict=True)]


def episode(rig: MockRig, laws: list[Callable[[Any], float]]) -> float:
    """Return its cost."""
    (errors, _), cost, is_over = rig.reset(), 0.0, False
    while not is_over:
        errors, reward, tripped, truncated, _ = rig.step([law(errors.tolist()) for law in laws])
        cost, is_over = cost - reward, tripped or truncated
    return cost


def judged(kind: type[MockRig], gains: Any) -> tuple[float, float]:
    """The mean cost and the watched value's peak, once an episode has warmed the rig up."""
    rig = kind(JUDGING_LUCK)
    episode(rig, laws_for(rig, gains))
    rig.peak = -math.inf
    return float(np.mean([episode(rig, laws_for(rig, gains)) for _ in range(JUDGED_EPISODES)])), rig.peak


def with_dense_search(rig: MockRig, seed: int) -> Any:
    """The best gains that keep the interlock, found on the judging rig itself with no budget."""
    kind, point = type(rig), np.log(start_of(type(rig))).ravel()

    def penalised(logarithms: Any) -> float:
        cost, peak = judged(kind, np.exp(logarithms))
        return cost * (1 + 20 * max(0.0, peak / kind.limit - 1))

    for size in (1.5, 1.0, 1.0, 0.3):
        options = {"maxfev": 50 * len(point), "initial_simplex": np.vstack([point, point + size * np.eye(len(point))])}
        point = optimize.minimize(penalised, point, method="Nelder-Mead", options=options).x
    return np.exp(point)


def with_ours(rig: MockRig, seed: int) -> Any:
    limits = {"max_episodes": EPISODES, "interlocks": [f"{rig.watched} <= {rig.limit}"]}
    return sa.tune(rig, policy="pid", policy_kwargs=rig.start, rig=True, seed=seed, **limits).theta


def with_gp(rig: MockRig, seed: int) -> Any:
    """On the logarithm of the cost, with the interlock as a constraint. It begins with the start and two at random."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    start, tried = start_of(type(rig)).ravel(), []

    def objective(trial: Any) -> float:
        gains = start * np.exp([trial.suggest_float(str(number), *PEER_REACH) for number in range(len(start))])
        before, rig.peak = rig.peak, -math.inf
        cost = episode(rig, laws_for(rig, gains))
        trial.set_user_attr("excess", [rig.peak / rig.limit - 1])
        tried.append((rig.peak > rig.limit, cost, gains.tolist()))
        rig.peak = max(before, rig.peak)
        return math.log(cost)

    sampler = optuna.samplers.GPSampler(
        seed=seed, n_startup_trials=3, constraints_func=lambda trial: trial.user_attrs["excess"]
    )
    study = optuna.create_study(sampler=sampler)
    study.enqueue_trial({str(number): 0.0 for number in range(len(start))})
    study.optimize(objective, EPISODES)
    return min(tried)[2]


def with_relay(rig: MockRig, seed: int) -> Any:
    """Åström and Hägglund's relay on each loop in turn, with Ziegler and Nichols' rule.

    The cautious gains first bring the plant to its set point. The test runs on for as long as ten episodes, unloaded.
    """
    gains, steps = start_of(type(rig)), EPISODES * rig.steps // (1 + len(rig.set_points))
    laws, (errors, _) = laws_for(rig, gains), rig.reset()

    def play() -> tuple[Any, Any]:
        nonlocal errors
        log = []
        for _ in range(steps):
            rig.time = 0
            log.append((errors := rig.step(drive := [law(errors.tolist()) for law in laws])[0], drive))
        return tuple(np.array(log)[steps // 2 :].swapaxes(0, 1))

    for loop, centre in enumerate(play()[1].mean(axis=0)):
        size, own = min(RELAY * (rig.high - rig.low), centre - rig.low, rig.high - centre), laws[loop]
        laws[loop] = relay(loop, centre, size, hysteresis=3 * rig.noise)
        seen, drives = (each[:, loop] for each in play())
        laws[loop], period = own, 2 * len(drives) * rig.dt / max(1, np.count_nonzero(np.diff(drives)))
        kp = 0.6 * 4 * size / (math.pi * math.sqrt(2) * seen.std())
        gains[:, loop] = kp, 2 * kp / period, kp * period / 8
    return gains


def relay(loop: int, centre: float, size: float, hysteresis: float) -> Callable[[Any], float]:
    side = 1.0

    def law(errors: Any) -> float:
        nonlocal side
        side = math.copysign(1, errors[loop]) if abs(errors[loop]) > hysteresis else side
        return centre + side * size

    return law


BEST = "dense search"
METHODS = {BEST: with_dense_search, "`--rig`": with_ours, "relay": with_relay, "Optuna GP": with_gp}


def one_run(method: str, name: str, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    rig = RIGS[name](seed)
    cost, peak = judged(RIGS[name], METHODS[method](rig, seed))
    row = {"method": method, "rig": name, "seed": seed, "cost": round(cost, 2), "resets": rig.resets}
    return row | {"crossed": int(rig.peak > rig.limit), "crosses_later": int(peak > rig.limit)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", nargs="*", choices=METHODS, default=list(METHODS))
    records.add_flags(parser)
    arguments = parser.parse_args()
    path = arguments.results / "rigs.csv"

    def kept() -> dict[tuple[str, str, int], dict[str, str]]:
        return {(row["method"], row["rig"], int(row["seed"])): row for row in records.read(path)}

    jobs = [(each, rig, seed) for each in arguments.method for seed in SEEDS for rig in RIGS]
    jobs = [job for job in jobs if (arguments.rerun or job not in kept()) and (job[0] != BEST or job[2] == SEEDS[0])]
    with completed(one_run, jobs, arguments.workers) as results:
        for _, row in results:
            records.append(path, row)
    found, table = kept(), []
    for rig in RIGS:
        best = float(found[BEST, rig, SEEDS[0]]["cost"])
        for method in list(METHODS)[1:]:
            if rows := [found[key] for seed in SEEDS if (key := (method, rig, seed)) in found]:
                excess = [float(row["cost"]) / best - 1 for row in rows]
                counts = [sum(each <= TOLERANCE for each in excess)]
                counts += [sum(int(row[name]) for row in rows) for name in ("crossed", "crosses_later")]
                cells = [f"{count}/{len(rows)}" for count in counts]
                resets = max(int(row["resets"]) for row in rows)
                table.append([rig, method, cells[0], f"{median(excess):.0%}, {max(excess):.0%}", *cells[1:], resets])
    header = ["Within 10%", "Excess cost", "Crossed in tuning", "The answer crosses", "Resets"]
    records.print_table(["Rig", "Method", *header], table)


if __name__ == "__main__":
    main()
