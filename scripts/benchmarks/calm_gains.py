"""What at most 5% overshoot costs on the batch of plants, with the derivative's filter and the set-point weight free.

Each finished plant is added to results/calm_gains.csv, and is not run again unless --rerun is given.
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import gymnasium as gym
import pandas as pd
import records
from margins import SEED
from process_batch import BATCH

import sa_control as sa
from sa_control.app.analysis.parallel import completed

FREE = {"derivative_filter": {}, "set_point_weight": {}}
FORMS = {
    "default": {},
    "filter and weight free": {"policy_kwargs": FREE, "specs": ["overshoot <= 0.05"]},
    "also on the measurement": {
        "policy_kwargs": FREE | {"derivative_on": "measurement"},
        "specs": ["overshoot <= 0.05"],
    },
}


def one_run(name: str, form: str) -> dict[str, Any]:
    """The figures are the environment's own, from one more episode."""
    warnings.simplefilter("ignore")
    result = sa.tune("SA/Plant-v1", env_kwargs=BATCH[name], seed=SEED, workers=1, **FORMS[form])
    env = gym.make("SA/Plant-v1", **BATCH[name])
    observation, is_over, errors = env.reset(seed=0)[0], False, []
    while not is_over:
        observation, _, _, is_over, info = env.step(result.policy(observation))
        errors.append(abs(observation[0]))
    under_load = errors[env.metadata["events"]["load step"] :]
    figures = {"overshoot": info["overshoot"], "peak": info["peak_effort"]}
    figures |= {"load_error": sum(under_load), "load_peak": max(under_load)}
    row = {"plant": name, "form": form, "met": int(bool(result.specs_met))}
    return row | {key: f"{value:.5g}" for key, value in figures.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    records.add_flags(parser)
    arguments = parser.parse_args()
    path = arguments.results / "calm_gains.csv"
    done = set() if arguments.rerun else {(row["plant"], row["form"]) for row in records.read(path)}
    jobs = [(name, form) for form in FORMS for name in BATCH if (name, form) not in done]
    with completed(one_run, jobs, arguments.workers) as results:
        for _, row in results:
            records.append(path, row)
    runs = pd.read_csv(path).drop_duplicates(["plant", "form"], keep="last").set_index(["form", "plant"]).sort_index()
    rows = []
    for form in FORMS:
        own = runs.loc[form]
        shares = (own / runs.loc["default"])[["load_error", "load_peak", "peak"]]
        cells = [f"{each.median():.2f}, {each.max():.2f}" for _, each in shares.items()]
        overshoot = f"{own['overshoot'].median():.0%}, {own['overshoot'].max():.0%}"
        rows.append([form, f"{own['met'].sum()}/{len(own)}", overshoot, *cells])
    records.print_table(["Form", "Specs met", "Overshoot", "Load's error", "Load's peak", "Actuator's peak"], rows)


if __name__ == "__main__":
    main()
