"""The figures of a report. They use no pyplot, so they touch no global state and need no display."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
import pandas as pd

from sa_control.core.common.arrays import ceiling_division
from sa_control.core.common.imports import import_extra
from sa_control.core.common.plot_text import literal
from sa_control.core.storage.history import NMSE, POLICY_RETURN, of_policy

_MOST_PANELS = 16  # in one figure; more would be too small to read
_FEW_POINTS = 60  # fewer than this are marked one by one
_FAR_BELOW_USUAL = 30  # times the usual size of a return; anything lower is left off the axis
_LOG_AXIS_RATIO = 20  # of the largest value to the smallest, from which an axis is logarithmic
_MOST_TICKS = 20  # on an axis; more labels would overlap


def panels(titles: Sequence[str], columns: int, height: float, across: str | None) -> tuple[Any, list[Any]]:
    """Return a figure and its axes, one for each title, in rows of `height` inches. `across` labels the x axis."""
    columns = min(columns, len(titles))
    rows = ceiling_division(len(titles), columns)
    module = import_extra("matplotlib.figure", "A report", "plot")
    figure = module.Figure(figsize=(9, height * rows), dpi=120, layout="constrained")
    ticks = import_extra("matplotlib.ticker", "A report", "plot")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for index, (each, title) in enumerate(zip(axes, titles, strict=True)):
        each.set_title(literal(title), loc="left", fontsize=11)
        if across:
            each.spines[["top", "right"]].set_visible(False)
            each.grid(alpha=0.25)
            each.xaxis.set_major_formatter(
                ticks.ScalarFormatter() if across.startswith(("time", "score")) else ticks.EngFormatter(sep="")
            )
            each.set_xlabel(across if index >= len(titles) - columns else "")
    return figure, axes


def finish_returns(axes: Any, typical: Any, target: float | None) -> None:
    """Finish a panel of returns, so that an unstable probe's −1e30 does not flatten everything else."""
    if target is not None and target < math.inf:
        axes.axhline(target, color="0.4", linestyle=":", label="target")
    values = np.sort(typical[np.isfinite(typical)])
    if values.size:
        top = max(values[-1], target if target is not None and target < math.inf else -math.inf)
        middle = values[len(values) // 2]
        reach = _FAR_BELOW_USUAL * max(top - middle, abs(middle))
        sane = values[values >= top - reach].min()
        if reach and axes.get_ylim()[0] < top - 2 * reach:
            span = (top - sane) or abs(top) or 1.0
            axes.set_ylim(sane - 0.3 * span, top + 0.1 * span)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)


def returns(history: pd.DataFrame, result: Mapping[str, Any]) -> Any:
    """Draw the policy's returns over the run, and its probes'.

    Those of shortened episodes are no scores, so they get a panel of their own.
    """
    full = history[history["whole"] == 1]
    cut = history[history["whole"] == 0]
    titles = ["Return in whole episodes"]
    if len(cut):
        titles.append("Reward per step in shortened training episodes (not a score)")
    figure, (axes, *below) = panels(titles, 1, 4 if not len(cut) else 2.8, "environment steps")
    if len(full):
        band = full["lower_quartile"], full["upper_quartile"]
        axes.fill_between(full["steps"], *band, color="0.6", alpha=0.2, label="the probes' quartiles")
        axes.plot(full["steps"], full["median_return"], color="0.6", marker=_marker(full), label="their median")
    checked = history.dropna(subset=POLICY_RETURN)
    if len(checked):
        axes.plot(checked["steps"], checked[POLICY_RETURN], "o-", color="C0", linewidth=2, label="the policy")
    if result.get("start_return") is not None:
        axes.plot(0, result["start_return"], "s", color="0.4", label="score before tuning")
    if result.get("mean_return") is not None:
        error = 2 * (result["standard_error"] or 0)
        label = "the chosen gains' own episodes" if result.get("rig") else "final score ± 2 s.e."
        axes.errorbar(result["steps"], result["mean_return"], error, fmt="o", color="C3", label=label)
    finish_returns(axes, np.concatenate([full["median_return"], checked[POLICY_RETURN]]), result.get("target"))
    for each in below:
        each.plot(cut["steps"], cut["median_return"] / cut["episode_length"], ".", color="0.5", markersize=4)
        each.sharex(axes)
    return figure


