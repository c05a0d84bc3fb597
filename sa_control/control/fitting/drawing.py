"""The plot of a log against its model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sa_control.control.fitting.findings import Simulation
from sa_control.control.logs.series import LeftOut
from sa_control.core.common.arrays import Array
from sa_control.core.common.imports import import_extra
from sa_control.core.common.plot_text import literal

_MOST_POINTS = 4000  # of a curve; a longer one is drawn by the extremes of as many stretches
_GAP = 5.0  # usual steps
_CONTEXT = 0.3  # of the fitted stretch, that is shown on each side of it
_FEW_POINTS = 30  # which are drawn large, so as not to be missed
_COLOURS = "C1", "C4", "C6", "C8", "C9"  # which the curves do not have
_LONGEST_NAME = 40  # characters; a longer one would run off the figure


def figure_of(simulations: Mapping[str, Simulation]) -> Any:
    """Draw a column for each log, under its title: the output with the model's, the residuals, and the input."""
    module = import_extra("matplotlib.figure", "The plot of a fit", "plot")
    figure = module.Figure(figsize=(5 + 4 * len(simulations), 6), dpi=120, layout="constrained")
    grid = figure.subplots(3, len(simulations), sharex="col", squeeze=False, height_ratios=(3, 1, 1))
    for (outputs, residuals, inputs), (title, simulation) in zip(grid.T, simulations.items(), strict=True):
        log = simulation.log
        errors = simulation.errors
        times = log.begins + log.times * log.dt
        moves = log.begins + np.arange(-1, len(log.inputs), dtype=np.float64) * log.dt
        _mark(outputs, log.left_out, times)
        is_sparse = len(times) < len(log.inputs) / 2
        style = (
            {"marker": ".", "linestyle": "none", "color": "0.3"} if is_sparse else {"color": "0.6", "linewidth": 1.5}
        )
        outputs.plot(*_thinned(times, log.outputs), label="log", **style)
        outputs.plot(*_thinned(times, log.outputs - errors), color="C0", linewidth=1.2, label="model")
        outputs.set_title(literal(f"{title}: {simulation.fit:.1f}%"), loc="left", fontsize=11)
        outputs.legend(frameon=False, markerscale=2)
        residuals.plot(*_thinned(times, errors), color="C3", linewidth=0.7)
        residuals.axhline(0, color="0.4", linewidth=0.7)
        inputs.step(*_thinned(moves, np.append(log.input_before, log.inputs)), where="post", color="C2", linewidth=1)
        inputs.set_xlabel("time (s)")
        for axes, name in ((outputs, log.output_name), (residuals, "log − model"), (inputs, log.input_name)):
            axes.set_ylabel(literal(name[:_LONGEST_NAME]))
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(alpha=0.25)
    return figure


def _mark(axes: Any, left_out: Sequence[LeftOut], fitted_times: Array) -> None:
    """Draw what was not fitted, by its reason. Of a long log, only what lies near the fitted stretch is shown."""
    margin = _CONTEXT * np.ptp(fitted_times)
    for number, (reason, times, values) in enumerate(left_out):
        is_near = (times >= fitted_times[0] - margin) & (times <= fitted_times[-1] + margin)
        if is_near.any():
            size = 2 if is_near.sum() > _FEW_POINTS else 7
            points = _thinned(times[is_near], values[is_near])
            axes.plot(
                *points, ".", markersize=size, color=_COLOURS[number % len(_COLOURS)], label=f"left out: {reason}"
            )


def _thinned(times: Array, values: Array) -> tuple[Array, Array]:
    if len(times) <= _MOST_POINTS:
        steps = np.diff(times, prepend=times[0])
        gaps = np.flatnonzero(steps > _GAP * np.quantile(steps, 0.95))
        return np.insert(times, gaps, np.nan), np.insert(values, gaps, np.nan)  # so that no line crosses one
    firsts = np.linspace(0, len(times), _MOST_POINTS, endpoint=False).astype(int)
    extremes = np.column_stack([np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)])
    return np.repeat(times[firsts], 2), extremes.ravel()
