"""From each earlier version of a stored record to the next. They work on plain data, by the stored keys."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sa_control.core.storage.layout import VERSIONS
from sa_control.core.storage.records import decode, encode

Plain = dict[str, Any]
_GOES_ON = "whose search has since been improved. It goes on from its θ."
_SEARCH_HAS_CHANGED = f"This run comes from an earlier release of sa-control, {_GOES_ON}"
_PID_SETTINGS_SINCE = {
    2: ("set_point_index", "measurement_index", "set_point_weight", "derivative_on"),
    3: ("bias", "integral_low", "integral_high"),
}


def migrate(kind: str, version: int, stored: Plain) -> Plain:
    """Return a file's content, in this release's layout."""
    for each in range(int(version), VERSIONS[kind]):
        stored = _MIGRATIONS[kind, each](stored)
    return stored


def released_id(name: str) -> str:
    """Return what an id meant in a file before version 3, when each included environment had only a version 0."""
    return f"{name}-v0" if re.fullmatch(r"(.*:)?SA/[A-Za-z]+", name) else name


def migrate_policy(document: Plain) -> Plain:
    """Return the content of a policy's file as this release would have written it. A person may have edited it."""
    version = document["format_version"]
    if version < 3 and isinstance(document.get("env"), str):
        document["env"] = released_id(document["env"].strip())
    if str(document.get("policy")).strip().lower() == "pid":
        newer = [key for since, keys in _PID_SETTINGS_SINCE.items() if version < since for key in keys]
        document["settings"] = {**dict.fromkeys(newer), **(document["settings"] or {})}
    return document


def with_todays_search(run: Plain, notes: Sequence[str], new_run: Plain) -> tuple[Plain, list[str]]:
    """Return a stored run and its notes, with the kind of search that a `new_run` of its task has.

    It goes on from the earlier search's answer. A file does not say whether its policy is a network, so this migration
    waits until the policy has been made.
    """
    if "training" not in run:
        return run, list(notes)
    search = run["training"]["search"]
    todays = new_run["training"]["search"]
    if "usual" in search or "usual" not in todays:
        return run, list(notes)
    if "stalls" in todays["usual"] and "stalls" not in search:
        search = _as_weight_search(search)
    training = run["training"] | {"search": watched_for_the_mean(search, todays)}
    has_said_so = any(note.endswith(_GOES_ON) for note in notes)
    return run | {"training": training}, list(notes) if has_said_so else [*notes, _SEARCH_HAS_CHANGED]


def watched_for_the_mean(search: Plain, todays: Plain) -> Plain:
    """Return a stored search inside the watch over its mean, if today's has that, as none had before version 4."""
    if "usual" in search or "usual" not in todays:
        return search
    return {key: value for key, value in search.items() if key in todays} | {"usual": search}


def _as_weight_search(search: Plain) -> Plain:
    """Before version 3, a network's weights had the same searches as everything else."""
    x = search["pace"]["mean"] if "pace" in search else search["x"]
    kept: Plain = {key: search[key] for key in ("updates", "measurements", "recent", "restarts") if key in search}
    if "frame" in search:
        kept["delta"] = math.sqrt(np.mean(decode(np.ndarray, search["frame"]["matrix"]) ** 2))
    return kept | {"x": x, "safe_x": x, "stalls": {"rival": x}}


def _with_released_id(stored: Plain) -> None:
    """Put the version into a recipe's or a comparison's id, wherever that stands."""
    stored["name"] = released_id(stored["name"])
    if "env" in stored["settings"]:
        stored["settings"]["env"] = released_id(stored["settings"]["env"])
    if "env" in stored["identity"]:
        stored["identity"]["env"][0] = released_id(stored["identity"]["env"][0])


def _take(stored: Plain, keys: str) -> Plain:
    return {key: stored.pop(key) for key in keys.split()}


def _search_from_1(search: Plain) -> Plain:
    """Migrate a search. The safeguards' state has moved into the step rule's."""
    if "twin" in search:
        return search | {phase: _search_from_1(search[phase]) for phase in ("twin", "newton")}
    if "rule" in search:
        safeguards = _take(search, "travelled level baseline pressure")
        rule = search["rule"] if "offset" in search["rule"] else {"trust": search["rule"], **safeguards}
        rule |= _take(search, "outliers")
        return search | {"rule": rule, "squeezes_alike": True}
    # Both of the earlier `auto` searches have been replaced. The new one starts from their answer.
    kept = _take(search, "updates measurements recent probe_size restarts")
    return kept | {"x": search["mean"], "pace": {"mean": search["mean"]}, "ranging": None}


