"""A study as the user writes it, in Python or in a TOML file: its environments, methods and seeds."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sa_control.core.common.errors import UsageError, unknown
from sa_control.core.common.fields import Expected, finite, integer, keywords, label, parsed, text
from sa_control.core.common.files import PathLike, plain_keys, reading
from sa_control.core.optim.searches import canonical, name_of
from sa_control.core.settings.config import Config, config_of, read_toml, typed
from sa_control.core.settings.named_code import announce_imports
from sa_control.core.settings.request import Request
from sa_control.core.settings.settings import DEFINE_ENVIRONMENT, NOT_IN_COMPARISONS, Settings
from sa_control.core.storage.layout import SETTINGS

_MOST_SEEDS = 100_000  # far beyond any study, so that a slip of the finger is refused
_OWN_KEYS = "seeds", "shard", "normalise", "stop_at_target"  # of a study's file, beside the settings
_ENTRIES = "env", "algo"
_OF_THE_CALL = "workers", "cluster", "out"
# Methods that differ in these would not be measured alike.
_OF_THE_TASK = (*DEFINE_ENVIRONMENT, "aggregate", "specs", "max_steps", "target", "score_episodes", "metrics")


class Entry(NamedTuple):
    """An environment or a method, with its own settings."""

    label: str | None  # None for an environment that the user has not labelled
    settings: dict[str, Any]  # empty for one that a stored study describes
    per_env: Mapping[str, dict[str, Any]] = {}  # a method's further settings, by an environment's label


class StudyFile(NamedTuple):
    """What a config file says."""

    common: Config
    own: dict[str, Any]  # the environments, methods, seeds and the like


class Design(NamedTuple):
    """What a call of `compare` asks for. Environments or methods that it does not give are None."""

    request: Request  # with the settings that all the runs share
    envs: list[Entry] | None
    methods: list[Entry] | None
    has_single_env: bool  # which is no list
    choices: dict[str, Any]  # the seeds, the shard and the like, as far as they are given
    where: Settings  # the workers and the cluster


def read_study_file(path: PathLike | None) -> StudyFile:
    """Read a study's file, or the settings of a single run."""
    if path is None:
        return StudyFile(Config({}, [], {}), {})
    file = Path(parsed("config", path, text))
    file = file / SETTINGS if file.is_dir() else file
    with reading(file):
        content = plain_keys(read_toml(file))
        own = {key: content.pop(key) for key in _OWN_KEYS if key in content}
        for key in _ENTRIES:
            if not isinstance(value := content.get(key, ""), str) or "," in value:
                own[key] = _from_file(content.pop(key))
        common = config_of(content, file) if content or not own else Config({}, [], {}, file)
    return StudyFile(common, own)


def _from_file(entries: Any) -> Any:
    """Return a file's environments or methods with their keys and values as Python has them."""
    if not isinstance(entries, dict):
        return entries
    return {name: _settings_from_file(each) if isinstance(each, dict) else each for name, each in entries.items()}


def _settings_from_file(table: dict[str, Any]) -> dict[str, Any]:
    plain = plain_keys(table)
    return {key: _from_file(value) if key == "per_env" else typed(key, value) for key, value in plain.items()}


def design_of(
    own: dict[str, Any], settings: dict[str, Any], config: PathLike | None, resume: PathLike | None
) -> Design:
    """Sort out the arguments of `compare`, over those of its file. `own` holds those that are no settings of a run."""
    file = read_study_file(config)
    own = {name: value for name, value in own.items() if value is not None}
    request = _request(file, own, settings, resume)
    # A single environment or method has come through the request, under the rules for what a run's file may name.
    single = {key: each.pop(key) for each in (request.given, request.objects) for key in _ENTRIES if key in each}
    chosen = single | file.own | own
    where = Settings(workers=request.given.pop("workers", None), cluster=request.given.pop("cluster", None))
    _refuse_what_does_not_apply(request.given)
    entries = {key: read(chosen[key]) for key, read in (("env", _environments), ("algo", _methods)) if key in chosen}
    if file.common.path is not None:
        for entry in (each for key in entries if key in file.own and key not in own for each in entries[key]):
            for named in (entry.settings, *entry.per_env.values()):
                announce_imports(file.common.path, named)
    choices = {key: chosen[key] for key in _OWN_KEYS if key in chosen}
    return Design(request, entries.get("env"), entries.get("algo"), _is_single(chosen.get("env")), choices, where)


def _request(file: StudyFile, own: dict[str, Any], keywords: dict[str, Any], resume: PathLike | None) -> Request:
    """Return the settings that all the runs share. What the call gives in place of the file's is not read from that."""
    replaced = [key for key in _ENTRIES if key in own and not (key == "env" and _is_single(own[key]))]
    common = file.common._replace(
        settings={key: value for key, value in file.common.settings.items() if key not in replaced},
        not_stored=[key for key in file.common.not_stored if key not in replaced],
    )
    env = own.get("env")
    return Request.of({**keywords, "env": env if _is_single(env) else None}, common, resume)


