"""What a study of many short runs spends outside them, and how that grows with their number."""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import records

import sa_control as sa
from sa_control.app.study.trial import trial

STUDY: dict[str, Any] = {
    "env": ["SA/Quadratic-v0", "SA/FourthOrder-v0"],
    "algo": ["1spsa", "2spsa"],
    "max_steps": 20,
    "score_episodes": 2,
    "workers": 1,
}
CELLS = len(STUDY["env"]) * len(STUDY["algo"])


def seconds_of(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def measured(runs: int) -> list[str]:
    inside = []

    def timed_trial(*arguments: Any) -> Any:
        started = time.perf_counter()
        outcome = trial(*arguments)
        inside.append(time.perf_counter() - started)
        return outcome

    with tempfile.TemporaryDirectory() as folder, patch("sa_control.app.study.compare.trial", timed_trial):
        whole = seconds_of(partial(sa.compare, **STUDY, seeds=runs // CELLS, out=folder))
        again = seconds_of(partial(sa.compare, resume=folder))
        report = seconds_of(partial(sa.report, folder))
    return [f"{len(inside):,}", f"{whole:.1f} s", f"{1 - sum(inside) / whole:.1%}", f"{again:.2f} s", f"{report:.1f} s"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, nargs="+", default=[2_000, 20_000])
    sizes = parser.parse_args().runs
    measured(CELLS)  # which pays for the imports
    records.print_table(["Runs", "Study", "Outside the runs", "Reading it again", "Report"], list(map(measured, sizes)))


if __name__ == "__main__":
    main()
