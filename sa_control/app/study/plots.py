"""The figures of a study. A method has the same colour in all of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sa_control.app.analysis.plots import finish_returns, panels
from sa_control.app.study.record import StudyRecord
from sa_control.app.study.statistics import with_interval
from sa_control.app.study.tables import Study
from sa_control.core.common.arrays import LARGEST
from sa_control.core.common.plot_text import literal

_COLOURS = 10  # in matplotlib's cycle; further methods differ by their dashes
_DASHES = "-", "--", "-.", ":"
_LEGEND_COLUMNS = 4  # which fit the width with long labels
_MOST_COLUMNS = 3  # of panels; more would leave no room for the ticks


def _style(record: StudyRecord, algo: str) -> dict[str, Any]:
    turn, colour = divmod(record.algos.index(algo), _COLOURS)
    return {"color": f"C{colour}", "linestyle": _DASHES[turn % len(_DASHES)]}


def _add_legend(figure: Any, record: StudyRecord, algos: Sequence[str]) -> None:
    """The labels are given outright, since matplotlib would leave out one that begins with an underscore."""
    lines = [figure.axes[0].plot([], [], **_style(record, algo))[0] for algo in algos]
    columns = min(_LEGEND_COLUMNS, len(algos))
    legend = figure.legend(lines, ["-"] * len(algos), loc="outside lower center", ncols=columns, frameon=False)
    for text, algo in zip(legend.get_texts(), algos, strict=True):
        text.set_text(literal(algo))


def _grid(envs: Sequence[str]) -> tuple[Any, Iterator[tuple[str, Any]]]:
    columns = 2 if len(envs) == 4 else _MOST_COLUMNS
    figure, axes = panels(envs, columns, 4.5 if len(envs) == 1 else 3, "environment steps")
    return figure, zip(envs, axes, strict=True)


def curves(record: StudyRecord, study: Study) -> Any:
    """Draw each environment's learning curves. Where there are too few seeds for an interval, each run is drawn."""
    figure, grid = _grid(record.envs)
    by_env = dict(list(study.curves.groupby("env", sort=False)))
    for env, axes in grid:
        if env not in by_env:
            continue
        typical = []
        worst = by_env[env]["mean_return"].min()
        for algo, own in by_env[env].groupby("algo", sort=False):
            seeds = study.runs.loc[(study.runs["env"] == env) & (study.runs["algo"] == algo), "seed"]
            by_steps = own.pivot(index="steps", columns="seed", values="mean_return").reindex(columns=seeds)
            returns = by_steps.fillna(worst).clip(-LARGEST, LARGEST).to_numpy()  # a run has no points after it fails
            middle, low, high = np.transpose([with_interval([row]) for row in returns])
            style = _style(record, algo)
            if np.isnan(low).all():
                axes.plot(by_steps.index, returns, color=style["color"], linewidth=0.6, alpha=0.35)
            axes.fill_between(by_steps.index, low, high, color=style["color"], alpha=0.15, linewidth=0)
            axes.plot(by_steps.index, middle, linewidth=2, **style)
            typical.append(middle)
        finish_returns(axes, np.concatenate(typical), record.environments[env].target)
    _add_legend(figure, record, record.algos)
    return figure


def share_solved(record: StudyRecord, study: Study) -> Any:
    """Draw how many of the seeds have reached the target, against steps."""
    figure, grid = _grid(list(study.summary.dropna(subset="solved")["env"].unique()))
    for env, axes in grid:
        for algo, own in study.runs[study.runs["env"] == env].groupby("algo", sort=False):
            steps = sorted(own["steps_to_target"].dropna())
            shares = np.append(np.arange(len(steps) + 1), len(steps)) / len(own)
            axes.step([0, *steps, record.environments[env].budget], shares, where="post", **_style(record, algo))
        axes.set_ylim(-0.03, 1.03)
    _add_legend(figure, record, record.algos)
    return figure


def scores(record: StudyRecord, study: Study) -> Any:
    """Draw each method's overall score with its interval."""
    table = study.overall.dropna(subset="iqm")
    figure, (axes,) = panels(["Interquartile mean, with any 95% interval"], 1, 1.2 + 0.35 * len(table), "score")
    for row, each in enumerate(table.itertuples()):
        colour = _style(record, each.algo)["color"]
        axes.plot(
            [each.iqm_low, each.iqm_high], [row, row], color=colour, linewidth=8, alpha=0.35, solid_capstyle="butt"
        )
        axes.plot(each.iqm, row, "o", color=colour)
    axes.set_yticks(range(len(table)), [literal(algo) for algo in table["algo"]])
    axes.set_ylim(len(table) - 0.5, -0.5)
    return figure


def profiles(record: StudyRecord, study: Study) -> Any:
    """Draw the performance profiles."""
    figure, (axes,) = panels(["Share of the runs above each score"], 1, 4, "score")
    for algo, own in study.profiles.groupby("algo", sort=False):
        axes.plot(own["threshold"], own["share"], **_style(record, algo))
    axes.set_ylim(-0.03, 1.03)
    _add_legend(figure, record, list(study.profiles["algo"].unique()))
    return figure
