"""The one place that chooses a run's parts from its settings. A ring is imported only if a part of it is chosen."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import label
from sa_control.core.policies.network import Network
from sa_control.core.rollout.dispatch import Dispatcher
from sa_control.core.rollout.runner import RolloutRunner
from sa_control.core.settings.settings import Settings
from sa_control.core.tuning.budget import Budget
from sa_control.core.tuning.checks.last_iterate import LastIterateReferee
from sa_control.core.tuning.checks.referee import CheckingReferee
from sa_control.core.tuning.constraint import Constraint, info_specs
from sa_control.core.tuning.description import EnvDescription
from sa_control.core.tuning.goal import Goal
from sa_control.core.tuning.part import Part, all_parts
from sa_control.core.tuning.probes.probing import Probing
from sa_control.core.tuning.problem import search_for
from sa_control.core.tuning.progress import Progress
from sa_control.core.tuning.recipe import recipe
from sa_control.core.tuning.run import Run
from sa_control.core.tuning.score import Inspection
from sa_control.core.tuning.strategy import OneAfterAnother, Strategy
from sa_control.core.tuning.task import Task
from sa_control.core.tuning.workbench import Workbench

if TYPE_CHECKING:
    from sa_control.control.margins.peak_limit import PeakLimit
    from sa_control.control.rig.consent import Approve


class Subject(NamedTuple):
    """What constraints are made for, in a run or in an evaluation."""

    settings: Settings
    description: EnvDescription
    runner: RolloutRunner


class Circumstances(NamedTuple):
    """What a run is given beside its task."""

    planned_episodes: int | None  # its first budget, of which a warm-up may be a share
    has_folder: bool
    approve: Approve | None


def _specs(subject: Subject) -> list[Constraint]:
    return info_specs(subject.settings)


def _limit_on_peak(subject: Subject) -> list[Constraint]:
    """The limit on Ms is the user's, or else the environment's if margins can be measured."""
    given = subject.settings.max_sensitivity
    if not subject.runner.parameterisation.has_margins:
        if given not in (None, math.inf):
            raise UsageError(
                f"{label('max_sensitivity')} does not apply, since only a controller with gains has margins. "
                "Give none, or leave it out."
            )
        return []
    from sa_control.control.margins.peak_limit import PeakLimit

    wanted = subject.description.metadata.get("max_sensitivity", math.inf) if given is None else given
    limit = PeakLimit(wanted, subject.description, subject.runner, subject.settings.seed or 0)
    return [] if wanted == math.inf or (given is None and limit.obstacle) else [limit]


def _with_rounds(bench: Workbench, strategy: Strategy) -> Strategy:
    if not _has_surrogate(bench.task):
        return strategy
    from sa_control.models.controller_rounds import ControllerRounds
    from sa_control.models.network_rounds import NetworkRounds
    from sa_control.models.turns import Turns

    is_a_network = isinstance(bench.task.parameterisation, Network)
    return Turns(bench, NetworkRounds(bench) if is_a_network else ControllerRounds(bench))


def _with_step_test(bench: Workbench, strategy: Strategy) -> Strategy:
    task = bench.task
    if not task.parameterisation.has_margins or _has_surrogate(task):
        return strategy
    from sa_control.control.step_test import StepTest, may_begin_with_step_test

    if not may_begin_with_step_test(task):
        return strategy
    return OneAfterAnother(StepTest(bench, _peak_limit_of(task)), strategy, bench.progress.history)


# Each returns those of its constraints that the settings ask for.
CONSTRAINTS: list[Callable[[Subject], list[Constraint]]] = [
    _specs,
    _limit_on_peak,
]

# In a simulator. Each is given the strategy so far, at first `Probing`, and returns it or one to take its place.
STRATEGIES: list[Callable[[Workbench, Strategy], Strategy]] = [
    _with_rounds,
    _with_step_test,
]


def goal_for(subject: Subject) -> Goal:
    """Return the goal, with every constraint that applies."""
    constraints = [constraint for choose in CONSTRAINTS for constraint in choose(subject)]
    return Goal(subject.settings, subject.description.variant_names, constraints)


def settled(settings: Settings, executor: Any, approve: Any) -> Settings:
    """Return the settings with all that `rig` implies, before a device is touched."""
    if not (settings.rig or settings.interlocks or approve is not None):
        return settings
    from sa_control.control.rig import rules

    return rules.settled(settings, executor, approve)


def run_for(task: Task, dispatcher: Dispatcher, circumstances: Circumstances) -> Run:
    """Return the run of a task, put together from its parts."""
    if task.settings.rig:
        return _on_a_rig(task, dispatcher, circumstances)
    return _in_a_simulator(task, dispatcher, circumstances)


def _in_a_simulator(task: Task, dispatcher: Dispatcher, circumstances: Circumstances) -> Run:
    budget = Budget(dispatcher, task.goal, task.horizon, task.settings, task.limits)
    progress = Progress(task, budget)
    search = search_for(task, circumstances.planned_episodes)
    bench = Workbench(task, budget, progress, search, records_whole=circumstances.has_folder)
    strategy: Strategy = Probing(bench)
    for choose in STRATEGIES:
        strategy = choose(bench, strategy)
    referee = (LastIterateReferee if task.settings.preset else CheckingReferee)(
        bench, strategy, _inspections(bench, strategy)
    )
    stored = recipe(task, circumstances.planned_episodes)
    return Run(
        task, budget, progress, strategy, referee, stored, others=[_SurrogateNotes(task, dispatcher), _NoMargins(task)]
    )


def _on_a_rig(task: Task, dispatcher: Dispatcher, circumstances: Circumstances) -> Run:
    from sa_control.control.rig import rules
    from sa_control.control.rig.referee import RigReferee
    from sa_control.control.rig.strategy import RigStrategy

    rules.check_task(task)
    search_for(task, circumstances.planned_episodes)  # which refuses a wrong option before the device is run
    conditions = rules.batch_conditions(task.horizon)
    budget = Budget(dispatcher, task.goal, task.horizon, task.settings, task.limits, **conditions)
    progress = Progress(task, budget)
    limit = _peak_limit_of(task)
    strategy = RigStrategy(task, budget, progress, limit, circumstances.approve)
    referee = RigReferee(task, budget, strategy, limit)
    return Run(task, budget, progress, strategy, referee, recipe(task, circumstances.planned_episodes))


def _inspections(bench: Workbench, strategy: Strategy) -> list[Inspection]:
    """A controller with gains has its margins measured."""
    if not bench.task.parameterisation.has_margins:
        return []
    from sa_control.control.margins.inspection import MarginInspection
    from sa_control.control.margins.model_margins import ModelMargins
    from sa_control.models.modelling import Modelling

    in_models = next((ModelMargins(part) for part in all_parts([strategy]) if isinstance(part, Modelling)), None)
    return [MarginInspection(bench, _peak_limit_of(bench.task), in_models)]


def _peak_limit_of(task: Task) -> PeakLimit:
    """Return a controller's limit on Ms, which is infinite if its goal has none."""
    from sa_control.control.margins.peak_limit import PeakLimit

    for constraint in task.goal.constraints:
        if isinstance(constraint, PeakLimit):
            return constraint
    return PeakLimit(math.inf, task.description, task.runner, task.seed)


