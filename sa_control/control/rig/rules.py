"""What a rig's run needs, and what does not go with it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import label
from sa_control.core.policies.flat import Flat
from sa_control.core.settings.settings import Settings
from sa_control.core.tuning.description import EnvDescription
from sa_control.core.tuning.task import Task
from sa_control.models.obstacles import model_obstacle


def check_guards(settings: Settings) -> None:
    """Refuse guards that would guard nothing."""
    if settings.interlocks and not settings.rig:
        raise UsageError(f"interlocks guard a device, so they need {label('rig')}. For a simulator, give specs.")
    if settings.vector and settings.rig:
        raise UsageError("vector does not go with rig, since a rig is one instance. Leave it out.")


def check_device(description: EnvDescription) -> None:
    """Refuse an environment that cannot be guarded."""
    if description.is_batched:
        raise UsageError("A rig is one device, so it cannot be a vector environment. Give the single environment.")
    if description.has_unfit_make_safe:
        raise UsageError("make_safe is called without arguments after each episode. Write it as def make_safe(self).")


def settled(settings: Settings, executor: Any, approve: Any) -> Settings:
    """Return the settings with all that `rig` implies, before the device is touched. Refuse what contradicts it."""
    if approve is not None and not callable(approve):
        raise UsageError(f"approve must be a function of the parameters, not {approve!r}.")
    check_guards(settings)
    if not settings.rig:
        if approve is not None:
            raise UsageError(f"approve (--ask) needs {label('rig')}, since other runs play gains by the hundred.")
        return settings
    if settings.max_episodes is None:
        raise UsageError(f"A rig needs {label('max_episodes')}: how often it may be run in all. Ten often do.")
    one_instance = "is one instance, played in this process"
    contradictions = {
        "workers": ((settings.workers or 1) > 1, one_instance),
        "cluster": (settings.cluster, one_instance),
        "executor": (executor, one_instance),
        "lockstep": (settings.lockstep not in (1, Settings().lockstep), one_instance),
        "surrogate": (settings.surrogate is False, "is tuned in a model"),
        "score_episodes": (settings.score_episodes, "plays nothing for a final score"),
        "metrics": (settings.metrics, "keeps only its returns and specs"),
        "episode_length": (settings.episode_length not in (None, "full"), "plays only whole episodes"),
        "survival_bonus": (settings.survival_bonus == "remove", "is tuned for its whole return"),
    }
    for name, (is_given, reason) in contradictions.items():
        if is_given:
            raise UsageError(f"{name} does not go with rig, since a rig {reason}. Leave it out.")
    return replace(settings, surrogate=True, workers=1, score_episodes=0)


def check_task(task: Task) -> None:
    """Refuse an environment or a policy that cannot be tuned on a rig."""
    variants = len(task.goal.variants)
    check_device(task.description)
    if not task.parameterisation.has_margins:
        raise UsageError(
            "A rig needs a controller with gains to start from, since a network would explore at random. Give policy: "
            "pid, state-feedback or your own Controller."
        )
    obstacle = model_obstacle(task.parameterisation, needs_peaks=False)
    if obstacle or not Flat(task.parameterisation.spaces.action).complete:
        raise UsageError(f"No model can be fitted to this rig, since {obstacle}.")
    if task.limits.episodes < variants:
        raise UsageError(f"Gains are played in each variant. Raise {label('max_episodes')} to at least {variants}.")


def batch_conditions(horizon: int) -> dict[str, Any]:
    """Return what holds for every episode on a rig, as fields of `Batch`."""
    return {"is_exclusive": True, "trips_before": horizon}
