"""Where the benchmarks keep their figures."""

from __future__ import annotations

import argparse
import csv
import os
from pathlib import Path
from typing import Any

from sa_control.settings.config import versions

RESULTS = Path(__file__).parent / "results"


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


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    """As Markdown, which the docs take as it is."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