def _checkpoint_from_1(stored: Plain) -> Plain:
    run = stored["run"]
    training = run["training"]
    run["calibration"] = {"done": training.pop("calibrated"), "repeatable": training.pop("repeatable")}
    run["calibration"]["owes_fingerprints"] = run["calibration"]["done"]  # that release took none
    training["progress"] = _take(training, "episode_length hope first_return has_signal failed_updates")
    training["search"] = _search_from_1(training["search"])
    # The best policy is scored again when it is next challenged, and an open confirmation starts anew.
    del run["selection"]["best_returns"], run["confirmation"]["returns"], run["confirmation"]["candidate"]
    recipe = _take(stored, "settings objects identity name has_start planned_episodes")
    changed = f"This run comes from sa-control 0.1, {_GOES_ON}"
    has_fixed_gains = recipe["settings"].keys() & {"step_size", "preset"}
    return stored | {"recipe": recipe, "notes": [] if has_fixed_gains else [changed]}


def _optimizer_from_1(stored: Plain) -> Plain:
    """Migrate an optimiser. Version 1 derived the coordinates' units from the bounds each time; they are now kept."""
    recipe = stored["recipe"]
    x0, low, high = (decode(np.ndarray, recipe[key]) for key in ("x0", "low", "high"))
    typical = max(1.0, math.sqrt(np.vdot(x0, x0)) / math.sqrt(len(x0)))
    units = np.ones(len(x0))
    if not recipe["options"].keys() & {"step_size", "preset", "prior_hessian"}:
        units = 2 ** np.floor(np.log2(np.minimum(1, np.where(low < high, high - low, np.inf) / typical)))
    recipe |= {"units": encode(units), "first_probe": 0.1 * typical, "whole": encode(0 * x0), "has_scale": False}
    return stored | {"search": _search_from_1(stored["search"])}


def _comparison_from_1(stored: Plain) -> Plain:
    return stored | {"identity": {}, "fingerprints": []}


def _checkpoint_from_2(stored: Plain) -> Plain:
    """Migrate a run. Checks are no longer played in pieces, and of the feasible probes only the policies are kept."""
    run = stored["run"]
    notes = list(stored.get("notes", []))
    _with_released_id(stored["recipe"])
    run["training"]["shaping"].pop("first", None)  # the next update shows again whether there is a survival bonus
    search = run["training"]["search"]
    search.pop("stalls", None)
    run["selection"].pop("news", None)
    if run["selection"].pop("contest", None):
        run["selection"]["next_contest"] = 0.0  # so that it is played again
    penalty = run["training"].get("merit", {})
    penalty["feasible"] = [each["candidate"] for each in penalty.pop("shortlist", [])]
    run["calibration"]["fingerprints"] = _fingerprints_from_2(run["calibration"].get("fingerprints", []))
    settings = stored["recipe"]["settings"]
    has_default_rule = "trust" in search.get("newton", search).get("rule", {})
    if settings.get("algo") in ("2spsa", "2rdsa-unif", "2rdsa-asymber") and has_default_rule and not notes:
        notes.append(_SEARCH_HAS_CHANGED)
    if run.get("rounds"):  # which had one variant, and fitted no transfer functions
        reference = run["rounds"].pop("reference", None)
        run["rounds"]["references"] = [reference] if reference else []
        notes += [] if notes else [_SEARCH_HAS_CHANGED]
    if settings.get("specs"):
        notes.append("This run comes from sa-control 0.2. Its search goes on, but a new rule chooses under its specs.")
    run["training"]["merit"] = penalty
    return stored | {"resets_seen": run["meter"]["episodes"], "steps_seen": run["meter"]["steps"], "notes": notes}


def _optimizer_from_2(stored: Plain) -> Plain:
    """Migrate an optimiser. Only a network's search looks for stalls."""
    stored["search"].pop("stalls", None)
    return stored


def _comparison_from_2(stored: Plain) -> Plain:
    _with_released_id(stored)
    return stored | {"fingerprints": _fingerprints_from_2(stored["fingerprints"])}


