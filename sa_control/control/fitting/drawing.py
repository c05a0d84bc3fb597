"""The plot of a log against its model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sa_control.control.fitting.findings import Simulation
from sa_control.core.common.arrays import Array
from sa_control.core.common.imports import import_extra
from sa_control.core.common.plot_text import literal

_MOST_POINTS = 4000  # of a curve; a longer one is drawn by the extremes of as many stretches
_LONGEST_NAME = 40  # characters; a longer one would run off the figure


def figure_of(simulations: Mapping[str, Simulation]) -> Any:
    """Draw a column for each log, under its title: the output with the model's, the residuals, and the input."""
    module = import_extra("matplotlib.figure", "The plot of a fit", "plot")
    figure = module.Figure(figsize=(5 + 4 * len(simulations), 6), dpi=120, layout="constrained")
    grid = figure.subplots(3, len(simulations), sharex="col", squeeze=False, height_ratios=(3, 1, 1))
    for (outputs, residuals, inputs), (title, simulation) in zip(grid.T, simulations.items(), strict=True):
        log = simulation.log
        errors = simulation.errors
        times = log.times * log.dt
        moves = np.arange(-1, len(log.inputs), dtype=np.float64) * log.dt
        outputs.plot(*_thinned(times, log.outputs), color="0.6", linewidth=1.5, label="log")
        outputs.plot(*_thinned(times, log.outputs - errors), color="C0", linewidth=1.2, label="model")
        outputs.set_title(literal(f"{title}: {simulation.fit:.1f}%"), loc="left", fontsize=11)
        outputs.legend(frameon=False)
        residuals.plot(*_thinned(times, errors), color="C3", linewidth=0.7)
        residuals.axhline(0, color="0.4", linewidth=0.7)
        inputs.step(*_thinned(moves, np.append(log.input_before, log.inputs)), where="post", color="C2", linewidth=1)
        inputs.set_xlabel("time (s)")
        for axes, name in ((outputs, log.output_name), (residuals, "log − model"), (inputs, log.input_name)):
            axes.set_ylabel(literal(name[:_LONGEST_NAME]))
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(alpha=0.25)
    return figure


def _thinned(times: Array, values: Array) -> tuple[Array, Array]:
    if len(times) <= _MOST_POINTS:
        return times, values
    firsts = np.linspace(0, len(times), _MOST_POINTS, endpoint=False).astype(int)
    extremes = np.column_stack([np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)])
    return np.repeat(times[firsts], 2), extremes.ravel()
