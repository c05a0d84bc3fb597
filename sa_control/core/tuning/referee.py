"""The interface of what judges a run: which policy is best, when the run is over, and what is handed over."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.fingerprint import Fingerprint
from sa_control.core.tuning.budget import BudgetSpent, BudgetState
from sa_control.core.tuning.part import Part
from sa_control.core.tuning.score import FinalScore


class Stop(NamedTuple):
    """Why a run has stopped, and what it has used, with any work that the end of the budget has cut short."""

    reason: str
    used: BudgetState


class Handover(NamedTuple):
    """What a referee hands over once the run has stopped."""

    stop: Stop
    chosen: Candidate
    score: FinalScore | None  # verified
    start: FinalScore | None
    fields: dict[str, Any]  # of the result, beyond those that follow from the score, or in their place
    notes: list[str]
    warnings: list[str]


class Referee(Part):
    """Judges what a strategy has found. It may play episodes of its own for that, between the updates."""

    scores_afresh = True  # the final score has episodes of its own, and until then the best policy is unscored
    proof_of_target = "fresh episodes confirm"  # in the note on when the run stops

    def best(self) -> Candidate:
        """Return the policy that would be handed over now."""
        raise NotImplementedError

    def stop_reason(self) -> str | None:
        """Return why the run is over, if it has reached its target or a plateau, or its budget is used."""
        raise NotImplementedError

    def finish(self, stop: Stop, earlier: Candidate | None) -> Handover:
        """Choose and score the policy to hand over. `earlier` was handed over at an earlier stop of this run."""
        raise NotImplementedError

    def has_measured_best(self) -> bool:
        """Return whether the best policy needs no final score to be believed."""
        return False

    def next_work(self, seeks_target: bool) -> Callable[[], None] | None:
        """Return the piece of its own work that comes before the next update, if there is one."""
        return None

    def updated(self) -> None:
        """Look at the update that has just been made."""

    def check_budget(self, spent: BudgetSpent | None = None) -> None:
        """Refuse a budget that cannot hold the first update, also if its episodes have just been `spent`."""

    def calibrate(self, records_whole: bool) -> None:
        """Find out now whether a seed repeats an episode, and take the fingerprints, whole if so asked."""

    def fingerprints(self) -> list[Fingerprint]:
        """Return each variant's recorded episode, if there are any."""
        return []

    def replay(self, fingerprints: list[Fingerprint], by_policy: bool) -> str | None:
        """Replay recorded episodes where that is harmless, and return in what way they now differ, if they do.

        With `by_policy` they are calibration's, whose actions the policy must choose again.
        """
        return None

    def resumed(self) -> None:
        """Make up what the stored run lacks, now that its environment has proved to be the same."""
