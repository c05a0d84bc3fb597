"""The figures of a report. They use no pyplot, so they touch no global state and need no display."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sa_control.analysis.summary import with_interval
from sa_control.common.imports import import_extra

_MOST_PANELS = 16


def _literal(text: str) -> str:
    return text.replace("$", r"\$")  # or matplotlib would read it as mathematics


def panels(titles: Sequence[str], columns: int, height: float, across: str | None) -> tuple[Any, list[Any]]:
    columns = min(columns, len(titles))
    rows = -(-len(titles) // columns)
    module = import_extra("matplotlib.figure", "A report", "plot")
    figure = module.Figure(figsize=(9, height * rows), dpi=120, layout="constrained")
    ticks = import_extra("matplotlib.ticker", "A report", "plot")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for index, (each, title) in enumerate(zip(axes, titles, strict=True)):
        each.set_title(_literal(title), loc="left", fontsize=11)
        if across:
            each.spines[["top", "right"]].set_visible(False)
            each.grid(alpha=0.25)
            each.xaxis.set_major_formatter(ticks.EngFormatter(sep=""))
            each.set_xlabel(across if index >= len(titles) - columns else "")
    return figure, axes


def _finish_returns(axes: Any, typical: Any, target: float | None) -> None:
    """An unstable probe's −1e30 must not flatten everything else."""
    if target is not None and target < math.inf:
        axes.axhline(target, color="0.4", linestyle=":", label="target")
    values = np.sort(typical[np.isfinite(typical)])
    if values.size:
        top, middle = (
            max(values[-1], target if target is not None and target < math.inf else -math.inf),
            values[len(values) // 2],
        )
        reach = 30 * max(top - middle, abs(middle))
        sane = values[values >= top - reach].min()
        if reach and axes.get_ylim()[0] < top - 2 * reach:
            span = (top - sane) or abs(top) or 1.0
            axes.set_ylim(sane - 0.3 * span, top + 0.1 * span)
    axes.legend(frameon=False)


def returns(history: pd.DataFrame, result: Mapping[str, Any]) -> Any:
    figure, (axes,) = panels(["Return of the probes"], 1, 4, "environment steps")
    whole = history[history["whole"] == 1]
    if len(whole):
        axes.fill_between(
            whole["steps"], whole["lower_quartile"], whole["upper_quartile"], alpha=0.2, label="quartiles"
        )
        axes.plot(whole["steps"], whole["median_return"], marker="." if len(whole) < 60 else "", label="median")
    if len(cut := history[history["whole"] == 0]):
        axes.plot(cut["steps"], cut["median_return"], ".", color="0.6", markersize=4, label="shortened episodes")
    if result.get("mean_return") is not None:
        error = 2 * (result["standard_error"] or 0)
        axes.errorbar(result["steps"], result["mean_return"], error, fmt="o", color="C3", label="final score ± 2 s.e.")
    _finish_returns(axes, history["median_return"].to_numpy(), result.get("target"))
    return figure


def sizes(history: pd.DataFrame) -> Any:
    shown = {"probe_size": "Probe size δ", "step_length": "Step length", "probes": "Episodes per update"}
    shown["episode_length"] = "Training episode length"
    figure, axes = panels(list(shown.values()), 2, 2.4, "environment steps")
    for each, column in zip(axes, shown, strict=True):
        values = history[column].where(history[column] > 0)
        each.plot(history["steps"], values, marker="." if len(history) < 60 else "")
        if values.max() > 20 * values.min():
            each.set_yscale("log")
        else:
            each.set_ylim(bottom=0)
    return figure


def parameters(history: pd.DataFrame, names: Sequence[str]) -> Any:
    figure, axes = panels(names[:_MOST_PANELS], 3 if len(names) < 7 else 4, 2.3, "episodes")
    for each, name in zip(axes, names, strict=False):
        each.plot(history["episodes"], history[name])
    return figure


def hessian(matrix: Any, names: Sequence[str]) -> Any:
    figure, (axes,) = panels(["Hessian of the cost (−return), in scaled coordinates"], 1, 4.5, None)
    matrix = np.array(matrix, dtype=float)
    largest = float(np.abs(np.nan_to_num(matrix)).max()) or 1.0
    figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-largest, vmax=largest))
    if len(names) == len(matrix) <= 20:
        labels = [_literal(name) for name in names]
        axes.set_xticks(range(len(labels)), labels, rotation=45, ha="right")
        axes.set_yticks(range(len(labels)), labels)
    return figure


def trajectories(traces: Mapping[str, Any]) -> Any:
    names = list(next(iter(traces.values()))["signals"])
    figure, axes = panels(names, 2, 2.2, "step")
    for each, name in zip(axes, names, strict=True):
        for when, trace in traces.items():
            values = np.array(trace["signals"][name], dtype=float)
            each.plot(np.arange(len(values)) * trace["stride"], values, "C0" if when == "after" else "0.6", label=when)
    axes[0].legend(frameon=False)
    return figure


def curves(table: pd.DataFrame, target: float) -> Any:
    figure, (axes,) = panels(
        ["Return: interquartile mean over seeds, with its 95% interval"], 1, 4.5, "environment steps"
    )
    typical = []
    for algo, own in table.groupby("algo", sort=False):
        by_steps = own.pivot(index="steps", columns="seed", values="mean_return")
        middle, low, high = np.array([with_interval(row) for row in by_steps.to_numpy()]).T
        (line,) = axes.plot(by_steps.index, middle, label=algo)
        axes.fill_between(by_steps.index, low, high, color=line.get_color(), alpha=0.15)
        typical.append(middle)
    _finish_returns(axes, np.concatenate(typical), target)
    return figure


def share_solved(runs: pd.DataFrame, budget: int) -> Any:
    figure, (axes,) = panels(["Share of seeds that have reached the target"], 1, 3.2, "environment steps")
    for algo, own in runs.groupby("algo", sort=False):
        steps = sorted(own["steps_to_target"].dropna())
        axes.step(
            [0, *steps, budget], np.append(np.arange(len(steps) + 1), len(steps)) / len(own), where="post", label=algo
        )
    axes.set_ylim(-0.03, 1.03)
    axes.legend(frameon=False)
    return figure
