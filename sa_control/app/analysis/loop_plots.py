"""The figures of a control loop: its step responses, and its sensitivity."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sa_control.app.analysis.plots import panels
from sa_control.control.margins.margins import FRAGILE
from sa_control.core.common.plot_text import literal


def step_responses(responses: Mapping[str, Mapping[str, Any]]) -> Any:
    """Draw a column for each step, with a row for each output and each actuator, and a line for each variant."""
    first = next(iter(next(iter(responses.values())).values()))
    cells = [(signal, event) for signal in first["signals"] for event in responses]
    figure, axes = panels([f"{event}: {signal}" for signal, event in cells], len(responses), 2.4, "time after the step")
    for each, (signal, event) in zip(axes, cells, strict=True):
        for response in responses[event].values():
            style = "default" if signal in response["set_points"] else "steps-post"
            each.plot(response["times"], np.array(response["signals"][signal], dtype=float), drawstyle=style)
        if signal in response["set_points"]:
            each.axhline(response["set_points"][signal], color="0.4", linestyle=":", linewidth=1)
    if len(variants := list(responses[cells[0][1]])) > 1:
        axes[0].legend(axes[0].lines[: len(variants)], map(literal, variants), frameon=False)
    return figure


def sensitivity(loops: Sequence[Mapping[str, Any]], limit: float | None, dt: float | None) -> Any:
    """Draw |S| of each loop and variant against the frequency, with the limit on its peak."""
    unit = "per unit of time" if dt else "per step"
    figure, (axes,) = panels(["|S| = 1/|1 + L|, whose peak is Ms"], 1, 3.6, f"frequency, in radians {unit}")
    named = [key for key in ("variant", "action") if len({each[key] for each in loops}) > 1]
    for each in loops:
        label = ", ".join([*(each[key] for key in named), f"Ms = {max(each['sizes']):.2f}"])
        axes.semilogx(each["frequencies"], each["sizes"], label=literal(label).lstrip("_"))
    label = f"limit, {limit:g}" if limit else f"fragile above {FRAGILE:g}"
    axes.axhline(limit or FRAGILE, color="C3", linestyle="--", linewidth=1, label=label)
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    return figure
