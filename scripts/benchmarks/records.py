"""Where the benchmarks keep their figures."""

from __future__ import annotations

import argparse
import csv
import os
from pathlib import Path
from typing import Any

import numpy as np

from sa_control.core.settings.config import versions

RESULTS = Path(__file__).parent / "results"
RESAMPLES = 10_000


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder that keeps finished runs")
    parser.add_argument("--rerun", action="store_true", help="also play the runs that are kept there")


def read(path: Path) -> list[dict[str, str]]:
    if not path.exists():
        return []
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def append(path: Path, row: dict[str, Any]) -> None:
    is_new = not path.exists()
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "a", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(row), lineterminator="\n")
        if is_new:
            writer.writeheader()
        writer.writerow(row)


def library_versions(*more: str) -> str:
    return " ".join(f"{name}=={version}" for name, version in versions(*more).items())


def ratio(pairs: list[tuple[np.ndarray, np.ndarray]]) -> str:
    """The geometric mean over tasks of one side over the other, from the logarithms of each task's runs.

    Its 95% interval is a bootstrap over the runs, so it holds for these tasks and not for others.
    """
    generator = np.random.default_rng(0)

    def resampled(logs: np.ndarray) -> np.ndarray:
        return generator.choice(logs, (RESAMPLES, len(logs))).mean(axis=1)

    mean = np.exp(np.mean([above.mean() - below.mean() for above, below in pairs]))
    draws = np.exp(np.mean([resampled(above) - resampled(below) for above, below in pairs], axis=0))
    return "{:.2f} ({:.2f}–{:.2f})".format(mean, *np.quantile(draws, [0.025, 0.975]))


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    """As Markdown, which the docs take as it is."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
