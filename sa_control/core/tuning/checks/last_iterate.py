"""The referee for `preset="paper"`. As in the papers, the probes get all the budget, and the last iterate wins."""

from __future__ import annotations

from collections.abc import Sequence

from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import label
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.tuning.checks.referee import CheckingReferee, Work
from sa_control.core.tuning.closing.final_score import Scorer
from sa_control.core.tuning.closing.finish import Finish
from sa_control.core.tuning.score import FinalScore, Inspection
from sa_control.core.tuning.strategy import Strategy
from sa_control.core.tuning.workbench import Workbench


class LastIterateReferee(CheckingReferee):
    """Plays no checks. It calibrates apart from the budget, and still confirms a target."""

    def __init__(self, bench: Workbench, strategy: Strategy, inspections: Sequence[Inspection]) -> None:
        if bench.task.settings.stop_at_plateau:
            raise UsageError(f"{label('stop_at_plateau')} needs checks, and preset='paper' plays none. Leave one out.")
        super().__init__(bench, strategy, inspections)
        self._finish = _WithoutRivals(bench, inspections)

    def notes(self) -> list[str]:
        return [
            "As in the papers, the probes get the whole budget, and the last iterate is handed over.",
            *super().notes(),
        ]

    def best(self) -> Candidate:
        return self._training.current()

    def calibrate(self, records_whole: bool = False) -> None:
        with self._budget.uncounted():
            super().calibrate(records_whole)

    def _before_update(self) -> list[Work]:
        return [Work(0, 0, self.calibrate)] if self._needs_calibration() else []

    def _ends_with_check(self) -> bool:
        return False


class _WithoutRivals(Finish):
    """Scores the last iterate, and the start only to show it."""

    def _choose(self, reason: str, may_check: bool) -> tuple[Candidate, list[Candidate]]:
        return self._bench.training.current(), []

    def _with_fallbacks(self, chosen: Candidate) -> list[Candidate]:
        return [chosen]

    def _score(
        self, scorer: Scorer, candidates: list[Candidate], rivals: list[Candidate], earlier: Candidate | None
    ) -> tuple[FinalScore, FinalScore | None]:
        score = scorer.score(candidates[0])
        start = scorer.score(self._start(), score.scores.seeds) if self._task.defaults.start_is_chosen else None
        return self._verified(score), start
