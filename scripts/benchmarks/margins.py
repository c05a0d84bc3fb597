"""`pid` on SA/Plant-v1 with no settings, over a batch of plants. Needs the `bench` extra.

Every answer is checked apart from our own simulator: its poles and Ms with python-control, and its cost against a dense
search's under the same limit.
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
from statistics import median
from typing import Any

import control
import gymnasium as gym
import numpy as np
import records
from process_batch import BATCH, OTHERS, amigo, simc
from scipy import optimize, signal

import sa_control as sa
from sa_control.app.analysis.parallel import completed

LIMIT, SEED = 1.6, 100
PLANTS = BATCH | OTHERS
RULES = {"SIMC": simc, "AMIGO": amigo}


def sampled(kwargs: dict[str, Any], dt: float) -> Any:
    """The plant behind a hold, with a dead time that need not be whole samples."""
    whole, part = divmod(round(kwargs.get("dead_time", 0) / dt, 9), 1)
    delay = control.tf([1], [1] + [0] * int(whole), dt)
    if "system" in kwargs:
        return kwargs["system"] * delay
    system = control.ss(control.tf(kwargs["num"], kwargs["den"]))
    full, newer = control.c2d(system, dt), control.c2d(system, (1 - part) * dt).B
    (now, den), (late, _) = (signal.ss2tf(full.A, each, full.C, 0) for each in (newer, full.B - newer))
    return control.tf(np.polyadd(np.append(now[0], 0), late[0]), np.append(den, 0), dt) * delay


class Loop:
    """The question that the environment asks of a PID, from transfer functions alone."""

    def __init__(self, kwargs: dict[str, Any]) -> None:
        metadata = gym.make("SA/Plant-v1", **kwargs).metadata
        self.dt, (load,) = metadata["chosen_kwargs"]["dt"], metadata["chosen_kwargs"]["load"]
        self.plant, steps = sampled(kwargs, self.dt), np.arange(metadata["max_episode_steps"] + 1)
        self._set_point = 1.0 * (steps >= metadata["events"]["set-point step"])
        self._load = load * (steps >= metadata["events"]["load step"])
        self._frequencies = np.geomspace(0.1 / len(steps), math.pi, 1500) / self.dt
        self._z = np.exp(1j * self._frequencies * self.dt)
        self._response = self.plant(self._z)

    def law(self, gains: Any) -> tuple[Any, Any]:
        """kp + ki·dt·z/(z − 1) + kd·(z − 1)/(2·dt·(z − 1/2)), as a numerator and a denominator."""
        terms = np.array([[1, -1.5, 0.5], [self.dt, -self.dt / 2, 0], np.array([1, -2, 1]) / (2 * self.dt)])
        return np.dot(gains, terms), terms[0]

    def quickly(self, gains: Any) -> tuple[float, float]:
        """The cost and Ms. Both are infinite for an unstable loop."""
        (top, bottom), num, den = self.law(gains), self.plant.num[0][0], self.plant.den[0][0]
        closed = np.polyadd(np.convolve(den, bottom), np.convolve(num, top))
        if np.abs(np.roots(closed)).max() >= 1:
            return math.inf, math.inf

        def through(numerator: Any, inputs: Any) -> Any:
            return signal.lfilter(np.pad(numerator, (len(closed) - len(numerator), 0)), closed, inputs)

        errors = through(np.convolve(den, bottom), self._set_point) - through(np.convolve(num, bottom), self._load)
        errors[np.argmax(self._set_point)] = 0  # the reward of a step is that of the output after it
        loop = self._response * np.polyval(top, self._z) / np.polyval(bottom, self._z)
        return np.abs(errors).sum() * self.dt, (1 / np.abs(1 + loop)).max()

    def checked(self, gains: Any) -> dict[str, float]:
        loop = control.tf(*self.law(gains), self.dt) * self.plant
        sensitivity = control.feedback(1, loop)
        peak = float(control.frequency_response(sensitivity, self._frequencies[:-1]).magnitude.max())
        return {"stable": int(np.abs(sensitivity.poles()).max() < 1), "Ms": peak, "cost": self.quickly(gains)[0]}

    def dense_search(self, around: Any) -> tuple[float, float]:
        """The least cost within the limit, and its Ms; or those of the most robust gains. The box spans e^±5."""

        def penalised(point: Any) -> float:
            cost, peak = self.quickly(np.exp(point))
            return min(1e6, math.log(cost) + 100 * max(0, peak - LIMIT))

        box = np.log(around)[:, None] + [-5, 5]
        found = optimize.differential_evolution(penalised, box, rng=0, popsize=15, tol=0, atol=1e-3, polish=False)
        return self.quickly(np.exp(found.x))


def one_plant(name: str) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    loop, started = Loop(PLANTS[name]), time.process_time()
    result = sa.tune("SA/Plant-v1", env_kwargs=PLANTS[name], seed=SEED, workers=1)
    seconds, sign = time.process_time() - started, -1 if "reverse" in name else 1
    loop.plant, loop._response, loop._load = sign * loop.plant, sign * loop._response, sign * loop._load
    best, least_peak = loop.dense_search(result.theta)
    rules = {rule: RULES[rule](PLANTS[name], loop.dt) for rule in RULES if name in BATCH}
    rows = []
    for method, gains in {"`auto`": result.theta, **rules}.items():
        found, is_ours = loop.checked(gains), method == "`auto`"
        row = {"plant": name, "method": method, "stable": found["stable"], "Ms": round(found["Ms"], 4)}
        row |= {"excess": round(found["cost"] / best - 1, 4), "dense_Ms": round(least_peak, 4)}
        row["reported_Ms"] = round(result.margins.max_sensitivity or math.nan, 4) if is_ours else ""
        row["cost_error"] = f"{abs(result.mean_return / found['cost'] + 1):.1e}" if is_ours else ""
        rows.append(row | {"seconds": round(seconds, 2) if is_ours else ""})
    return rows


def summary(label: str, rows: list[dict[str, str]]) -> list[Any]:
    def share(test: Any) -> str:
        return f"{sum(map(test, rows))}/{len(rows)}"

    def keeps_limit(row: dict[str, str]) -> bool:
        return row["stable"] == "1" and float(row["Ms"]) <= 1.03 * LIMIT

    peaks, excess = ([float(row[name]) for row in rows] for name in ("Ms", "excess"))
    seconds = [float(row["seconds"]) for row in rows if row["seconds"]]
    return [
        label,
        share(lambda row: row["stable"] == "1"),
        share(keeps_limit),
        share(lambda row: keeps_limit(row) and float(row["excess"]) <= 0.05),
        f"{median(peaks):.2f}, {max(peaks):.2f}",
        f"{median(excess):.1%}, {max(excess):.0%}",
        f"{median(seconds):.1f}, {max(seconds):.0f}" if seconds else "–",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plant", nargs="*", choices=PLANTS, default=list(PLANTS), metavar="NAME")
    records.add_flags(parser)
    arguments = parser.parse_args()
    path = arguments.results / "margins.csv"
    done = set() if arguments.rerun else {row["plant"] for row in records.read(path)}
    with completed(one_plant, [(name,) for name in arguments.plant if name not in done], arguments.workers) as results:
        for _, rows in results:
            for row in rows:
                records.append(path, row)
    found = list({(row["plant"], row["method"]): row for row in records.read(path)}.values())
    groups = {
        each: [row for row in found if row["method"] == each and row["plant"] in BATCH] for each in ("`auto`", *RULES)
    }
    groups["`auto`, other plants"] = [row for row in found if row["plant"] in OTHERS]
    header = ["Method", "Stable", "Ms within 3% of the limit", "And cost within 5%", "Ms", "Excess cost", "Seconds"]
    records.print_table(header, [summary(label, rows) for label, rows in groups.items() if rows])
    ours = [row for row in found if row["method"] == "`auto`"]
    errors = [abs(float(row["reported_Ms"]) / float(row["Ms"]) - 1) for row in ours if row["reported_Ms"] != "nan"]
    print(f"Ms was reported for {len(errors)} of {len(ours)}, at most {max(errors):.2%} from python-control's.")
    for row in ours:
        if row["stable"] != "1" or float(row["Ms"]) > 1.03 * LIMIT or float(row["excess"]) > 0.05:
            cost = f"{float(row['excess']):+.1%}"
            print(f"Missed: {row['plant']}, with Ms {row['Ms']} (dense search {row['dense_Ms']}) and a cost of {cost}")


if __name__ == "__main__":
    main()