def _surrogate_obstacle(task: Task) -> str | None:
    from sa_control.models.obstacles import model_obstacle

    parameterisation = task.parameterisation
    needs_peaks = parameterisation.has_margins and _peak_limit_of(task).limit < math.inf
    return model_obstacle(parameterisation, needs_peaks)


def _has_surrogate(task: Task) -> bool:
    return bool(task.settings.surrogate) and _surrogate_obstacle(task) is None


class _NoMargins(Part):
    """Warns where an environment asks for a limit on Ms, and the policy has no margins to keep it by."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def warnings(self) -> list[str]:
        task = self._task
        limit = task.description.metadata.get("max_sensitivity", math.inf)
        if task.parameterisation.has_margins or limit == math.inf or task.settings.max_sensitivity is not None:
            return []
        return [
            f"A {task.parameterisation.name} policy has no margins, so the limit Ms <= {limit:g} is not kept, and its "
            "loop may be fragile. For margins, give policy='pid' with the error_index of each loop, 'state-feedback' "
            f"or your own Controller. With {label('max_sensitivity')} none, this is not said."
        ]


class _SurrogateNotes(Part):
    """Says why a surrogate that was asked for has not been chosen, and suggests one where steps are slow."""

    def __init__(self, task: Task, dispatcher: Dispatcher) -> None:
        self._task = task
        self._dispatcher = dispatcher

    def notes(self) -> list[str]:
        wish = self._task.settings.surrogate
        if wish and self._obstacle:
            return [f"The run goes on without a surrogate, since {self._obstacle}."]
        if wish is None and self._dispatcher.has_been_slow and self._task.horizon > 1 and not self._obstacle:
            return ["Steps are slow here. With --surrogate (surrogate=True), far fewer of them may do."]
        return []

    @cached_property
    def _obstacle(self) -> str | None:
        return _surrogate_obstacle(self._task)
