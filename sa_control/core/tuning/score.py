"""A policy's final score, and the interface of what measures more of a policy than its return."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from sa_control.core.common.paired import Scores
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.episodes import Episode
from sa_control.core.rollout.fingerprint import Fingerprint
from sa_control.core.tuning.part import Part


class FinalScore(NamedTuple):
    """A policy with its scores, and with its first episode in each variant, traced."""

    candidate: Candidate
    scores: Scores  # to choose by: a constraint that could not be verified keeps its predicted value
    first_episodes: list[Episode]
    is_exact: bool = False  # the seed makes no difference
    rare_loss: float = 0.0  # the size of those that tuning has met, which a few episodes may miss
    fingerprint: Fingerprint | None = None  # of its first episode, where that shows more than the run's own
    findings: Mapping[str, Any] = MappingProxyType({})  # of the inspections, by their fields in the result
    is_unfit: bool = False  # an inspection has ruled it out, as for an unstable loop, so it meets no spec
    verified: Scores | None = None  # to report: what could not be verified is NaN. None until it has been tried.


class Inspection(Part):
    """Measures something of a policy that may be handed over, such as its margins, apart from the budget."""

    def inspect(self, score: FinalScore) -> FinalScore:
        """Return the score with its findings added."""
        raise NotImplementedError

    def of_start(self, start: FinalScore) -> dict[str, Any]:
        """Return what it finds of the policy that the run began with, to set beside the result."""
        return {}

    def most_episodes(self) -> int:
        """Return the most episodes that one policy takes."""
        raise NotImplementedError

    def findings_without_score(self) -> dict[str, Any]:
        """Return the findings of a run that has no final score."""
        return {}

    def warnings_about(self, findings: Mapping[str, Any]) -> list[str]:
        """Return the warnings that the findings call for."""
        return []
