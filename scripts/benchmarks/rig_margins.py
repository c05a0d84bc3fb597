"""Is what a rig's run says of its Ms true? Ten episodes on each device of loop_rigs.py, under Ms <= 1.6.

Each finished run is added to results/rig_margins.csv, and is not run again unless --rerun is given.
"""

from __future__ import annotations

import argparse
import math
import warnings
from typing import Any

import pandas as pd
import records
from loop_rigs import CURVED, HELD, LINEAR, RESONANT, RIGS, STICKY, true_peak

import sa_control as sa
from sa_control.app.analysis.parallel import completed

EPISODES, LIMIT, TOLERATED = 10, 1.6, 1.25
CAUSES = {RESONANT: "resonance", CURVED: "with the level", STICKY: "hunts", HELD: "holds its reading"}


def tuned(name: str, seed: int) -> tuple[Any, Any]:
    rig = RIGS[name](seed)
    limits = {"max_episodes": EPISODES, "interlocks": [f"{rig.watched} <= {rig.limit}"], "max_sensitivity": LIMIT}
    return rig, sa.tune(rig, policy="pid", policy_kwargs=rig.start, rig=True, seed=seed, target="none", **limits)


def one_run(name: str, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    rig, result = tuned(name, seed)
    low, high = result.margins.max_sensitivity_range or (math.nan, math.nan)
    played = {str(each["parameters"]): each["parameters"] for each in result.rig.episodes}
    said = " ".join([*result.notes, result.margins.note])
    row = {"rig": name, "seed": seed, "true": true_peak(rig, result.parameters), "low": low, "high": high}
    row |= {"met": int(bool(result.specs_met)), "cost": result.mean_return / result.start_return}
    row["unstable"] = sum(true_peak(rig, each) == math.inf for each in played.values())
    row["named"] = " ".join(kind.split()[0] for kind, words in CAUSES.items() if words in said)
    return {key: round(value, 3) if isinstance(value, float) else value for key, value in row.items()}


def print_table(runs: pd.DataFrame) -> None:
    rows = []
    for name, own in [*((name, runs[runs["rig"] == name]) for name in RIGS), ("**All**", runs)]:
        if own.empty:
            continue
        kind = getattr(RIGS.get(name), "kind", LINEAR)
        ranged = own.dropna(subset="low")
        held = ((ranged["low"] <= ranged["true"]) & (ranged["true"] <= ranged["high"])).sum()
        named = own["named"].dropna().astype(str).str.split().explode().value_counts()
        row = [name, f"{own['true'].median():.2f}, {own['true'].max():.2f}", f"{held}/{len(ranged)}"]
        row += [f"{(ranged['high'] / ranged['low']).median():.2f}", f"{own['met'].sum()}/{len(own)}"]
        row += [(own["met"] & (own["true"] > TOLERATED * LIMIT)).sum(), own["unstable"].sum()]
        row += [f"{own['cost'].median():.2f}", ", ".join(f"{cause} {count}" for cause, count in named.items())]
        rows.append([name if kind == LINEAR else f"{name} ({kind})", *row[1:]])
    header = ["Rig", "True Ms", "Range holds it", "Its width", "Met", "Falsely", "Unstable played", "Cost", "Named"]
    records.print_table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rig", nargs="*", choices=RIGS, default=list(RIGS))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 110))
    records.add_flags(parser)
    arguments = parser.parse_args()
    path = arguments.results / "rig_margins.csv"
    done = set() if arguments.rerun else {(row["rig"], int(row["seed"])) for row in records.read(path)}
    jobs = [(name, seed) for seed in arguments.seeds for name in arguments.rig if (name, seed) not in done]
    with completed(one_run, jobs, arguments.workers) as results:
        for _, row in results:
            records.append(path, row)
    print_table(pd.read_csv(path).drop_duplicates(["rig", "seed"], keep="last"))


if __name__ == "__main__":
    main()
