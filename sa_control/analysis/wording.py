"""Results as rows of plain text, for the terminal and the report alike."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

Rows = list[list[str]]

STOPS = {
    "target": "the target was confirmed",
    "max_steps": "the step budget was used",
    "max_episodes": "the episode budget was used",
    "max_seconds": "the time was up",
    "callback": "the callback asked",
}


def number(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if np.ndim(value):
        return np.array2string(np.asarray(value), precision=4, threshold=40, suppress_small=True, separator=", ")
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.5g}"


def score(mean: float | None, error: float | None, episodes: int) -> str:
    spread = "" if error is None or math.isnan(error) else f" ± {error:.3g}" if error < 1e3 else f" ± {number(error)}"
    return f"{number(mean)}{spread} over {episodes} fresh episode{'s' * (episodes != 1)}" if episodes else "not scored"


def outcome(result: Mapping[str, Any]) -> Rows:
    """Of a result as its JSON holds it."""
    rows = [
        ["Return", score(result["mean_return"], result["standard_error"], result["score_episodes"])],
        ["Stopped", STOPS[result["stop_reason"]]],
        ["Used", f"{result['steps']:,} steps, {result['episodes']:,} episodes, {result['seconds']:.1f} s"],
        ["Seed", str(result["seed"])],
    ]
    rows += [["NMSE", f"{result['nmse']:.3e}"]] if result["nmse"] is not None else []
    rows += [["Failed", f"{result['failures']:,} episodes"]] if result["failures"] else []
    return rows + [[name, number(value)] for name, value in list(result["parameters"].items())[:30]]


def sensitivity(found: Mapping[str, Any]) -> tuple[Rows, list[str]]:
    """A table with its header, and the sentences that go under it."""
    rows = [[name, *map(number, span)] for name, span in found["ranges"].items() if span]
    lines = [f"Moved alone to either end, a gain costs about {found['drop']:.3g} of return (5%)."] if rows else []
    for first, second, coupling in found["trade_offs"][:5]:
        how = "trade off: raise one, lower the other" if coupling > 0 else "go together: raise or lower both"
        lines.append(f"{first} and {second} {how} (coupling {coupling:+.2f}).")
    return [["gain", "from", "to"], *rows] if rows else [], lines + [found["note"]] * bool(found["note"])


def comparison(summary: Any) -> tuple[Rows, list[str]]:
    rows, lines = [], []
    for each in summary.to_dict("records"):
        row = {"method": each["algo"], "final return": number(each["return_iqm"])}
        row["95% interval"] = f"{number(each['return_low'])} to {number(each['return_high'])}"
        if not math.isnan(each["solved"]):
            row["solved"] = f"{each['solved']:.0%}"
            row["steps to target"] = f"{each['steps_to_target']:,.0f}" if each["solved"] > 0.5 else "–"
        rows.append(row | ({"NMSE": f"{each['nmse']:.2e}"} if "nmse" in each else {}))
    for column, measure in (("return_verdict", "Final return"), ("steps_verdict", "Steps to target")):
        named = {verdict: ", ".join(own["algo"]) for verdict, own in summary.groupby(column)}
        if "best" in named and len(summary) > 1:
            parts = [f"{named['best']} leads"]
            parts += [f"the difference to {named[key]} is within the noise" for key in named.keys() & {"within noise"}]
            parts += [f"clearly behind: {named[key]}" for key in named.keys() & {"worse"}]
            lines.append(f"{measure}: {'; '.join(parts)}.")
    lines += ["With fewer than six seeds no difference can be told from noise."] * bool(summary["seeds"].max() < 6)
    return [list(rows[0]), *(list(row.values()) for row in rows)], lines
