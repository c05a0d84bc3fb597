"""The papers' tables, run again with `minimize(preset="paper")`."""

from __future__ import annotations

import csv
from collections.abc import Callable, Sequence
from importlib import resources
from statistics import fmean
from typing import NamedTuple, get_type_hints

from sa_control.analysis.parallel import completed
from sa_control.common.arrays import standard_error
from sa_control.optim.methods import KW_ONE, KW_ONE_FOURTH_ORDER, KW_TWO, METHODS
from sa_control.optim.minimize import minimize
from sa_envs.functions import FourthOrder, Quadratic

_KW_GAINS = {"I": KW_TWO, "II": KW_TWO, "III": KW_ONE, "IV": KW_ONE_FOURTH_ORDER}
_QUICK_MEASUREMENTS = 6_000  # for each row
_REPLICATIONS_PER_JOB = 5


class Row(NamedTuple):
    paper: str
    table: str
    function: str
    dim: int
    sigma: float
    budget: int
    algo: str
    published: float  # NMSE; DP gives only its order of magnitude
    replications: int  # 1 where nothing is random


class Outcome(NamedTuple):
    row: Row
    measured: float
    standard_error: float
    replications: int

    @property
    def agrees(self) -> bool:
        if self.row.replications == 1:
            return f"{self.measured:.3e}" == f"{self.row.published:.3e}"
        ratio = self.measured / self.row.published
        return ratio <= 10 if self.row.paper == "DP" else 1 / 1.5 <= ratio <= 1.5


def published_rows() -> list[Row]:
    _, *lines = csv.reader(resources.files(__package__).joinpath("published.csv").read_text("utf-8").splitlines())
    kinds = get_type_hints(Row).values()
    return [Row._make(kind(cell) for kind, cell in zip(kinds, line, strict=True)) for line in lines]


def replicate(row: Row, seeds: Sequence[int]) -> list[float]:
    env = {"quadratic": Quadratic, "fourth-order": FourthOrder}[row.function](row.dim, row.sigma)
    gains = _KW_GAINS[row.table] if row.paper == "KW" else {}
    bounds, errors = [env.iterate_bounds] * row.dim, []
    for seed in seeds:
        env.reset(seed=seed)
        found = minimize(
            env.measure, env.x0, row.algo, row.budget, bounds, seed, vectorized=True, preset="paper", **gains
        )
        errors.append(env.nmse(found.x))
    return errors


def _quick_replications(row: Row) -> int:
    """Most for the rows whose runs scatter most: the Newton methods', and those with a small error."""
    scatters = METHODS[row.algo].order == 2 or row.published < 1e-3
    return max(1, _QUICK_MEASUREMENTS * (5 if scatters else 1) // row.budget)


def reproduce(
    rows: Sequence[Row], most: int | None, workers: int | None, progress: Callable[[int, int], None]
) -> list[Outcome]:
    """With up to `most` replications of each row, or with a quick few. Progress is counted in measurements."""
    counts = {row: min(row.replications, most or _quick_replications(row)) for row in rows}
    jobs = [
        (row, range(first, min(count, first + _REPLICATIONS_PER_JOB)))
        for row, count in counts.items()
        for first in range(0, count, _REPLICATIONS_PER_JOB)
    ]
    errors: dict[Row, list[float]] = {row: [] for row in rows}
    done, total = 0, sum(row.budget * count for row, count in counts.items())
    with completed(replicate, jobs, workers) as results:
        for (row, seeds), found in results:
            errors[row] += found
            done += row.budget * len(seeds)
            progress(done, total)
    return [Outcome(row, fmean(found), standard_error(sorted(found)), len(found)) for row, found in errors.items()]
