"""From a log to a PID, over the batch of plants; and the time and memory of a long log. Needs the `bench` extra.

Each job's gains are checked on the true plant with python-control, as in margins.py.
"""

from __future__ import annotations

import argparse
import json
import math
import multiprocessing
import resource
import shlex
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
import records
from made_logs import INPUTS, made_log, two_point_fit
from margins import Loop
from process_batch import BATCH, simc
from scipy.signal import lfilter

import sa_control as sa
from sa_control.app.analysis.parallel import completed
from sa_control.control.logs.notes import Notes
from sa_control.control.logs.reading import ColumnChoice, read_log

FIRST_SEED = 3000  # no rule was chosen on these logs
OURS, TEXTBOOK = "`fit` and `tune`", "two-point fit and SIMC"


def judged(plant: dict[str, Any], dt: float, gains: Any, sign: int) -> dict[str, Any]:
    """The excess is over the least cost of any PID with that period, on the true plant without noise, at Ms ≤ 1.6."""
    loop = Loop(plant | {"dt": dt})
    found = loop.checked(sign * np.asarray(gains))
    best, _ = loop.dense_search(np.maximum(simc(plant, dt), 0.1 * simc(plant, dt)[0] * dt))
    return {"stable": found["stable"], "Ms": round(found["Ms"], 3), "excess": round(found["cost"] / best - 1, 4)}


def one_log(name: str, seed: int) -> list[dict[str, Any]]:
    plant, made = BATCH[name], made_log(BATCH[name], seed, INPUTS[seed % len(INPUTS)])
    row = {"plant": name, "seed": seed, "inputs": made.inputs, "noise": made.noise, "drift": made.drift}
    outcome = {"stable": "", "Ms": "", "excess": ""}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", sa.TuningWarning)
        job, started = Path(folder, "job.toml"), time.process_time()
        try:
            sa.fit_plant(made.frame, "u", "y").save(job)
        except sa.UsageError:
            told, fitted = "refused", time.process_time()
        else:
            told, fitted = "warned" if warned else "nothing", time.process_time()
            result, dt = sa.tune(config=job, workers=1), tomllib.loads(job.read_text())["env_kwargs"]["dt"]
        seconds = {"fit_seconds": round(fitted - started, 1), "tune_seconds": round(time.process_time() - fitted, 1)}
        if told != "refused":  # the law's answer to a positive error shows its sign
            answer = result.policy(np.array([1e-3, 0, 0])) - tomllib.loads(job.read_text())["policy_kwargs"]["bias"]
            outcome = judged(plant, dt, result.theta, int(np.sign(answer[0])))
        rows = [row | {"method": OURS, "told": told} | outcome | seconds]
        if made.inputs == "step" and plant["den"][-1]:  # it needs one step that settles
            dt = made.frame.iloc[1, 0]
            outcome = judged(plant, dt, simc(two_point_fit(made.frame), dt), 1)
            rows.append(row | {"method": TEXTBOOK, "told": "nothing"} | outcome | dict.fromkeys(seconds, ""))
    return rows


def summary(label: str, rows: list[dict[str, str]]) -> list[Any]:
    told = [sum(row["told"] == each for row in rows) for each in ("refused", "warned")]
    tuned = [row for row in rows if row["told"] != "refused"]
    stable = [row for row in tuned if row["stable"] == "1"]
    robust, excess = sum(float(row["Ms"]) <= 2 for row in stable), [float(row["excess"]) for row in tuned]
    shares = [f"{each}/{len(tuned)}" for each in (len(stable), robust)]
    return [label, len(rows), *told, *shares, f"{median(excess or [math.nan]):.0%}"]


def print_tables(found: list[dict[str, str]]) -> None:
    ours, textbook = ([row for row in found if row["method"] == each] for each in (OURS, TEXTBOOK))
    groups = {"all": ours, "of those, with no warning": [row for row in ours if row["told"] == "nothing"]}
    groups |= {each: [row for row in ours if row["inputs"] == each] for each in INPUTS}
    both = {(row["plant"], row["seed"]) for row in textbook}
    groups["one step that settles"] = [row for row in ours if (row["plant"], row["seed"]) in both]
    groups[f"the same, by a {TEXTBOOK}"] = textbook
    header = ["Logs", "Count", "Refused", "Warned", "Stable", "And Ms ≤ 2", "Median excess cost"]
    records.print_table(header, [summary(label, rows) for label, rows in groups.items() if rows])
    for part in ("fit", "tune"):
        seconds = [float(row[f"{part}_seconds"]) for row in ours]
        print(f"Seconds to {part}: median {median(seconds):.1f}, most {max(seconds):.0f}")
    for row in ours:
        if row["told"] != "refused" and (row["stable"] != "1" or float(row["Ms"]) > 2):
            print("Missed:", *row.values())


