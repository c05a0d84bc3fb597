"""Results as rows of plain text, for the terminal and the report alike."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sa_control.core.common.errors import counted

TextRows = list[list[str]]

STOPS = {
    "target": "the target was confirmed",
    "plateau": "it had stopped gaining",
    "max_steps": "the step budget was used",
    "max_episodes": "the episode budget was used",
    "max_seconds": "the time was up",
    "callback": "the callback asked",
    "declined": "the next gains were declined",
    "unsafe": "the device could not be run safely, as the warnings say",
}
_STATES = {True: "stable", False: "UNSTABLE", None: "not known"}
_MOST_PARAMETERS = 30  # rows of a summary, so that it fits one screen
_MOST_ARRAY_ENTRIES = 40  # beyond which numpy abbreviates an array
_MOST_TRADE_OFFS = 5  # the strongest, since weaker ones seldom matter
_MOST_COLUMNS = 6  # of gains in a rig's table, so that it fits a terminal
_WRITTEN_OUT = 1e4, 1e9  # numbers in this range get separators instead of an exponent


def number(value: Any) -> str:
    """Write a number or an array to about five digits."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, str | bool):
        return str(value)
    if np.ndim(value):
        array = np.array(value, dtype=float)
        return np.array2string(array, precision=4, threshold=_MOST_ARRAY_ENTRIES, suppress_small=True, separator=", ")
    return f"{value:,.0f}" if _WRITTEN_OUT[0] <= abs(value) < _WRITTEN_OUT[1] else f"{value:.5g}"


def score(mean: float | None, error: float | None, episodes: int) -> str:
    """Write a mean return with its standard error."""
    if not episodes:
        return "not scored"
    if mean is None or mean == -math.inf:
        return f"none, since every episode failed in some variant, on {counted(episodes, 'fresh seed')}"
    spread = "" if error is None or math.isnan(error) else f" ± {number(float(f'{error:.3g}'))}"
    return f"{number(mean)}{spread} over {counted(episodes, 'fresh episode')}"


def metrics(found: Mapping[str, Any]) -> TextRows:
    """Return a row for each metric."""
    return [[name, number(value)] for name, value in found.get("metrics", {}).items()]


def verdict(found: Mapping[str, Any]) -> TextRows:
    """Return the rows that go first: whether the specs hold, and the margins. An unstable loop comes before all."""
    margins = found.get("margins")
    if margins is None:
        return _specs(found)
    if margins["stable"] is False:
        return [["Loop", f"UNSTABLE. {margins['note']}"], *_specs(found)]
    if margins["stable"] is None:
        return [*_specs(found), ["Loop", f"stability NOT KNOWN. {margins['note']}"]]
    from sa_control.control.margins.margins import FRAGILE, FROM_THE_MODEL

    peak, gain, phase, delay = _margin_cells(margins)
    is_fragile = margins["max_sensitivity"] > FRAGILE or any("fragile" in each for each in margins.get("warnings", ()))
    stable = "stable in the model" if FROM_THE_MODEL in margins["note"] else "stable"
    return [
        *_specs(found),
        ["Loop", f"{stable}, but FRAGILE" if is_fragile else stable],
        ["Margins", f"Ms {peak}, gain {gain}, phase {phase}, delay {delay}"],
        *([["", _more_margins(margins)]] if "crossover" in margins else []),  # which earlier releases lack
        ["", margins["note"]],
    ]


def _more_margins(margins: Mapping[str, Any]) -> str:
    forms = {"crossover": "crossover {} rad per unit of time", "disk_margin": "disk margin {}"}
    forms["dead_time"] = "dead time {}"
    words = [form.format(_short(margins[name])) for name, form in forms.items() if margins[name] is not None]
    if margins["lower_gain_margin"]:
        words.append(
            f"stable from gain ×{_short(margins['lower_gain_margin'])} to ×{_short(margins['upper_gain_margin'])}"
        )
    return ", ".join(words)


def _short(value: Any) -> str:
    return {None: "–", "inf": "∞"}.get(value) or number(float(f"{value:.3g}"))


def responses(found: Mapping[str, Any]) -> TextRows:
    """Return the rows on a PID's responses, for each loop the worst over the variants, and any advice."""
    rows = []
    by_loop = _worst_responses(found)
    for action, cells in by_loop.items():
        which = f"{action}: " if len(by_loop) > 1 else ""
        for heading, names in (("Response", list(cells)[:3]), ("Actuator", list(cells)[3:])):
            rows.append([heading, which + ", ".join(f"{name} {cells[name]}" for name in names)])
    advice = dict.fromkeys(line for each in found.get("responses") or [] for line in each["advice"])
    return rows + [["" if at else "Advice", line] for at, line in enumerate(advice)]


