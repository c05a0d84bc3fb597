"""What a finished run hands over."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sa_control.core.common.arrays import Array
from sa_control.core.common.files import strict_json
from sa_control.core.policies.policy import Policy, parts_of
from sa_control.core.storage.history import History
from sa_control.core.tuning.closing.sensitivity import Sensitivity
from sa_control.core.tuning.goal import SpecRow

if TYPE_CHECKING:
    import pandas as pd

    from sa_control.control.controllers.responses import Response
    from sa_control.control.margins.inspection import Before
    from sa_control.control.margins.margins import Margins
    from sa_control.control.rig.referee import RigSummary
    from sa_control.models.modelling import SurrogateSummary


@dataclass(frozen=True, eq=False)
class Result:
    """What `tune` returns.

    Attributes:
        policy: what is handed over.
        margins: a controller's stability and margins, for its weakest loop and variant; None for a network.
        responses: a PID's overshoot, settling time, load peak and actuator, for each variant and loop.
        before: if a PID began with your own gains, their `parameters`, `margins` and `responses`; else None.
        specs_met: whether every spec was reported and held in every episode of the final score, Ms was measured within
            its limit, and the loop is not unstable; None without specs or a limit.
        mean_return: the final score, on seeds that did not serve to tune. On a rig, what tuning has measured.
        standard_error: of that mean.
        start_return: a controller's or `init`'s score before tuning, on the same seeds; else None.
        variant_returns: the final score in each variant.
        metrics: the mean of each key of `info` that was asked for, in the final score.
        steps: all that tuning used, checks included. It never exceeds the budget.
        episodes: likewise.
        stop_reason: "target", "plateau", "max_steps", "max_episodes", "max_seconds" or "callback". On a rig also
            "declined", or "unsafe" if no gains are known or predicted to keep the interlocks, or a sensor is stuck.
        seed: repeats the run.
        algo: the method.
        seconds: of wall time.
        failures: episodes that failed.
        score_episodes: how many seeds the final score has.
        score_steps: all other steps since the run began, such as the final score's and those of earlier stops.
        closing_episodes: all other episodes. With `episodes`, they add up to the environment's resets.
        nmse: the error on one of the papers' test functions; else None.
        out: the run's folder, if it has one.
        notes: what the run decided or noticed, in words.
        sensitivity: how far each gain of a controller can move.
        surrogate: with `surrogate=True`, what was imagined and how well the model kept its promises; else None.
        rig: with `rig=True`, every episode's gains, with what was predicted and what was measured; else None.

    Example:
        >>> result = sa.tune("SA/Process-v0", seed=0, max_episodes=60)
        >>> result.mean_return > result.start_return
        True
    """

    policy: Policy
    margins: Margins | None
    specs_met: bool | None
    mean_return: float
    standard_error: float
    start_return: float | None
    variant_returns: dict[str, float]
    metrics: dict[str, float]
    steps: int
    episodes: int
    stop_reason: str
    seed: int
    algo: str
    seconds: float
    failures: int
    score_episodes: int
    score_steps: int
    closing_episodes: int
    nmse: float | None
    out: Path | None
    notes: list[str] = field(repr=False)
    responses: list[Response] = field(repr=False)
    before: Before | None = field(repr=False)
    sensitivity: Sensitivity | None = field(repr=False)
    surrogate: SurrogateSummary | None = field(repr=False)
    rig: RigSummary | None = field(repr=False)
    _spec_rows: list[SpecRow] = field(repr=False)
    _history: History = field(repr=False)

    @property
    def theta(self) -> Array:
        """Return the tuned parameters, as one vector."""
        return self.policy.theta

    @property
    def parameters(self) -> dict[str, Any]:
        """Return a controller's values by name, in the user's units."""
        return self.policy.parameters

    @cached_property
    def history(self) -> pd.DataFrame:
        """Return one row per update."""
        return self._history.frame()

    @cached_property
    def specs(self) -> pd.DataFrame:
        """Return each spec's worst value in the final score, with the columns variant, spec, value and holds."""
        return spec_table(self._spec_rows)


def spec_table(rows: Sequence[SpecRow]) -> pd.DataFrame:
    """Return the rows as a DataFrame, which has its columns even when it is empty."""
    import pandas as pd

    return pd.DataFrame(rows, columns=SpecRow._fields)


def with_margins_in_place(answer: dict[str, Any], margins: Margins | None) -> dict[str, Any]:
    """Return an answer for JSON with its margins: at the front if the loop is unstable, and else at the end."""
    entry = {"margins": margins and margins.plain()}
    return entry | answer if margins and margins.stable is False else answer | entry


def plain_responses(responses: Sequence[Response]) -> list[dict[str, Any]]:
    """Return them for JSON, in which an infinite settling time is the text "inf"."""
    return [{name: "inf" if value == math.inf else value for name, value in asdict(each).items()} for each in responses]


def as_json(result: Result) -> dict[str, Any]:
    """Return what `--json` prints. An unstable loop comes first, and then whether the specs were met."""
    plain = {each.name: getattr(result, each.name) for each in fields(result)[1:] if not each.name.startswith("_")}
    plain |= {"out": result.out and str(result.out), "sensitivity": result.sensitivity and asdict(result.sensitivity)}
    plain = with_margins_in_place(plain, plain.pop("margins"))
    plain["responses"] = plain_responses(result.responses)
    if before := result.before:
        found = {"margins": before.margins.plain(), "responses": plain_responses(before.responses)}
        plain["before"] = {"parameters": before.parameters, **found}
    plain["surrogate"] = result.surrogate and asdict(result.surrogate)
    plain["rig"] = result.rig and asdict(result.rig)
    plain["specs"] = [row._asdict() for row in result._spec_rows]
    plain["other_forms"] = parts_of(result.policy).parameterisation.other_forms(result.theta)
    return strict_json({**plain, "parameters": result.parameters, "theta": result.theta})