def write_long_log(path: Path, rows: int, has_dates: bool) -> None:
    """2·e^(−5s)/(30s + 1), at one row a second."""
    rng, pole = np.random.default_rng(0), math.exp(-1 / 30)
    inputs = np.repeat(rng.choice([40.0, 50.0], rows // 100), 100)
    outputs = 60 + lfilter([0] * 6 + [2 * (1 - pole)], [1, -pole], inputs - inputs[0]) + rng.normal(0, 0.2, rows)
    times = pd.date_range("2025-01-01", periods=rows, freq="s") if has_dates else np.arange(rows)
    pd.DataFrame({"time": times, "u": inputs, "y": outputs.round(2)}).to_csv(path, index=False)


def cost_of_fitting(path: Path) -> list[str]:
    fit_plant, before = sa.fit_plant, resource.getrusage(resource.RUSAGE_SELF)
    plant, after = fit_plant(path, "u", "y"), resource.getrusage(resource.RUSAGE_SELF)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    model = f"{plant.gain:.3f}, {plant.den[-2]:.1f}, {plant.dead_time:.2f}"
    return [f"{seconds:.1f}", f"{(after.ru_maxrss - before.ru_maxrss) / 1000:.0f}", model]


def print_long_logs() -> None:
    rows = []
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        for count, has_dates in ((10**5, False), (10**6, False), (10**5, True), (10**6, True)):
            pool.apply(write_long_log, (path := Path(folder, "log.csv"), count, has_dates))
            rows.append([f"{count:,}", "dates" if has_dates else "numbers", *pool.apply(cost_of_fitting, (path,))])
        pool.apply(write_tags, (path,))
        costs = {name: pool.apply(cost_of_reading, (path, name == "ours")) for name in ("ours", "pandas.read_csv")}
    tags = [[name, f"{seconds:.2f}", f"{memory / 1000:.0f}"] for name, (seconds, memory) in costs.items()]
    records.print_table(["A million rows of 50 tags", "Seconds", "MB beyond the imports"], tags)
    records.print_table(["Rows", "Times", "Seconds", "MB beyond the imports", "Gain, lag, dead time (2, 30, 5)"], rows)


def write_tags(path: Path) -> None:
    """A million rows of 50 tags, of which two are the loop's."""
    write_long_log(path, 20_000, has_dates=True)
    others = {f"tag {number}": np.random.default_rng(number).normal(50, 5, 20_000).round(2) for number in range(48)}
    rows = pd.read_csv(path).assign(**others).melt("time", var_name="tag").sort_values("time", kind="stable")
    rows.to_csv(path, index=False)


def cost_of_reading(path: Path, is_ours: bool) -> tuple[float, float]:
    before = resource.getrusage(resource.RUSAGE_SELF)
    read_log(path, ColumnChoice("u", "y"), Notes()) if is_ours else pd.read_csv(path)
    after = resource.getrusage(resource.RUSAGE_SELF)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, after.ru_maxrss - before.ru_maxrss


def print_own_logs(logs: list[list[str]]) -> None:
    """Fit each log as a user would, in a new process, whose start is timed too."""
    rows = []
    for words in logs:
        started = time.perf_counter()
        printed = subprocess.run([sys.executable, "-m", "sa_control", "fit", *words, "--json"], capture_output=True)
        seconds, found = time.perf_counter() - started, json.loads(printed.stdout or sys.exit(printed.stderr.decode()))
        check = "–" if found["check_fit"] is None else f"{found['check_fit']:.1f}%"
        rows.append([Path(words[0]).name, f"{found['gain']:.3g}", f"{found['fit']:.1f}%", check, f"{seconds:.1f}"])
    records.print_table(["Log", "Gain", "Fit", "Check", "Seconds"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plant", nargs="*", choices=BATCH, default=list(BATCH), metavar="NAME")
    parser.add_argument("--long", action="store_true", help="only measure the long logs")
    parser.add_argument("--log", action="append", type=shlex.split, help="only fit this: 'FILE --input A --output B'")
    records.add_flags(parser)
    arguments = parser.parse_args()
    if arguments.long:
        return print_long_logs()
    if arguments.log:
        return print_own_logs(arguments.log)
    path = arguments.results / "logs.csv"
    done = set() if arguments.rerun else {row["plant"] for row in records.read(path)}
    jobs = [(name, FIRST_SEED + number) for number, name in enumerate(BATCH) if name in set(arguments.plant) - done]
    with completed(one_log, jobs, arguments.workers) as results:
        for _, rows in results:
            for row in rows:
                records.append(path, row)
    return print_tables(list({(row["plant"], row["method"]): row for row in records.read(path)}.values()))


if __name__ == "__main__":
    main()
