"""The papers' tables, run again with `minimize(preset="paper")`."""

from __future__ import annotations

import csv
from collections.abc import Callable, Sequence
from importlib import resources
from statistics import fmean
from typing import NamedTuple, get_type_hints

from sa_control.app.analysis.parallel import completed
from sa_control.core.common.arrays import standard_error
from sa_control.core.functions.minimize import minimize
from sa_control.core.optim.papers.methods import KW_ONE, KW_ONE_FOURTH_ORDER, KW_TWO, METHODS
from sa_envs.functions import FourthOrder, Quadratic

_KW_GAINS = {"I": KW_TWO, "II": KW_TWO, "III": KW_ONE, "IV": KW_ONE_FOURTH_ORDER}
_QUICK_MEASUREMENTS = 6_000  # for each row, so that all the tables take minutes and not hours
_REPLICATIONS_PER_JOB = 5  # few enough to spread over the cores, and enough to outweigh a job's overhead
_AGREEING_FACTOR = 1.5  # within which a mean of few runs agrees with a published one
_ORDER_OF_MAGNITUDE = 10  # likewise, where a paper states only an order
_SMALL_ERROR = 1e-3  # an NMSE below this scatters widely from run to run
_MORE_FOR_SCATTER = 5  # so its row gets this many times more runs


class Row(NamedTuple):
    """One figure of a published table."""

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
    """A row, run again."""

    row: Row
    measured: float
    standard_error: float
    replications: int

    @property
    def agrees(self) -> bool:
        """Return whether the figures agree: to four digits where nothing is random, and otherwise within a factor."""
        if self.row.replications == 1:
            return f"{self.measured:.3e}" == f"{self.row.published:.3e}"
        ratio = self.measured / self.row.published
        return (
            ratio <= _ORDER_OF_MAGNITUDE
            if self.row.paper == "DP"
            else 1 / _AGREEING_FACTOR <= ratio <= _AGREEING_FACTOR
        )


def published_rows() -> list[Row]:
    """Return every row of the papers' tables."""
    _, *lines = csv.reader(resources.files(__package__).joinpath("published.csv").read_text("utf-8").splitlines())
    kinds = get_type_hints(Row).values()
    return [Row._make(kind(cell) for kind, cell in zip(kinds, line, strict=True)) for line in lines]


def replicate(row: Row, seeds: Sequence[int]) -> list[float]:
    """Return the row's NMSE for each seed."""
    env = {"quadratic": Quadratic, "fourth-order": FourthOrder}[row.function](row.dim, row.sigma)
    gains = _KW_GAINS[row.table] if row.paper == "KW" else {}
    bounds = [env.iterate_bounds] * row.dim
    errors = []
    for seed in seeds:
        env.reset(seed=seed)
        found = minimize(
            env.measure, env.x0, row.algo, row.budget, bounds, seed, vectorized=True, preset="paper", **gains
        )
        errors.append(env.nmse(found.x))
    return errors


def _quick_replications(row: Row) -> int:
    """Choose how often to run a row. The Newton methods' rows, and those with a small error, scatter most."""
    scatters = METHODS[row.algo].order == 2 or row.published < _SMALL_ERROR
    return max(1, _QUICK_MEASUREMENTS * (_MORE_FOR_SCATTER if scatters else 1) // row.budget)


def reproduce(
    rows: Sequence[Row], most: int | None, workers: int | None, progress: Callable[[int, int], None]
) -> list[Outcome]:
    """Run each row up to `most` times, or a quick few. Progress is counted in measurements."""
    counts = {row: min(row.replications, most or _quick_replications(row)) for row in rows}
    jobs = [
        (row, range(first, min(count, first + _REPLICATIONS_PER_JOB)))
        for row, count in counts.items()
        for first in range(0, count, _REPLICATIONS_PER_JOB)
    ]
    errors: dict[Row, list[float]] = {row: [] for row in rows}
    done = 0
    total = sum(row.budget * count for row, count in counts.items())
    with completed(replicate, jobs, workers) as results:
        for (row, seeds), found in results:
            errors[row] += found
            done += row.budget * len(seeds)
            progress(done, total)
    return [Outcome(row, fmean(found), standard_error(sorted(found)), len(found)) for row, found in errors.items()]
