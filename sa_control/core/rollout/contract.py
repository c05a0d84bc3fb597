"""What Gymnasium asks of an environment, checked on each copy's first reset and step."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sa_control.core.common.errors import nearest
from sa_control.core.policies.codec import leaves, value_at
from sa_control.core.policies.flat import as_numpy
from sa_control.core.policies.parameterisation import Parameterisation
from sa_control.core.rollout.environments import safety_of
from sa_control.core.rollout.threads import limit_new_libraries

_OLD_GYM = "That is the old Gym API: update the environment, or wrap it in shimmy's GymV21CompatibilityV0."
_RESET = "reset(seed=..., options=...) must return (observation, info)"
_STEP = "step must return (observation, reward, terminated, truncated, info)"
_LONGEST_ECHO = 80  # characters of a wrong value, so that its message stays one line


class ContractError(Exception):
    """The environment has returned something that Gymnasium does not allow."""

    def __init__(self, message: str, fatal: bool = True) -> None:
        super().__init__(message)
        self.fatal = fatal


class UnknownInterlock(ContractError):
    """An interlock watches a name that `info` does not hold."""

    def __init__(self, name: str, keys: list[str]) -> None:
        close = nearest(name, keys)
        content = f"It holds: {', '.join(keys)}." if keys else "It is empty."
        advice = f"Did you mean {close!r}?" if close else content
        super().__init__(f"An interlock needs info[{name!r}] at every step, but the first has none. {advice}")


def one_number(value: Any, name: str, fatal: bool = False) -> float:
    """Return whatever is plainly one real number: an int, a Fraction, or a list, array or tensor of one element."""
    try:
        if type(value) is int:
            return float(value)
        array = as_numpy(value)
        if array.size == 1 and array.dtype.kind in "biufOV" and not isinstance(array.item(), str | bytes):
            return float(array.item())
    except (TypeError, ValueError):
        pass
    remedy = "Is a return statement missing?" if value is None else "Reduce it to one, with a sum for example."
    raise ContractError(f"{name} is {repr(value)[:_LONGEST_ECHO]}, but must be one number. {remedy}", fatal)


class Copy:
    """One environment. `reset` and `step` check their first results, and then give way to the environment's own."""

    def __init__(
        self, env: Any, parameterisation: Parameterisation, options: Callable[[], dict[str, Any]], seconds: float = 0.0
    ) -> None:
        self.env = env
        self._parameterisation = parameterisation
        self._options = options
        self.step: Callable[[Any], Any] = self._first_step
        self.make_safe = safety_of(env)
        self.has_played = False
        self.seconds_to_start = seconds  # making, first reset and first step, where a simulator may compile itself

    def reset(self, seed: int) -> tuple[Any, Any]:
        """Return the observation and the info."""
        if self.has_played:
            return self.env.reset(seed=seed, **self._options())
        self.has_played = True
        result = self._timed(lambda: self.env.reset(seed=seed, **self._options()), _RESET)
        if not (isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], Mapping | None)):
            raise ContractError(f"{_RESET}, but gave {repr(result)[:_LONGEST_ECHO]}. {_OLD_GYM}")
        self._check_observation(result[0], "reset")
        return result[0], result[1]

    def _first_step(self, action: Any) -> Any:
        result = self._timed(lambda: self.env.step(action), _STEP)
        if not isinstance(result, tuple | list) or len(result) != 5:
            found = f"{len(result)} values. {_OLD_GYM}" if isinstance(result, tuple | list) else f"{result!r}."
            raise ContractError(f"{_STEP}, but gave {found}")
        observation, reward, terminated, truncated, info = result
        self._check_observation(observation, "step")
        one_number(reward, "The reward", fatal=True)
        if np.size(terminated) != 1 or np.size(truncated) != 1 or isinstance(truncated, Mapping):
            raise ContractError(f"{_STEP}, with one truth value each for terminated and truncated.")
        if info and not isinstance(info, Mapping):
            raise ContractError(f"{_STEP}, with a dict as info, not a {type(info).__name__}.")
        self.step = self.env.step
        return result

    def _timed(self, call: Callable[[], Any], rule: str) -> Any:
        started = time.perf_counter()
        try:
            return call()
        except (TypeError, ValueError, AssertionError) as error:
            if _is_about_the_api(error):
                raise ContractError(f"{rule}, but calling it gave: {error}. {_OLD_GYM}") from error
            raise
        finally:
            self.seconds_to_start += time.perf_counter() - started
            limit_new_libraries()

    def _check_observation(self, observation: Any, source: str) -> None:
        for path, space in leaves(self._parameterisation.spaces.observation):
            if "shape" not in space:
                continue
            part = "".join(f"[{key!r}]" for key in path)
            declared = tuple(space["shape"])
            try:
                value = value_at(observation, path)
                shape = None if value is None else tuple(np.shape(value))
            except (LookupError, TypeError, ValueError):
                shape = None
            wrong_size = shape is None or math.prod(shape) != math.prod(declared)
            is_column = shape is not None and not path and len(declared) == 1 and shape[-1:] not in ((), declared)
            is_transposed = len(declared) == 3 and shape != declared and shape == (declared[2], *declared[:2])
            if wrong_size or is_transposed or (is_column and not self._parameterisation.defaults.reads_any_observation):
                found = "is missing" if shape is None else f"has shape {shape}"
                raise ContractError(
                    f"The observation{part} from {source} {found}, but observation_space declares shape {declared}. "
                    "Correct one or the other."
                )


def _is_about_the_api(error: Exception) -> bool:
    """Return whether an error comes from the old Gym API, in a call or a wrapper, before we could see the result."""
    if isinstance(error, TypeError) and re.search(r"unexpected keyword argument '(seed|options)'", str(error)):
        return True
    innermost = error.__traceback__
    while innermost is not None and innermost.tb_next is not None:
        innermost = innermost.tb_next
    module = innermost.tb_frame.f_globals.get("__name__", "") if innermost else ""
    return module.startswith(("gymnasium.wrappers", "gymnasium.core")) and "unpack" in str(error)