def _fingerprints_from_2(fingerprints: list[Plain]) -> list[Plain]:
    """Only the first variant was tested for whether a seed repeats an episode."""
    return fingerprints[:1] + [each | {"is_certain": False} for each in fingerprints[1:]]


def _checkpoint_from_3(stored: Plain) -> Plain:
    """Migrate a run. It now stores only the parts that it has, each under a key of its own."""
    stored.pop("lost_types", None)
    run = stored["run"]
    run["progress"] = run["training"].pop("progress")
    run["signal"] = _take(run["progress"], "has_signal")
    rounds = run.pop("rounds", None)
    peak_limit = run.pop("robustness", {})
    if stored["recipe"]["settings"].get("rig"):
        return stored | {"run": _take(run, "meter progress signal") | {"rig": rounds}}
    if rounds:
        _with_turns(stored, rounds)
    if peak_limit.get("responses"):  # without any, the limit on Ms is as new, or the run had none
        run["robustness"] = peak_limit
    calibration = run["calibration"]
    notes = [note for note in calibration.get("notes", []) if note]
    calibration["notes"] = [note for note in notes if not note.startswith("The plant is reverse-acting")]
    calibration["adjustment_note"] = "".join(note for note in notes if note not in calibration["notes"])
    return stored


def _with_turns(stored: Plain, rounds: Plain) -> None:
    """A share of the steps stands where a model was doubted or given up. A network goes on in the shared search."""
    keys = "doubt", "was_right", "best_explored", "exploring_steps", "debt", "first_moments"
    old = {key: rounds.pop(key, None) for key in keys}
    rounds["references"] = [_as_recording(each) for each in rounds["references"]]
    if len(stored["recipe"]["identity"]["policy"]) > 1:  # a controller's names its gains too
        rounds |= {"was_right": bool(old["was_right"]), "is_doubted": bool(old["doubt"])}
    turns = {"odds": 1.0} if rounds.get("probe_steps") else {}  # a model in doubt gets half the steps
    stored["run"] |= {"rounds": rounds, "turns": turns}
    stored["notes"] = stored.get("notes") or [_SEARCH_HAS_CHANGED]


def _as_recording(reference: Plain) -> Plain:
    """A recording now holds its episode's return and violations itself."""
    return reference.pop("recording") | reference


def _comparison_from_3(stored: Plain) -> Plain:
    """Migrate a comparison. It had one environment, and its methods had no settings of their own."""
    env = stored["name"].strip().rpartition(":")[2]
    settings = {key: value for key, value in stored["settings"].items() if key != "algo"}
    runs = []
    for key, run in stored["runs"].items():
        algo, seed = key.split()
        fields = dict(zip(("curve", "steps_to_target", "nmse"), run, strict=False)) if isinstance(run, list) else run
        runs.append({"job": [env, algo, int(seed)], "versions": stored["versions"], **fields})
    algos = [*stored["algos"], *(run["job"][1] for run in runs)]
    methods = {algo: {"settings": {"algo": algo}, "given_in_code": []} for algo in algos}
    sameness = {key: stored[key] for key in ("identity", "fingerprints")}
    environment = {
        "layer": {"settings": settings, "given_in_code": stored["objects"]},
        "target": stored["target"],
        "cells": {algo: {"layer": layer, **sameness} for algo, layer in methods.items()},
    }
    common = {
        "settings": {key: value for key, value in settings.items() if key != "env"},
        "given_in_code": [name for name in stored["objects"] if name != "env"],
    }
    chosen = {"envs": [env], "algos": stored["algos"], "seeds": stored["seeds"]}
    return {"common": common, "environments": {env: environment}, "methods": methods, **chosen, "earlier_runs": runs}


_MIGRATIONS: dict[tuple[str, int], Callable[[Plain], Plain]] = {
    ("checkpoint", 1): _checkpoint_from_1,
    ("optimizer", 1): _optimizer_from_1,
    ("comparison", 1): _comparison_from_1,
    ("checkpoint", 2): _checkpoint_from_2,
    ("optimizer", 2): _optimizer_from_2,
    ("comparison", 2): _comparison_from_2,
    ("checkpoint", 3): _checkpoint_from_3,
    ("optimizer", 3): lambda stored: stored,  # `watched_for_the_mean` follows, once its search has been made
    ("comparison", 3): _comparison_from_3,
}
