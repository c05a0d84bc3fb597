"""From the caller's arguments to a run, new or resumed. A refusal leaves nothing open and nothing written."""

from __future__ import annotations

import contextlib
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from sa_control.app.mending import take_over
from sa_control.app.migrations import add_stored_bounds
from sa_control.app.parts import Circumstances, Subject, goal_for, run_for, settled
from sa_control.app.policy_kinds import about_the_period, at_its_period, load_policy, parameterise
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import label, parsed, text
from sa_control.core.common.seeds import draw_seed
from sa_control.core.policies.names import import_controller, names_module
from sa_control.core.policies.parameterisation import Parameterisation
from sa_control.core.policies.policy import Policy, act_alike, parts_of
from sa_control.core.rollout.backends.table import requested_backend
from sa_control.core.rollout.dispatch import Dispatcher
from sa_control.core.rollout.environments import versioned_id
from sa_control.core.rollout.runner import RolloutRunner
from sa_control.core.settings.config import environment_key
from sa_control.core.settings.inheritance import StoredRun
from sa_control.core.settings.request import Request
from sa_control.core.settings.settings import CHANGEABLE, Settings
from sa_control.core.storage import layout
from sa_control.core.storage.run_folder import Checkpoint, RunFolder
from sa_control.core.tuning.description import EnvDescription
from sa_control.core.tuning.recipe import check_identity
from sa_control.core.tuning.run import Run
from sa_control.core.tuning.sameness import check_environment, resume
from sa_control.core.tuning.task import Task
from sa_control.core.tuning.writer import RunWriter

if TYPE_CHECKING:
    from sa_control.control.rig.consent import Approve


class Hooks(NamedTuple):
    """The caller's live objects that no run stores."""

    executor: Executor | None
    approve: Approve | None


def start(request: Request, hooks: Hooks) -> Run:
    """Return the run that the request describes, with its folder locked and its workers connected."""
    folder = None if request.folder is None else RunFolder(request.folder)
    with contextlib.ExitStack() as undo:
        if folder is not None:
            undo.callback(folder.unlock)
        if folder is not None and request.resumes:
            run = _resumed(request, folder, hooks, undo)
        else:
            run = _new(request, folder, hooks, undo)
        run.save()
        undo.pop_all()
    return run


class Beginning(NamedTuple):
    """What a new run begins with."""

    settings: Settings  # with what `init` passes on
    policy: Any  # a name, a Controller or None
    init: Policy | None
    fingerprint: str | None  # of the environment, if a stored file has named it


def beginning(request: Request, settings: Settings) -> Beginning:
    """Load the request's policy and `init`, and add what the run behind `init` passes on."""
    policy = _policy(request, settings)
    init = _init(request.objects.get("init", settings.init), policy)
    env = request.objects.get("env", settings.env)
    fingerprint = request.fingerprints.get(environment_key(settings)) if "env" not in request.objects else None
    stored = None if init is None else StoredRun.of(init)
    if isinstance(env, str):
        env = versioned_id(env, stored.values.get("env") if stored else None)
    values = settings.given() | ({} if env is None else {"env": env})
    if stored is not None:
        values = stored.passed_on(values, starts_a_run=True)
    settings = Settings.of({name: value for name, value in values.items() if name != "env" or isinstance(value, str)})
    if stored is not None and env is None:
        fingerprint = stored.fingerprint_for(settings)
    return Beginning(settings, policy, init, fingerprint)


def _new(request: Request, folder: RunFolder | None, hooks: Hooks, undo: contextlib.ExitStack) -> Run:
    given = Settings.of(request.given)
    if folder is not None:
        folder.check_unused()
    elif given.tensorboard:
        raise UsageError("tensorboard writes into the run folder. Give out as well.")
    settings, policy, init, fingerprint = beginning(request, given)
    if settings.rig and not given.rig and settings.max_episodes is None:
        raise UsageError(
            f"init comes from a rig, so this run is one too. A rig needs {label('max_episodes')}. For a simulator, "
            "give rig=False (--no-rig)."
        )
    run = _assembled(request, settings, policy, init, hooks, settings.max_episodes, undo)
    if inherited := [name for name in settings.given() if name not in given.given()]:
        run.remarks.append(f"These are as in the run that init comes from: {', '.join(inherited)}.")
    run.check_budget()
    if fingerprint:
        check_environment(run, fingerprint)
    run.budget.dispatcher.connect()
    if folder is not None:
        not_stored = [name for name in request.objects if name != "policy" or run.task.parameterisation.is_users_code]
        run.writer = RunWriter(folder, run.task.settings, run.history, not_stored)
        folder.create(run.checkpoint(), lambda home: init.save(home / layout.START) if init else None)
    return run


