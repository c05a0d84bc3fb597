"""The logs of logs.py as historians and dashboards save them, through `fit` and `tune`. Needs the `bench` extra.

A whole pass takes over an hour, and `--every 7` takes a seventh of the plants. Each finished log is added to
results/saved_logs.csv, and is not run again unless --rerun is given.
"""

from __future__ import annotations

import argparse
import tempfile
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import records
from logs import FIRST_SEED
from made_logs import INPUTS, made_log
from margins import Loop
from process_batch import BATCH

import sa_control as sa
from sa_control.app.analysis.parallel import completed

BAND = 0.02  # of a signal's range: the dead band, and the swinging door's deviation
HELD_ROWS, FROZEN_SHARE, OFFSET_ROWS = 5, 0.08, 8
BEGINS = pd.Timestamp("2025-03-04 10:00")
SUMMER_ENDS = pd.Timestamp("2025-10-26 01:00", tz="UTC")


def dates(seconds: Any) -> Any:
    return BEGINS + pd.to_timedelta(seconds, "s").round("us")


def long_rows(times: Any, signals: dict[str, Any], kept: dict[str, Any]) -> pd.DataFrame:
    parts = [pd.DataFrame({"tag": tag, "time": dates(times), "value": signals[tag]})[kept[tag]] for tag in signals]
    return pd.concat(parts)


def beyond_the_band(values: Any) -> Any:
    is_stored, last = np.zeros(len(values), dtype=bool), np.inf
    for row, value in enumerate(values):
        if abs(value - last) > BAND * np.ptp(values):
            is_stored[row], last = True, value
    return is_stored


def swinging_door(values: Any) -> list[int]:
    """Bristol's compression: a point is stored once no line from the last one stays within the band of all since."""
    deviation, stored, low, high = BAND * np.ptp(values), [0], -np.inf, np.inf
    for row in range(1, len(values)):
        if not low <= (values[row] - values[stored[-1]]) / (row - stored[-1]) <= high:
            stored.append(row - 1)
            low, high = -np.inf, np.inf
        rise, run = values[row] - values[stored[-1]], row - stored[-1]
        low, high = max(low, (rise - deviation) / run), min(high, (rise + deviation) / run)
    return [*stored, len(values) - 1]


def with_a_time_for_each_tag(t: Any, u: Any, y: Any, rng: np.random.Generator) -> pd.DataFrame:
    late, early = slice(OFFSET_ROWS, None), slice(None, -OFFSET_ROWS)
    return pd.DataFrame({"y time": dates(t[late]), "y": y[late], "u time": dates(t[early]), "u": u[early]})


def in_long_rows(t: Any, u: Any, y: Any, rng: np.random.Generator) -> pd.DataFrame:
    signals = {"u": u, "y": y, "ambient": rng.normal(20, 1, len(t))}
    return long_rows(t, signals, dict.fromkeys(signals, slice(None))).sort_values("time", kind="stable")


def on_change(t: Any, u: Any, y: Any, rng: np.random.Generator) -> pd.DataFrame:
    return long_rows(t, {"u": u, "y": y}, {"u": beyond_the_band(u), "y": beyond_the_band(y)})


def compressed(t: Any, u: Any, y: Any, rng: np.random.Generator) -> pd.DataFrame:
    exported = {
        name: np.interp(t, t[rows := swinging_door(each)], each[rows]) for name, each in {"u": u, "y": y}.items()
    }
    return pd.DataFrame({"time": dates(t), **exported})


def held(t: Any, u: Any, y: Any, rng: np.random.Generator) -> pd.DataFrame:
    latest = np.maximum(0, np.arange(len(t)) - (np.arange(len(t)) + rng.integers(HELD_ROWS)) % HELD_ROWS)
    return pd.DataFrame({"time": dates(t), "u": u, "y": y[latest]})


def frozen(t: Any, u: Any, y: Any, rng: np.random.Generator) -> pd.DataFrame:
    """The logger repeats both values, anywhere in the log."""
    rows, first = np.arange(len(t)), int(rng.uniform(0.1, 0.85) * len(t))
    rows[first : first + int(FROZEN_SHARE * len(t))] = first
    return pd.DataFrame({"time": dates(t), "u": u[rows], "y": y[rows]})


def with_a_clock_change(t: Any, u: Any, y: Any, rng: np.random.Generator) -> pd.DataFrame:
    moments = SUMMER_ENDS + pd.to_timedelta(t - rng.uniform(0.2, 0.8) * t[-1], "s").round("us")
    return pd.DataFrame({"time": moments.tz_convert("Europe/Berlin").tz_localize(None), "u": u, "y": y})


WAYS: dict[str, Callable[..., pd.DataFrame]] = {
    "a time column for each tag": with_a_time_for_each_tag,
    "long rows": in_long_rows,
    "on change, with a dead band": on_change,
    "swinging door, interpolated": compressed,
    "a held sensor": held,
    "a frozen stretch": frozen,
    "a clock change": with_a_clock_change,
}


def one_log(name: str, way: str) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    seed = FIRST_SEED + list(BATCH).index(name)
    made = made_log(BATCH[name], seed, INPUTS[seed % len(INPUTS)])
    row = {"plant": name, "way": way, "inputs": made.inputs, "stable": "", "Ms": "", "refusal": ""}
    with tempfile.TemporaryDirectory() as folder:
        path, job = Path(folder, "log.csv"), Path(folder, "job.toml")
        WAYS[way](*made.frame.to_numpy().T, np.random.default_rng(seed)).to_csv(path, index=False, float_format="%.7g")
        try:
            sa.fit_plant(path, "u", "y").save(job)
        except sa.UsageError as error:
            return row | {"refusal": str(error).removeprefix(f"{path}: ")[:160]}
        result, settings = sa.tune(config=job, workers=1), tomllib.loads(job.read_text())
    sign = np.sign(result.policy(np.array([1e-3, 0, 0]))[0] - settings["policy_kwargs"]["bias"])
    found = Loop(BATCH[name] | {"dt": settings["env_kwargs"]["dt"]}).checked(sign * result.theta)
    return row | {"stable": found["stable"], "Ms": round(found["Ms"], 3)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take only every N-th plant")
    parser.add_argument("--way", nargs="*", choices=WAYS, default=list(WAYS))
    records.add_flags(parser)
    arguments = parser.parse_args()
    path = arguments.results / "saved_logs.csv"
    done = set() if arguments.rerun else {(row["plant"], row["way"]) for row in records.read(path)}
    jobs = [(name, way) for name in list(BATCH)[:: arguments.every] for way in arguments.way if (name, way) not in done]
    with completed(one_log, jobs, arguments.workers) as results:
        for _, row in results:
            records.append(path, row)
    runs = pd.read_csv(path).drop_duplicates(["plant", "way"], keep="last")
    rows = []
    for way, own in [*runs.groupby("way", sort=False), ("**All**", runs)]:
        tuned = own.dropna(subset="stable")
        counts = int(tuned["stable"].sum()), int(((tuned["stable"] == 1) & (tuned["Ms"] <= 2)).sum())
        shares = [f"{each}/{len(tuned)}" for each in counts]
        rows.append([way, len(own), len(own) - len(tuned), *shares, f"{tuned['Ms'].max():.2f}"])
    records.print_table(["Saved with", "Logs", "Refused", "Stable", "And Ms ≤ 2", "Worst Ms"], rows)
    for row in runs[(runs["stable"] != 1) | (runs["Ms"] > 2)].fillna({"refusal": ""}).itertuples(index=False):
        print(*row)


if __name__ == "__main__":
    main()
