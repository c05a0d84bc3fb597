"""What a finished run hands over."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sa_control.common.arrays import Array
from sa_control.common.files import strict_json
from sa_control.policies.policy import Policy
from sa_control.tuning.history import History
from sa_control.tuning.sensitivity import Sensitivity

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Result:
    policy: Policy
    mean_return: float  # on seeds that served neither to tune nor to choose
    standard_error: float
    steps: int  # all that tuning used; the final score is counted apart
    episodes: int
    stop_reason: str  # target, max_steps, max_episodes, max_seconds or callback
    seed: int
    algo: str
    seconds: float
    failures: int
    score_episodes: int
    score_steps: int
    nmse: float | None  # on a test function
    out: Path | None
    notes: list[str] = field(repr=False)
    sensitivity: Sensitivity | None = field(repr=False)
    _history: History = field(repr=False)

    @property
    def theta(self) -> Array:
        return self.policy.theta

    @property
    def parameters(self) -> dict[str, Any]:
        """A controller's values by name, in the user's units."""
        return self.policy.parameters

    @cached_property
    def history(self) -> pd.DataFrame:
        """One row per update."""
        return self._history.frame()


def as_json(result: Result) -> dict[str, Any]:
    plain = {name: value for name, value in vars(result).items() if name not in ("policy", "history", "_history")}
    plain |= {"out": result.out and str(result.out), "sensitivity": result.sensitivity and asdict(result.sensitivity)}
    return strict_json({**plain, "parameters": result.parameters, "theta": result.theta})