def _resumed(request: Request, folder: RunFolder, hooks: Hooks, undo: contextlib.ExitStack) -> Run:
    checkpoint: Checkpoint = folder.open()
    stored = checkpoint.recipe
    init_again = request.objects.pop("init", None) or request.given.pop("init", None)
    file = folder.path / layout.CHECKPOINT
    settings = request.continuing(file, stored.settings, stored.given_in_code, CHANGEABLE)
    policy = _policy(request, settings)
    init = _init(folder / layout.START, policy) if stored.has_init else None  # the original may have changed
    is_another_name = init_again is not None and str(init_again) != stored.settings.get("init")
    if is_another_name and not act_alike(init, _init(init_again, policy)):
        was = "from another policy" if init else "without init"
        raise UsageError(
            f"{label('init')} contradicts the run in {folder.path}, which was started {was}. Leave it out to resume."
        )
    saved = None
    with contextlib.suppress(UsageError):  # the checkpoint does not need that file
        saved = load_policy(folder / layout.POLICY, None if isinstance(policy, str) else policy)
    as_it_ran = parts_of(saved).parameterisation if saved else None
    run = _assembled(request, settings, policy, init, hooks, stored.planned_episodes, undo, as_it_ran)
    check_identity(folder.path, stored.identity, run.task)
    folder.load_history(checkpoint, run.history)
    resume(run, checkpoint, folder)
    run.budget.dispatcher.connect()
    has_unnamed_init = stored.has_init and settings.init is None
    run.writer = RunWriter(
        folder, settings, run.history, [*stored.given_in_code, *(["init"] if has_unnamed_init else [])]
    )
    take_over(run, run.writer, saved, was_scored=stored.settings.get("score_episodes") != 0)
    return run


def _policy(request: Request, settings: Settings) -> Any:
    """Return a name, a Controller or None."""
    policy = request.objects.get("policy", settings.policy)
    return import_controller(policy) if isinstance(policy, str) and names_module(policy) else policy


def _init(init: Any, policy: Any) -> Policy | None:
    if isinstance(init, Policy | None):
        return init
    if hasattr(init, "predict"):
        raise UsageError("init must be an sa-control policy. For a Stable-Baselines3 model, use sa.fine_tune.")
    path = parsed("init", init, text)
    loaded = load_policy(path, None if isinstance(policy, str) else policy)
    add_stored_bounds(loaded, path)
    return loaded


def _assembled(
    request: Request,
    settings: Settings,
    policy: Any,
    init: Policy | None,
    hooks: Hooks,
    planned_episodes: int | None,
    undo: contextlib.ExitStack,
    as_it_ran: Parameterisation | None = None,
) -> Run:
    """Put a run together. A resumed one keeps the period of its stored policy, `as_it_ran`."""
    env = request.objects.get("env", settings.env)
    if env is None:
        raise UsageError("No environment is given. Name one, as in --env CartPole-v1.")
    settings = settled(settings, hooks.executor, hooks.approve)
    seed = draw_seed() if settings.seed is None else settings.seed
    start = parts_of(init) if init else None
    open_backend = requested_backend({**settings.given(), "executor": hooks.executor})
    description = EnvDescription(env, settings)
    with description.closed_on_error():
        places_episodes = open_backend or settings.episode_timeout or settings.lockstep != Settings().lockstep
        if description.is_batched and places_episodes:
            raise UsageError(
                "A vector environment plays its own batch in this process. Leave out workers, cluster, executor, "
                "lockstep and episode_timeout."
            )
        period = as_it_ran.period if as_it_ran else None
        parameterisation = parameterise(policy, description, period or description.dt, start, settings, seed)
        if as_it_ran and period:
            parameterisation = parameterisation.stepped_every(period / as_it_ran.hold) or parameterisation
        else:
            parameterisation = at_its_period(parameterisation, description.dt)
        named_policy = settings.policy or (None if parameterisation.is_users_code else parameterisation.name)
        settings = replace(settings, seed=seed, policy=named_policy)
        runner = RolloutRunner(description.sources, parameterisation, description.first_env)
        goal = goal_for(Subject(settings, description, runner))
        task = Task(settings, description, runner, goal, has_init=start is not None)
        dispatcher = Dispatcher(runner, open_backend, settings.workers is None and not description.is_batched)
    undo.callback(dispatcher.close, True)
    if planned_episodes is None and task.horizon == 1 and not request.resumes:  # a step is then an episode
        planned_episodes = settings.max_steps
    run = run_for(task, dispatcher, Circumstances(planned_episodes, request.folder is not None, hooks.approve))
    run.remarks += about_the_period(parameterisation, description.dt)
    if start and start.parameterisation.period not in (None, parameterisation.period):
        run.remarks.append(
            f"init had dt = {start.parameterisation.period:g}. Its gains now run at dt = {parameterisation.period:g}."
        )
    return run
