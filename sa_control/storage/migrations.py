"""From each earlier version of a stored record to the next. They work on plain data, by `layout`'s keys."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from sa_control.storage.layout import VERSIONS
from sa_control.storage.records import decode, encode

Plain = dict[str, Any]
SEARCH_HAS_CHANGED = "This run comes from sa-control 0.2, whose search has since been improved. It goes on from its θ."


def migrate(kind: str, version: int, stored: Plain) -> Plain:
    """Return a file's content, in this release's layout."""
    for each in range(int(version), VERSIONS[kind]):
        stored = _MIGRATIONS[kind, each](stored)
    return stored


def released_id(name: str) -> str:
    """Return what an id meant in a file before version 3, when each included environment had only a version 0."""
    return f"{name}-v0" if re.fullmatch(r"(.*:)?SA/[A-Za-z]+", name) else name


def with_weight_search(run: Plain) -> Plain:
    """Return a run whose search is that for a network's weights. It goes on from any earlier kind's answer.

    A file does not say whether its policy is a network, so this waits until the policy has been made.
    """
    search = run["training"]["search"]
    if "delta" in search:
        return run
    x = search["pace"]["mean"] if "pace" in search else search["x"]
    kept = {key: search[key] for key in ("updates", "measurements", "recent", "restarts") if key in search}
    if "frame" in search:
        kept["delta"] = math.sqrt(np.mean(decode(np.ndarray, search["frame"]["matrix"]) ** 2))
    return run | {"training": run["training"] | {"search": kept | {"x": x, "safe_x": x, "stalls": {"rival": x}}}}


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
    training["progress"] = _take(training, "episode_length hope first_return has_signal failed_updates")
    training["search"] = _search_from_1(training["search"])
    # The best policy is scored again when it is next challenged, and an open confirmation starts anew.
    del run["selection"]["best_returns"], run["confirmation"]["returns"], run["confirmation"]["candidate"]
    recipe = _take(stored, "settings objects identity name has_start planned_episodes")
    changed = "This run comes from sa-control 0.1, whose search has since been improved. It goes on from its θ."
    has_fixed_gains = recipe["settings"].keys() & {"step_size", "preset"}
    return stored | {"recipe": recipe, "lost_types": True, "notes": [] if has_fixed_gains else [changed]}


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
    return stored | {"identity": {}, "fingerprints": [], "lost_types": True}


def _checkpoint_from_2(stored: Plain) -> Plain:
    """Migrate a run. Checks are no longer played in pieces, and of the feasible probes only the policies are kept."""
    run, notes = stored["run"], list(stored.get("notes", []))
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
    settings, has_default_rule = stored["recipe"]["settings"], "trust" in search.get("newton", search).get("rule", {})
    if settings.get("algo") in ("2spsa", "2rdsa-unif", "2rdsa-asymber") and has_default_rule and not notes:
        notes.append(SEARCH_HAS_CHANGED)
    if run.get("rounds"):  # which had one variant, and fitted no transfer functions
        reference = run["rounds"].pop("reference", None)
        run["rounds"]["references"] = [reference] if reference else []
        notes += [] if notes else [SEARCH_HAS_CHANGED]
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


_MIGRATIONS: dict[tuple[str, int], Callable[[Plain], Plain]] = {
    ("checkpoint", 1): _checkpoint_from_1,
    ("optimizer", 1): _optimizer_from_1,
    ("comparison", 1): _comparison_from_1,
    ("checkpoint", 2): _checkpoint_from_2,
    ("optimizer", 2): _optimizer_from_2,
    ("comparison", 2): _comparison_from_2,
    ("checkpoint", 3): dict,  # version 4 only adds keys, whose defaults say what version 3 meant
    ("comparison", 3): dict,
}
