"""Seconds of one core for a round of the surrogate, on episodes of 200 steps. Run it on an idle machine."""

from __future__ import annotations

import time
import timeit
import warnings
from statistics import median
from typing import Any

import numpy as np
import records
from mock_rigs import Heater

import sa_control as sa

STEPS, ROUNDS, SEEDS = 200, 8, range(5)


class LongHeater(Heater):
    steps = STEPS


def own_pid(clip: Any) -> sa.Controller:
    def factory(kp: Any, ki: Any, kd: Any) -> Any:
        integral = rate = 0.0
        previous = None

        def law(observation: Any) -> Any:
            nonlocal integral, rate, previous
            error = observation[0]
            integral = clip(integral + ki * error * Heater.dt, 0, 100)
            rate = 0.0 if previous is None else (rate + (error - previous) / Heater.dt) / 2
            previous = error
            return [kp * error + integral + kd * rate]

        return law

    return sa.Controller(factory, **{name: sa.Parameter(value, log=True) for name, value in Heater.start.items()})


LAWS: dict[str, dict[str, Any]] = {
    "`pid`": {"policy": "pid", "policy_kwargs": Heater.start},
    "an own law that works on columns": {"policy": own_pid(np.clip)},
    "an own law that does not": {"policy": own_pid(lambda value, low, high: min(max(value, low), high))},
}
RUNS: dict[str, dict[str, Any]] = {
    "`--surrogate`": {"surrogate": True},
    "`--rig`, with an interlock": {"rig": True, "interlocks": [f"temperature <= {Heater.limit}"]},
}


def seconds_of_rounds(settings: dict[str, Any]) -> list[float]:
    seconds = []
    for seed in SEEDS:
        with sa.Tuner(LongHeater(seed), seed=seed, max_episodes=100, **settings) as tuner:
            tuner.step()  # which has no round on a rig
            for _ in range(ROUNDS):
                started, episodes = time.process_time(), tuner.episodes
                tuner.step()
                seconds += [time.process_time() - started] if tuner.episodes == episodes + 1 else []
    return seconds


def main() -> None:
    warnings.simplefilter("ignore")
    rows = []
    for name, law in LAWS.items():
        found = [seconds_of_rounds(law | run) for run in RUNS.values()]
        rows.append([name, *(f"{median(each):.2f}, {max(each):.2f}" for each in found)])
    records.print_table(["Median and longest round", *RUNS], rows)
    yardstick = median(timeit.repeat("sum(each * each for each in range(100_000))", number=1, repeat=50))
    print(f"As a yardstick, Python sums 100,000 squares here in {1000 * yardstick:.1f} ms.")


if __name__ == "__main__":
    main()