def _worst_responses(found: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """Return each loop's figures as text, by their names."""
    worst = {}
    for action in dict.fromkeys(each["action"] for each in found.get("responses") or []):
        own = [each for each in found["responses"] if each["action"] == action]
        overshoot, settling, load, noise = (
            max((each[name] for each in own if each[name] is not None), key=float, default=None)
            for name in ("overshoot", "settling_time", "load_peak", "actuator_noise")
        )
        drive = max(own, key=lambda each: abs(each["actuator_peak"] - each["actuator_steady"]))
        worst[action] = {
            "overshoot": "–" if overshoot is None else f"{overshoot:.0%}",
            "settling time": "not reached" if settling == "inf" else _short(settling),
            "load peak": _short(load),
            "peak": f"{_short(drive['actuator_peak'])} (steady {_short(drive['actuator_steady'])})",
            "noise": f"{_short(noise)} ({_short(drive['noise_gain'])} × the sensor's)",
        }
    return worst


def before_and_after(result: Mapping[str, Any]) -> TextRows:
    """Return a table of the user's own gains beside the tuned ones, with its header, or nothing."""
    if not result.get("before"):
        return []
    columns = []
    for found, mean_return in ((result["before"], result["start_return"]), (result, result["mean_return"])):
        margins = found["margins"]
        cells = {name: number(value) for name, value in found["parameters"].items()}
        cells |= {"return": number(mean_return), "loop": _STATES[margins["stable"]]}
        cells |= zip(("Ms", "gain margin", "phase margin", "delay margin"), _margin_cells(margins), strict=True)
        by_loop = _worst_responses(found)
        for action, own in by_loop.items():
            names = [*list(own)[:3], "actuator's peak", "actuator's noise"]
            cells |= zip(
                (f"{name}, {action}" if len(by_loop) > 1 else name for name in names), own.values(), strict=True
            )
        columns.append(cells)
    old, new = columns
    return [["", "before", "after"], *([name, old.get(name, "–"), new[name]] for name in new)]


def loops(found: Mapping[str, Any]) -> TextRows:
    """Return a table of each loop's margins, with its header, or nothing unless there are several."""
    loops = (found.get("margins") or {}).get("loops", [])
    rows = [[each["variant"], each["action"], _STATES[each["stable"]], *_margin_cells(each)] for each in loops]
    return [["variant", "action", "loop", "Ms", "gain", "phase", "delay"], *rows] if len(rows) > 1 else []


def _margin_cells(margins: Mapping[str, Any]) -> list[str]:
    forms = {"max_sensitivity": "{:.2f}", "gain_margin": "×{:.3g}", "phase_margin": "{:.0f}°", "delay_margin": "{:.3g}"}
    values = {form: margins[name] for name, form in forms.items()}
    symbols = {None: "–", "inf": "∞"}
    return [symbols.get(value) or form.format(value) for form, value in values.items()]


def _specs(found: Mapping[str, Any]) -> TextRows:
    if found.get("specs_met") is None:
        return []
    broken = [row for row in found["specs"] if not row["holds"]]
    if not broken:
        met = (
            "met in every episode that was played with these gains"
            if found.get("rig")
            else "met in every fresh episode"
        )
        cause = "the loop is unstable" if found["specs"] else "no episode was completed"
        return [["Specs", met if found["specs_met"] else f"NOT MET, since {cause}"]]
    where = "" if len({row["variant"] for row in found["specs"]}) == 1 else f" in {broken[0]['variant']}"
    more = f", and {len(broken) - 1} more" if len(broken) > 1 else ""
    value = broken[0]["value"]
    has_value = value is not None and math.isfinite(value)
    what = (
        f"reached {number(value)}"
        if has_value
        else "has no value (it was not reported or measured, or an episode failed)"
    )
    return [["Specs", f"NOT MET: {broken[0]['spec']} {what}{where}{more}"]]


def _returns(result: Mapping[str, Any]) -> TextRows:
    rows = [["Return", score(result["mean_return"], result["standard_error"], result["score_episodes"])]]
    if result.get("start_return") is not None:
        rows.append(["Before", f"{number(result['start_return'])} on the same episodes"])
    return rows


def _returns_on_a_rig(result: Mapping[str, Any]) -> TextRows:
    if result["mean_return"] is None:
        return [["Measured", "nothing, since no episode was completed"]]
    episodes = counted(result["rig"]["measured_episodes"], "episode")
    rows = [["Measured", f"return {number(result['mean_return'])} in {episodes} with these gains, during tuning"]]
    rows.append(["Predicted", f"return {number(result['rig']['predicted_return'])}, by the model"])
    if result["start_return"] is not None:
        rows.append(["Before", f"return {number(result['start_return'])}, measured with the first gains"])
    return rows


def rig_episodes(result: Mapping[str, Any]) -> TextRows:
    """Return a table of a rig's episodes, with its header, or nothing if there was none."""
    episodes = (result.get("rig") or {}).get("episodes", [])
    rows = []
    for count, each in enumerate(episodes, 1):
        cells = [("episode", str(count))]
        cells += (
            [("variant", each["variant"])] if any(other["variant"] != each["variant"] for other in episodes) else []
        )
        cells += [(name, number(value)) for name, value in list(each["parameters"].items())[:_MOST_COLUMNS]]
        cells.append(("predicted", number(each["predicted_return"])))
        cells.append(
            ("measured", number(each["measured_return"]) if each["ended"] == "completed" else each["ended"].upper())
        )
        rows.append(cells + [(text, number(value)) for text, value in each["peaks"].items()])
    return [[name for name, _ in rows[0]], *([cell for _, cell in row] for row in rows)] if rows else []


def outcome(result: Mapping[str, Any]) -> TextRows:
    """Return the summary of a result as its JSON holds it, from this release or an earlier one."""
    rows = [*verdict(result), *responses(result)]
    rows += _returns_on_a_rig(result) if result.get("rig") else _returns(result)
    rows += metrics(result)
    rows.append(["Stopped", STOPS[result["stop_reason"]]])
    rows.append(
        ["Used", f"{result['steps']:,} steps, {counted(result['episodes'], 'episode')}, {result['seconds']:.1f} s"]
    )
    if (found := result.get("surrogate")) and not result.get("rig"):
        imagined = f"{found['imagined_steps']:,} steps, {found['imagined_episodes']:,} episodes"
        rows.append(["Imagined", f"{imagined}; {found['probe_share']:.0%} of the real steps went to real probes"])
    rows.append(["Seed", str(result["seed"])])
    if result["nmse"] is not None:
        rows.append(["NMSE", f"{result['nmse']:.3e}"])
    if result["failures"]:
        rows.append(["Failed", counted(result["failures"], "episode")])
    rows += [[name, number(value)] for name, value in list(result["parameters"].items())[:_MOST_PARAMETERS]]
    if forms := dict(result.get("other_forms") or {}):
        formula = [["", forms.pop("form")]] if "form" in forms else []
        rows += [["For a PLC", ", ".join(f"{name} = {number(value)}" for name, value in forms.items())], *formula]
    return rows


def bookkeeping(result: Mapping[str, Any]) -> TextRows:
    """Return the rows that the report adds to the summary."""
    if not result.get("closing_episodes"):
        return []
    return [["Scoring", f"{result['score_steps']:,} more steps, {counted(result['closing_episodes'], 'episode')}"]]


def variants(found: Mapping[str, Any]) -> TextRows:
    """Return a table of each variant's return and specs, with its header, or nothing if there are neither."""
    returns = found.get("variant_returns") or {}
    specs = found.get("specs") or []
    names = list(returns) or list(dict.fromkeys(row["variant"] for row in specs))
    rows = [["variant", "return", *dict.fromkeys(row["spec"] for row in specs)]] if names else []
    for name in names:
        values = [number(row["value"]) + ("" if row["holds"] else " BROKEN") for row in specs if row["variant"] == name]
        rows.append([name, number(returns.get(name, found["mean_return"])), *values])
    return rows


def sensitivity(found: Mapping[str, Any]) -> tuple[TextRows, list[str]]:
    """Return a table with its header, and the sentences that go under it."""
    rows = [[name, *map(number, span)] for name, span in found["ranges"].items() if span]
    lines = []
    if rows:
        rows.insert(0, ["gain", "from", "to"])
        verb = "costs" if found["trusted"] else "should cost"
        lines.append(f"Moved alone to either end, a gain {verb} about {found['drop']:.3g} of return (5%).")
    if found["note"]:
        lines.append(found["note"])
    for first, second, coupling in found["trade_offs"][:_MOST_TRADE_OFFS]:
        how = "trade off: raise one, lower the other" if coupling > 0 else "go together: raise or lower both"
        lines.append(f"{first} and {second} {how} (coupling {coupling:+.2f}).")
    return rows, lines


def accuracy_rows(accuracy: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """Return a table of what a surrogate misses of each observation's change and of the reward, the worst first."""
    worst = sorted(accuracy, key=lambda each: -each["missed"])[:_MOST_PARAMETERS]
    rows = [[each["name"], f"{each['missed']:.1%}", "neural" if each["is_neural"] else "linear"] for each in worst]
    return [["Of", "Missed in one step", "Model"], *rows]
