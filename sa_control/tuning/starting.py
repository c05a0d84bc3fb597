"""From the caller's arguments to a run, new or resumed. A refusal leaves nothing open and nothing written."""

from __future__ import annotations

import contextlib
from concurrent.futures import Executor
from dataclasses import replace

from sa_control.common.errors import UsageError
from sa_control.common.fields import parsed, text
from sa_control.common.seeds import draw_seed
from sa_control.policies.policy import Policy, load_policy
from sa_control.rollout.dispatch import Dispatcher
from sa_control.rollout.environments import EnvSource
from sa_control.tuning import resuming
from sa_control.tuning.recording import Recorder
from sa_control.tuning.request import Request
from sa_control.tuning.run import Run
from sa_control.tuning.run_folder import RunFolder
from sa_control.tuning.settings import CHANGEABLE, Settings
from sa_control.tuning.task import Task, import_controller, names_module

_START = "start.json"  # a copy of init, since the original may change before a resume


def start(request: Request, executor: Executor | None) -> Run:
    given, objects = request.given, request.objects
    folder = None if request.folder is None else RunFolder(request.folder)
    with contextlib.ExitStack() as undo:
        checkpoint = None
        if folder is not None:
            undo.callback(folder.unlock)
        if folder is not None and request.resumes:
            checkpoint = folder.open()
            settings = resuming.continued_settings(request, checkpoint, CHANGEABLE)
            if "cluster" not in given and (executor is not None or "workers" in given):
                settings = replace(settings, cluster=None)  # the run moves off its cluster
        else:
            settings = Settings.of(given)
            if folder is not None:
                folder.check_unused()
            elif settings.tensorboard:
                raise UsageError("tensorboard writes into the run folder. Give out as well.")
        seed = draw_seed() if settings.seed is None else settings.seed
        settings = replace(settings, seed=seed)
        policy, init = objects.get("policy", settings.policy), objects.get("init", settings.init)
        if isinstance(policy, str) and names_module(policy):
            policy = import_controller(policy)
        if folder is not None and checkpoint is not None and checkpoint["has_start"]:
            init = folder / _START
        if not isinstance(init, Policy | None):
            init = load_policy(parsed("init", init, text), None if isinstance(policy, str) else policy)
        env = objects.get("env", settings.env)
        if env is None and init is not None and "env" in init._origin:
            settings = Settings.of({**init._origin, **settings.given()})
            env = settings.env
        if env is None:
            raise UsageError("No environment is given. Name one, as in --env CartPole-v1.")

        source = EnvSource(env, settings.env_kwargs, settings.max_episode_steps)
        first_env = source.make()
        with contextlib.ExitStack() as until_handed_on:
            if not source.is_instance:
                until_handed_on.callback(first_env.close)
            task = Task(source, first_env, policy, init, settings, seed)
            dispatcher = Dispatcher(source, task.model, first_env, settings.workers, executor, settings.cluster)
            until_handed_on.pop_all()
        undo.callback(dispatcher.close, True)
        if settings.policy is None and task.model.name != "controller":
            settings = replace(settings, policy=task.model.name)
        planned = settings.max_episodes if checkpoint is None else checkpoint["planned_episodes"]
        run = Run(task, dispatcher, settings, planned)
        if folder is not None and checkpoint is not None:
            resuming.check_identity(folder.path, checkpoint, task)
            run.resume(checkpoint)
            folder.load_history(checkpoint, run.history)
        else:
            run.check_affordable()
        dispatcher.connect()
        if folder is not None:
            run.recorder = Recorder(folder, settings, run.history)
            run.recipe = {**resuming.recipe(settings, task), "has_start": init is not None, "planned_episodes": planned}
            if checkpoint is None:
                folder.create(run.checkpoint(), lambda home: init.save(home / _START) if init else None)
            run.save()
        undo.pop_all()
    return run
