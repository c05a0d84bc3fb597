"""From a design to its cells. Each is checked, and compared with what a stored study has, before any run."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from sa_control.app.start import beginning
from sa_control.app.study import own_code
from sa_control.app.study.design import Entry, about
from sa_control.app.study.record import CellRecord, EnvRecord, Layer, StudyRecord
from sa_control.app.study.trial import Cell, calibrate, require_same
from sa_control.app.tuner import Tuner, run_of
from sa_control.core.common.errors import EpisodeError, SearchError, TuningWarning, UsageError, unknown
from sa_control.core.common.fields import keywords, label, parsed
from sa_control.core.common.values import from_plain
from sa_control.core.policies.names import names_module
from sa_control.core.rollout.environments import maker_name, plain_id, versioned_id
from sa_control.core.settings.config import storable
from sa_control.core.settings.inheritance import StoredRun
from sa_control.core.settings.request import Request, split_objects
from sa_control.core.settings.settings import Settings
from sa_control.core.storage.layout import COMPARISON
from sa_control.core.tuning.description import EnvDescription
from sa_control.core.tuning.recipe import check_identity, identity
from sa_control.core.tuning.run import Run
from sa_control.core.tuning.sameness import check_environment

_USUAL_STEPS = 100_000  # enough for the classic control tasks
_STEPS_FOR_A_FUNCTION = 2_000  # the papers' budget
_CHANGEABLE = "lockstep", "on_error", "episode_timeout"  # which change no run that has succeeded
_COLUMNS_OF_RUNS = "algo", "seed", "env", "final_return", "steps_to_target", "specs_met", "score", "error", "versions"


class _Settled(NamedTuple):
    """Some settings, as arguments of a `Tuner` and as a file holds them."""

    arguments: dict[str, Any]
    layer: Layer


class Planner:
    """Builds up the record and the cells of one call. `record` starts as the stored one, or as an empty one."""

    def __init__(self, request: Request, record: StudyRecord) -> None:
        self._request = request  # with the settings that all the environments share
        self._file = Path(request.folder or "", COMPARISON)
        self._is_new = not record.environments
        self.record = record._replace(environments=dict(record.environments), methods=dict(record.methods))
        self.cells: dict[tuple[str, str], Cell] = {}

    def plan(self, envs: Sequence[Entry] | None, methods: Sequence[Entry] | None, is_single: bool) -> None:
        """Check every cell. None stands for those of the stored study. `is_single` if one environment was no list."""
        record = self.record
        methods = methods or [Entry(each, {}) for each in record.algos]
        if not methods:
            raise UsageError("No methods are given. Name them, as in --algo auto,1spsa.")
        envs = envs or [Entry(each, {}) for each in record.envs] or [Entry(None, {})]
        labels = [self._label(entry, is_single) for entry in envs]
        if twice := [each for each in labels if labels.count(each) > 1]:
            raise UsageError(f"Two environments are called {twice[0]!r}. Label them, as in env={{label: settings}}.")
        for method in methods:
            for env in method.per_env.keys() - set(labels):
                raise unknown(f"environment in per_env of {method.label}", env, labels)
        for env, entry in zip(labels, envs, strict=True):
            with about(env if len(envs) > 1 else None):
                self._plan_environment(env, entry, methods)
        common = self._layer(self._request.given, self._request.objects) if self._is_new else record.common
        self.record = self.record._replace(common=common, envs=labels, algos=[str(each.label) for each in methods])

    def _label(self, entry: Entry, is_single: bool) -> str:
        stored = self.record.envs
        env = entry.settings.get("env")
        if entry.label is not None:
            return entry.label
        if is_single and len(stored) == 1:  # whether it is the same is checked with its settings
            return stored[0]
        if isinstance(env, str):
            versions = (versioned_id(env, each) for each in self.record.environments if each.startswith(plain_id(env)))
            return plain_id(next(versions, None) or versioned_id(env))
        return (not is_single and maker_name(env)) or self._name_of(entry)

    def _name_of(self, entry: Entry) -> str:
        """Return what an environment that has no id calls itself. It may also come from `init`."""
        request = self._request_for(entry)
        settings = beginning(request, Settings.of(request.given)).settings
        env = request.objects.get("env", settings.env)
        if env is None:
            raise UsageError("No environment is given. Name one, as in --env CartPole-v1.")
        if isinstance(env, str):
            return plain_id(env)
        description = EnvDescription(env, settings)
        description.close()
        return description.name

    def _request_for(self, entry: Entry) -> Request:
        """Return the shared settings under an environment's own. An entry of `env_kwargs` replaces only that entry."""
        shared = {**self._request.given, **self._request.objects}
        values = shared | entry.settings
        if "env_kwargs" in shared and "env_kwargs" in entry.settings:
            first, second = (parsed("env_kwargs", each["env_kwargs"], keywords) for each in (shared, entry.settings))
            values["env_kwargs"] = first | second
        given, objects = split_objects(values)
        return self._request._replace(given=given, objects=objects)

    def _plan_environment(self, env: str, entry: Entry, methods: Sequence[Entry]) -> None:
        stored = self.record.environments.get(env)
        request = self._request_for(entry)
        if stored is None and not self._is_new:
            common = StoredRun(from_plain(self.record.common.settings), self.record.common.given_in_code, self._file)
            given, objects = split_objects(common.continued(request.given | request.objects))
            request = request._replace(given=given, objects=objects)
        settings, _, _, fingerprint = beginning(request, self._continued(request, stored and stored.layer))
        if settings.rig:
            raise UsageError("init comes from a rig, which a comparison never runs. For a simulator, give rig=False.")
        for name in set(settings.metrics or ()) & set(_COLUMNS_OF_RUNS):
            raise UsageError(f"A study has its own column for {name!r}. Report that metric under another key.")
        for method in methods:
            with about(method.label if len(methods) > 1 else None):
                self._plan_cell(env, settings, request.objects, self._method(env, method), method, fingerprint)

    def _method(self, env: str, entry: Entry) -> _Settled:
        """Return a method's own settings in one environment."""
        name = str(entry.label)
        cells = self.record.environments[env].cells if env in self.record.environments else {}
        stored = cells[name].layer if name in cells else None if entry.settings else self.record.methods[name]
        given, objects = split_objects(entry.settings | entry.per_env.get(env, {}))
        keys = {*given, *(stored.settings if stored else ())}
        if stored is not None and entry.settings:
            for dropped in {*stored.settings, *stored.given_in_code} - {*given, *objects}:
                raise UsageError(f"The study in {self._file.parent} has {label(dropped)} for it. Give a new label.")
        settings = self._continued(self._request._replace(given=given, objects=objects), stored)
        values = {key: getattr(settings, key) for key in keys}
        if name not in self.record.methods:
            self.record.methods[name] = self._layer(*split_objects(entry.settings))
        return _Settled(values | objects, self._layer(values, objects))

    def _continued(self, request: Request, stored: Layer | None) -> Settings:
        if stored is None:
            return Settings.of(request.given)
        return request.continuing(self._file, stored.settings, stored.given_in_code, _CHANGEABLE)

    def _layer(self, given: Mapping[str, Any], objects: Mapping[str, Any]) -> Layer:
        settings = Settings.of(given)
        plain, unstorable = storable(settings)
        own_module = ["policy"] if names_module(settings.policy) else []
        return Layer({key: plain[key] for key in plain if key in given}, [*unstorable, *objects, *own_module])

    def _plan_cell(
        self,
        env: str,
        shared: Settings,
        objects: dict[str, Any],
        method: _Settled,
        entry: Entry,
        fingerprint: str | None,
    ) -> None:
        name = str(entry.label)
        arguments = {**shared.given(), **objects, **method.arguments, "workers": 1}
        with _opened(arguments) as tuner:
            run = run_of(tuner)
            variables = run.budget.dispatcher.runner.variables()
            for message in run.task.description.warnings:
                warnings.warn(message, TuningWarning, stacklevel=6)
            stored = self.record.environments.get(env)
            if stored is None and fingerprint:
                check_environment(run, fingerprint)
            cell = self._checked(run, name, method.layer, stored)
            with run.computing():
                code = own_code.checksum(arguments)
        usual = _STEPS_FOR_A_FUNCTION if run.task.horizon == 1 else _USUAL_STEPS
        arguments.setdefault("max_steps", stored.budget if stored else usual)
        values = replace(shared, max_steps=arguments["max_steps"]).given()
        del values["algo"]
        target = stored.target if stored else run.task.aim(run.budget.state).target
        cells = {**(stored.cells if stored else {}), name: cell}
        self.record.environments[env] = EnvRecord(self._layer(values, objects), target, cells)
        self.cells[env, name] = Cell(arguments, target, cell.fingerprints, variables, self.record.stops_at_target, code)

    def _checked(self, run: Run, name: str, layer: Layer, stored: EnvRecord | None) -> CellRecord:
        """Return a cell's record, and refuse an environment or a policy that is not the stored one."""
        if stored is not None:
            own = stored.cells.get(name)
            known = own or next(iter(stored.cells.values()))
            wanted = known.identity if own else {key: each for key, each in known.identity.items() if key == "env"}
            check_identity(self._file.parent, wanted, run.task)
            require_same(run, known.fingerprints, by_policy=own is not None)
            if own is not None:
                return own._replace(layer=layer)
        try:
            calibrate(run, records_whole=True)
        except EpisodeError:  # which each of its runs will record
            return CellRecord(layer, identity(run.task), [])
        return CellRecord(layer, identity(run.task), run.referee.fingerprints())


def _opened(arguments: dict[str, Any]) -> Tuner:
    """Return a tuner to check. A user's search that fails on one seed only is a failed run, and no mistake."""
    try:
        return Tuner(**arguments, seed=0)
    except SearchError:
        return Tuner(**arguments, seed=1)