def _is_single(env: Any) -> bool:
    return "," not in env if isinstance(env, str) else hasattr(env, "step") or not isinstance(env, Iterable)


@contextlib.contextmanager
def about(*labels: str | None) -> Iterator[None]:
    """Begin a refusal with the labels of what it is about."""
    try:
        yield
    except UsageError as error:
        if not any(labels):
            raise
        raise UsageError(f"{', '.join(filter(None, labels))}: {error}") from error


def _refuse_what_does_not_apply(settings: Mapping[str, Any]) -> None:
    """Refuse a setting that only a single run has."""
    for name in settings.keys() & {*NOT_IN_COMPARISONS, "callback", "approve", "executor"}:
        if not (name == "rig" and settings[name] is False):  # the rig behind init is not this environment
            raise UsageError(
                f"{label(name)} does not apply to a comparison, which gives seeds and max_steps to all alike."
            )


def _environments(given: Any) -> list[Entry]:
    """Return the environments, from one, a list, text with commas, or a mapping from labels."""
    if isinstance(given, Mapping):
        return _labelled(given, "env", (*_OF_THE_CALL, "algo"), "it for the whole study")
    return [Entry(None, {} if each is None else {"env": each}) for each in _listed(given, "env")]


def _methods(given: Any) -> list[Entry]:
    """Return the methods, in the same forms."""
    if not isinstance(given, Mapping):
        by_name: dict[str, Any] = {}
        for each in map(canonical, _listed(given, "algo")):
            if by_name.setdefault(name_of(each), each) != each:
                raise UsageError(f"Two methods are called {name_of(each)!r}. Label them, as in algo={{label: method}}.")
        return [Entry(name, {"algo": each}) for name, each in by_name.items()]
    entries = []
    for entry in _labelled(given, "algo", (*_OF_THE_CALL, *_OF_THE_TASK), "it for an environment, or the whole study"):
        with about(entry.label):
            settings = dict(entry.settings)
            per_env = parsed("per_env", settings.pop("per_env", {}), keywords)
            checked = {
                env: _own(each, (*_OF_THE_CALL, *_OF_THE_TASK), "it for an environment")
                for env, each in per_env.items()
            }
        entries.append(entry._replace(settings=settings, per_env=checked))
    return entries


def _listed(given: Any, key: str) -> list[Any]:
    if isinstance(given, str):
        return [each.strip() for each in given.split(",")]
    if not isinstance(given, Iterable) or hasattr(given, "step"):
        return [given]
    if not (listed := list(given)):
        raise UsageError(f"{key} is empty. Give at least one.")
    return listed


def _labelled(given: Mapping[Any, Any], key: str, refused: Iterable[str], remedy: str) -> list[Entry]:
    """A label stands for the environment's id or the method's name, unless its settings give that."""
    entries = []
    for name, value in given.items():
        with about(parsed(f"A label in {key}", name, text)):
            own = _own(value if isinstance(value, Mapping) else {key: value}, refused, remedy)
        entries.append(Entry(name, {key: name} | own))
    if not entries:
        raise UsageError(f"{key} is empty. Give at least one.")
    return entries


def _own(settings: Any, refused: Iterable[str], remedy: str) -> dict[str, Any]:
    own = {name: value for name, value in parsed("Settings", settings, keywords).items() if value is not None}
    _refuse_what_does_not_apply(own)
    for name in own.keys() & set(refused):
        raise UsageError(f"{label(name)} cannot be set here. Give {remedy}.")
    return own


def seeds(given: Any) -> list[int]:
    """Return the seeds, from a count, a list, or text with commas."""
    if isinstance(given, str) and "," in given:
        given = given.strip().rstrip(",").split(",")
    if not isinstance(given, Iterable) or isinstance(given, str):
        return list(range(parsed("seeds", given, integer(1, _MOST_SEEDS))))
    if not (listed := list(dict.fromkeys(parsed("seeds", seed, integer(0)) for seed in given))):
        raise UsageError("seeds is empty. Give a count, or at least one seed.")
    return listed


def shard(given: Any) -> list[int]:
    """Parse a shard's number and how many there are, from a pair or from text such as 0/8."""
    wanted = "its number from 0, and how many there are, as in 0/8 or (0, 8)"
    try:
        number, count = map(integer(0), given.split("/") if isinstance(given, str) else given)
    except (Expected, TypeError, ValueError):
        raise Expected(wanted) from None
    if number >= count:
        raise Expected(wanted)
    return [number, count]


def ranges(given: Any, envs: list[str]) -> dict[str, list[float]]:
    """Return the returns that score 0 and 1, for each environment that `normalise` names."""
    if isinstance(given, str) and given.strip().lower() == "none":
        return {env: [0.0, 1.0] for env in envs}
    found = {}
    for env, pair in parsed("normalise", given, keywords).items():
        if env not in envs:
            raise unknown("environment in normalise", env, envs)
        ends = [parsed("normalise", each, finite) for each in pair] if isinstance(pair, Iterable) else []
        if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
            raise UsageError(f"normalise needs a lower and a higher return for {env}, as in [0, 500], not {pair!r}.")
        found[env] = ends
    return found
