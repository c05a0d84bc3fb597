"""The settings as keywords, for editors and `help()`. A test keeps these in step with `Options` and `Settings`."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar

from sa_control.core.common.fields import Checked

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Function = TypeVar("Function", bound=Callable[..., Any])


class OptionKeywords(TypedDict, total=False):
    """The options of a search."""

    probe_size: float | Callable[[int], float]
    probe_decay: float
    trust_radius: float
    step_size: float | Callable[[int], float]
    step_offset: float
    step_decay: float
    preset: Literal["paper"]
    paired: bool
    repeats: int
    block: int
    cycle: Literal["full", "distinct", "array"]
    directions: ArrayLike
    eta: float
    epsilon: float
    warmup: float
    prior_hessian: ArrayLike
    hessian_map: Literal["sqrt", "shift", "diagonal"]
    hessian_floor: float
    hessian_weight: float
    hessian_decay: float
    feedback: bool
    jacobi: bool
    printed_hessian: bool
    second_probe_size: float
    max_move: float
    max_worsening: float
    average_iterates: int
    adapt_probe: bool
    directions_per_update: int
    restarts: bool
    top_directions: int


class RunKeywords(OptionKeywords, total=False):
    """The settings of a run, but for those that `tune` names itself."""

    max_steps: int | float | str
    surrogate: bool
    rig: bool
    max_episodes: int | float | str
    max_seconds: float
    target: float | Literal["none"] | None
    stop_at_plateau: bool
    score_episodes: int
    env_kwargs: Mapping[str, Any]
    max_episode_steps: int
    policy_kwargs: Mapping[str, Any]
    reset_options: Mapping[str, Any]
    action_mask: bool
    vector: int
    specs: Sequence[str]
    interlocks: Sequence[str]
    max_sensitivity: float | Literal["none"]
    variants: Mapping[str, Mapping[str, Any]]
    aggregate: Literal["mean", "worst"]
    stochastic: bool
    metrics: Sequence[str]
    progress: bool
    tensorboard: bool
    workers: int | None
    cluster: str
    lockstep: int
    on_error: Literal["raise", "worst"]
    episode_timeout: float
    episode_length: int | Literal["auto", "full"]
    survival_bonus: Literal["auto", "keep", "remove"]


def shows_keywords(settings: type[Checked], without: Collection[str] = ()) -> Callable[[Function], Function]:
    """Spell out a function's `**keywords` in its signature and docstring, from the fields of `settings`."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        named = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        hidden = {*without, *(each.name for each in named)}
        fields = [field for field in dataclasses.fields(settings) if field.name not in hidden]
        fields.sort(key=lambda field: field.name in OptionKeywords.__annotations__)  # what most people need is first
        for field in fields:
            written = getattr(RunKeywords.__annotations__.get(field.name), "__forward_arg__", field.type)
            named.append(
                inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=written)
            )
        function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
        lines = "".join(f"\n    {field.name}: {field.metadata['about']}" for field in fields)
        function.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\nOther keywords:{lines}"
        return function

    return decorate
