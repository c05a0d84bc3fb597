"""The referee of a run in a simulator. It calibrates, checks the policy now and then, and confirms the target."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import label
from sa_control.core.optim.papers.methods import METHODS
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.fingerprint import Fingerprint
from sa_control.core.rollout.runner import ReproducibilityCheck
from sa_control.core.tuning.budget import BudgetSpent
from sa_control.core.tuning.checks.best import FEWEST_CHECK_SEEDS
from sa_control.core.tuning.checks.confirmation import Confirmation
from sa_control.core.tuning.closing.finish import Finish
from sa_control.core.tuning.goal import refuse_unknown_keys
from sa_control.core.tuning.part import Part
from sa_control.core.tuning.referee import Handover, Referee, Stop
from sa_control.core.tuning.score import Inspection
from sa_control.core.tuning.strategy import Strategy
from sa_control.core.tuning.workbench import Workbench

_LEAST_TRY = 0.1  # of the budget or the default one, before a run may call its start a plateau
_LARGEST_RESERVE = 0.2  # of a budget of steps, for the last check, so that most of a small budget still tunes


class Work(NamedTuple):
    """A piece of a run, with the most that it takes."""

    episodes: int
    steps: float  # if no episode ends early
    do: Callable[[], None] | None = None  # None for the update and the last check, which others begin


class CheckingReferee(Referee):
    """Judges on episodes of its own, which the budget pays for until the run has stopped."""

    def __init__(self, bench: Workbench, strategy: Strategy, inspections: Sequence[Inspection]) -> None:
        task = bench.task
        if task.settings.specs and task.settings.score_episodes == 0:
            raise UsageError("specs are verified on the final score's episodes, so score_episodes cannot be 0.")
        self.bench = bench
        self._task = task
        self._budget = bench.budget
        self._calibration = bench.calibration
        self._training = bench.training
        self._best = bench.best
        self._progress = bench.progress
        self._strategy = strategy
        self._inspections = inspections
        confirming_seeds = strategy.most_confirming_seeds or task.defaults.fewest_confirming
        self._confirmation = Confirmation(task, bench.budget, confirming_seeds, bench.training.search.rare_loss)
        self._finish = Finish(bench, inspections)
        self._notes: list[str] = []

    def inner_parts(self) -> Sequence[Part]:
        return self._calibration, self._training, self._best, self._confirmation, *self._inspections

    def notes(self) -> list[str]:
        return [*self._finish.what_is_counted_apart(), *self._notes]

    def best(self) -> Candidate:
        return self._best.choose(self._training.current())

    def next_work(self, seeks_target: bool) -> Callable[[], None] | None:
        if seeks_target and self._confirmation.next_episodes():
            return self._confirm
        work = self._before_update()
        return work[0].do if work else None

    def updated(self) -> None:
        if len(self._progress.history) == 1:
            self._check_spec_keys()

    def stop_reason(self) -> str | None:
        """It also opens a confirmation, once the probes suggest that it would pass."""
        aim = self._task.aim(self._budget.state)
        if self._confirmation.state.confirmed >= aim.target:
            return "target"
        self.check_budget()
        if self._progress.state.promised_return >= aim.target:
            candidate = self._strategy.played_apart() or self._training.current()
            self._confirmation.consider(candidate, self._training.state.steps)
        if aim.stops_at_plateau and self._has_plateaued():
            return "plateau"
        left = self._budget.left()
        if self._reserved_steps() >= left.steps:
            return "max_steps"
        if sum(work.episodes for work in self._agenda()) > left.episodes:
            return "max_episodes"
        return None

    def finish(self, stop: Stop, earlier: Candidate | None) -> Handover:
        handover = self._finish.hand_over(stop, earlier, self._ends_with_check())
        if stop.reason == "max_steps" and not len(self._progress.history):
            steps = self._steps_for_first_update()
            handover.warnings.append(
                f"max_steps ran out before the first update, so nothing is tuned. It takes up to {steps:,}."
            )
        return handover

    def check_budget(self, spent: BudgetSpent | None = None) -> None:
        if len(self._progress.history):
            return
        limits = self._task.limits
        algo = self._task.settings.algo_name
        probes = self._strategy.next_episodes()
        episodes = self._budget.state.episodes + sum(work.episodes for work in self._agenda())
        trials = self._calibration.most_trial_episodes()
        if spent is not None:  # the test of the sign may be what has not fitted, so it is no longer in doubt
            needed = spent.needed_episodes + (probes if self._needs_calibration() else 0)
            episodes = max(needed, episodes + trials)
            trials = 0
        if episodes > limits.episodes:
            remedy = f"Raise {label('max_episodes')} to at least {episodes + trials:,}"
            remedy += f" ({episodes:,} if the plant's sign needs no test)" if trials else ""
        elif episodes > limits.steps:  # episodes may end early, so only this much is certain
            remedy = f"Raise {label('max_steps')} to {self._steps_for_first_update():,}, or less if episodes end early"
        else:
            return
        if probes > 2 * self._calibration.usual_episodes and algo in METHODS:
            remedy += ", or set block"
        raise UsageError(
            f"One update of {algo} takes {probes:,} episodes, and {episodes:,} with calibration, which does "
            f"not fit a budget of {limits}. {remedy}."
        )

    def calibrate(self, records_whole: bool = False) -> None:
        if self._calibration.state.done:
            return
        scores_start = self._scores_start()
        episodes = self._calibration.run(records_whole)
        self._training.calibrated(episodes, self._calibration.state.repeatable)
        self._strategy.calibrated(episodes)
        if scores_start:
            score = self._task.goal.mean_return(self._best.scores(FEWEST_CHECK_SEEDS))
            self._notes.append(f"The starting policy scores {score:.6g} on {FEWEST_CHECK_SEEDS} episodes.")

    def fingerprints(self) -> list[Fingerprint]:
        return self._calibration.state.fingerprints

    def replay(self, fingerprints: list[Fingerprint], by_policy: bool) -> str | None:
        policy = self._calibration.reproducibility().recorded_policy if by_policy else None
        return self._budget.replay(ReproducibilityCheck(fingerprints, policy))

    def resumed(self) -> None:
        if self._calibration.state.owes_fingerprints:
            with self._budget.apart():
                self._calibration.take_fingerprints()

    def _before_update(self) -> list[Work]:
        """Return its own work that is due before the next update, in order."""
        work = []
        if seeds := self._due_seeds():
            work.append(self._whole(self._best.episodes_for(seeds), self._check))
        if self._needs_calibration():
            short = self._calibration.usual_episodes
            whole = FEWEST_CHECK_SEEDS * len(self._task.goal.variants) if self._scores_start() else 0
            steps = short * self._calibration.horizon + whole * self._task.horizon
            work.append(Work(short + whole, steps, self.calibrate))
        return work

    def _agenda(self) -> list[Work]:
        """Return what the budget must hold for the run to go on: a round of confirmation, or else a whole update."""
        if episodes := self._confirmation.next_episodes():
            return [self._whole(episodes)]
        episodes = self._strategy.next_episodes()
        update = Work(episodes, episodes * min(self._task.horizon, self._strategy.next_length()))
        last_check = [self._whole(self._best.episodes_for(FEWEST_CHECK_SEEDS))] if self._ends_with_check() else []
        return [*self._before_update(), update, *last_check]

    def _whole(self, episodes: int, do: Callable[[], None] | None = None) -> Work:
        return Work(episodes, episodes * self._task.horizon, do)

    def _steps_for_first_update(self) -> int:
        """Return the steps up to the end of the first update, if no episode ends early."""
        agenda = [*self._agenda(), self._whole(self._calibration.most_trial_episodes())]
        return self._budget.state.steps + int(sum(work.steps for work in agenda))

    def _reserved_steps(self) -> float:
        """Return the steps that must be left to go on, where episodes are as long as they have been so far."""
        if not self._ends_with_check() or self._confirmation.next_episodes():
            return 0.0
        length = self._best.episode_length(self._progress.state.episode_length)
        due_check = self._best.episodes_for(self._due_seeds()) * length
        update_and_last_check = self._best.episodes_for(FEWEST_CHECK_SEEDS) * length + self._training.state.latest_steps
        return due_check + min(_LARGEST_RESERVE * self._task.limits.steps, update_and_last_check)

    def _needs_calibration(self) -> bool:
        return not self._calibration.state.done and self._strategy.needs_calibration()

    def _scores_start(self) -> bool:
        """Return whether calibration also tells the user what `init` scores, as it does if it comes first."""
        return self._task.has_init and self._needs_calibration() and not len(self._progress.history)

    def _ends_with_check(self) -> bool:
        """Return whether the end of the budget goes to a last check."""
        has_unchecked_moves = len(self._progress.history) > 0 and not self._strategy.has_checked_its_moves()
        return has_unchecked_moves and self._best.state.policy is not None

    def _has_plateaued(self) -> bool:
        used = self._budget.state
        given = self._task.limits
        default = self._task.default_limits
        tried = max(used.steps / min(given.steps, default.steps), used.episodes / min(given.episodes, default.episodes))
        search = self._training.search
        # The checks have few seeds. They meet too few rare losses, and one lucky policy can stand for long.
        if search.rare_loss() or not (search.has_run_its_course() or self._progress.signal.is_lost()):
            return False
        return tried >= _LEAST_TRY and self._progress.signal.state.has_signal and self._best.has_plateaued()

    def _due_seeds(self) -> int:
        return self._best.due(self._training.state.steps, self._progress.state.episode_length)

    def _check(self) -> None:
        scores = self._best.check(self._training.current(), self._due_seeds(), self._training.state.steps)
        self._training.penalty.learn_from_check(scores)
        self._progress.record_check(scores)

    def _confirm(self) -> None:
        first_return = self._progress.state.first_return
        return_of_a_fall = -math.inf if first_return is None else first_return
        candidate = self._confirmation.state.candidate
        if confirmed := self._confirmation.advance(self._training.state.steps, return_of_a_fall):
            self._best.prefer(confirmed)
        if candidate and np.array_equal(candidate.theta, self._training.current().theta):  # `step` may have gone on
            self._progress.record_check(self._confirmation.state.scores)

    def _check_spec_keys(self) -> None:
        """Refuse a misspelt spec. If the first update has not reported one, the start gets a full episode to."""
        goal = self._task.goal
        episodes = self._training.played
        if not goal.unreported(episodes):
            return
        start = self._task.start() if self._task.defaults.start_is_chosen else self._training.current()
        with self._budget.apart():
            by_variant = self._budget.episodes_of("a test of the specs", start, [self._calibration.first_seed])
        episodes = episodes + [own[0] for own in by_variant]
        refuse_unknown_keys(goal.unreported(episodes), episodes)