def metrics(history: pd.DataFrame, names: Sequence[str]) -> Any:
    """Draw each metric of the policy and of its probes, or a test function's NMSE, over the run."""
    figure, axes = panels(names[:_MOST_PANELS], 2, 3, "environment steps")
    for each, name in zip(axes, names, strict=False):
        if name == NMSE:
            each.semilogy(history["steps"], history[name].where(history[name] > 0))
            continue
        checked = history.dropna(subset=of_policy(name))
        each.plot(history["steps"], history[name], color="0.6", marker=_marker(history), label="the probes")
        if len(checked):
            each.plot(checked["steps"], checked[of_policy(name)], "o-", color="C0", linewidth=2, label="the policy")
        each.legend(frameon=False)
    return figure


def promises(rounds: Sequence[Mapping[str, Any]]) -> Any:
    """Draw what a surrogate promised for each round's real episode, beside what the plant gave."""
    figure, (axes,) = panels(["Return of each round's real episode"], 1, 3.2, "real episodes")
    table = pd.DataFrame(rounds, dtype=float)
    axes.plot(table["episodes"], table["promised"], "o", fillstyle="none", markersize=8, label="promised")
    for on_new_seed, own in table.groupby("on_new_seed"):
        style = ("x", "real, on a new seed with its own noise") if on_new_seed else (".", "real")
        axes.plot(own["episodes"], own["real"], style[0], color="C1", markersize=8, label=style[1])
    finish_returns(axes, table["real"].to_numpy(), None)
    return figure


def _marker(rows: Sized) -> str:
    return "." if len(rows) < _FEW_POINTS else ""


def sizes(history: pd.DataFrame) -> Any:
    """Draw what the search has adapted, over the run."""
    shown = {"probe_size": "Probe size δ", "step_length": "Step length", "probes": "Episodes per update"}
    shown["episode_length"] = "Training episode length"
    figure, axes = panels(list(shown.values()), 2, 2.4, "environment steps")
    for each, column in zip(axes, shown, strict=True):
        values = history[column].where(history[column] > 0)
        each.plot(history["steps"], values, marker=_marker(history))
        if values.max() > _LOG_AXIS_RATIO * values.min():
            each.set_yscale("log")
        else:
            each.set_ylim(bottom=0)
    return figure


def parameters(history: pd.DataFrame, names: Sequence[str]) -> Any:
    """Draw each named gain over the run."""
    figure, axes = panels(names[:_MOST_PANELS], 3 if len(names) < 7 else 4, 2.3, "episodes")
    for each, name in zip(axes, names, strict=False):
        each.plot(history["episodes"], history[name])
    return figure


def hessian(matrix: Any, names: Sequence[str]) -> Any:
    """Draw the curvature as a heat map."""
    figure, (axes,) = panels(["Hessian of the cost (−return), in scaled coordinates"], 1, 4.5, None)
    matrix = np.array(matrix, dtype=float)
    largest = float(np.abs(np.nan_to_num(matrix)).max()) or 1.0
    figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-largest, vmax=largest))
    if len(names) == len(matrix) and len(names) <= _MOST_TICKS:
        labels = [literal(name) for name in names]
        axes.set_xticks(range(len(labels)), labels, rotation=45, ha="right")
        axes.set_yticks(range(len(labels)), labels)
    return figure


def trajectories(traces: Mapping[str, Any], limits: Sequence[Sequence[Any]]) -> Any:
    """Draw a panel for each signal, and a line in it for each episode. `limits` holds (signal, value) pairs."""
    first = next(iter(traces.values()))
    names = list(first["signals"])
    figure, axes = panels(names, 2, 2.2, "time" if first.get("dt") else "step")
    for each, name in zip(axes, names, strict=True):
        for when, trace in traces.items():
            values = np.array(trace["signals"].get(name, []), dtype=float)
            times = np.arange(len(values)) * trace["stride"] * (trace.get("dt") or 1)
            known = np.isfinite(values)
            style = {"color": "0.6"} if when in ("before", "real") else {}
            each.plot(times[known], values[known], marker="o" if known.sum() == 1 else "", **style)
        for limit in (value for signal, value in limits if signal == name):
            each.axhline(limit, color="C3", linestyle="--", linewidth=1)
    axes[0].legend(axes[0].lines[: len(traces)], [literal(when) for when in traces], frameon=False)
    return figure
