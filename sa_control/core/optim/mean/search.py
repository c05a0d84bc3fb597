"""Keeps to the usual search while it agrees with the mean, and turns to raw differences where it does not.

docs/auto.md explains it step by step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from sa_control.core.common.arrays import Array
from sa_control.core.optim.mean.differences import Differences, DifferencesState
from sa_control.core.optim.mean.skew import SkewState, SkewWatch
from sa_control.core.optim.mean.trial import Trial, TrialState
from sa_control.core.optim.search import Plan, ProbeShape, Search, SearchState, UpdateContext

_LARGER_SKEW = 5.0  # times that on trial; the raw search's steps were not made for it, so the trial begins again
TURNED_TO_THE_MEAN = (
    "What is usually best was not best on average, so the answer comes from wide probes and their raw differences."
)


@dataclass(kw_only=True)
class TrueToMeanState(SearchState):
    """Both searches, and whose turn it is."""

    usual: SearchState
    raw: DifferencesState
    watch: SkewState
    trial: TrialState
    is_on_trial: bool = False  # so the two searches take turns
    credit: float = 0.0  # measurements that are due to the usual search
    is_midway: bool = False  # through an update of the usual search
    is_replaying: bool = False  # the watch's suspects, which ends that update


class TrueToMean(Search):
    """Ranks, signs and steps of one length follow the usual value. This watches over a search that uses them."""

    state: TrueToMeanState

    def __init__(self, usual: Search) -> None:
        super().__init__(usual.problem, usual.options)
        self.usual = usual
        self._raw = Differences(usual.problem, usual.options)
        self._watch = SkewWatch()
        self._trial = Trial()
        self.state = TrueToMeanState(
            usual.problem.start,
            usual=usual.state,
            raw=self._raw.state,
            watch=self._watch.state,
            trial=self._trial.state,
        )
        self.form = usual.form
        self.compares_updates = usual.compares_updates

    def takes_jacobian(self) -> bool:
        return bool(self.problem.layers) if self.state.is_replaying else self._active().takes_jacobian()

    def most_trials(self) -> int:
        return self.usual.most_trials() + len(self._watch.suspects())

    def plan(self) -> Plan:
        if self.state.is_replaying:
            points = self._watch.next_replays()
            return Plan(points, self._seeds_for(len(points), 1))
        return self._active().plan()

    def update(self, values: Array, context: UpdateContext) -> None:
        state = self.state
        active = self._active()
        restarts = state.usual.restarts
        if state.is_replaying:
            self._update_replays(values, context)
        elif active is self.usual:
            self._update_usual(values, context)
        else:
            self._update_raw(values, context)
        # One count serves all, so that no seed is used twice.
        state.measurements = state.usual.measurements = state.raw.measurements = state.measurements + len(values)
        state.updates += not (state.is_midway or state.is_replaying)
        state.x = active.state.x
        state.gradient = active.state.gradient
        state.probe_size = active.state.probe_size
        state.step_length = active.state.step_length
        state.restarts += state.usual.restarts - restarts

    def _active(self) -> Search:
        state = self.state
        return (
            self._raw
            if state.is_on_trial and state.credit <= 0 and not (state.is_midway or state.is_replaying)
            else self.usual
        )

    def _update_usual(self, values: Array, context: UpdateContext) -> None:
        state = self.state
        updates = state.usual.updates
        if not state.is_midway:
            self._watch.see(self.usual.plan, values, context.objective)
            if state.is_on_trial:
                self._trial.see_usual(values)
        self.usual.update(values, context)
        state.credit -= len(values)
        state.is_midway = state.usual.updates == updates
        if not state.is_midway:
            state.is_replaying = bool(self._watch.suspects())  # from the update before, so that a budget has held them
            if not (state.is_replaying or self.usual.is_settling()):
                on_trial = state.trial.skew if state.is_on_trial else None
                self._watch.look(least_size=_LARGER_SKEW * on_trial.size if on_trial else 0.0)

    def _update_replays(self, values: Array, context: UpdateContext) -> None:
        state = self.state
        self._watch.see_replays(values)
        state.is_replaying = len(self._watch.next_replays()) > 0
        if state.is_replaying:
            return
        if skew := self._watch.confirmed():
            self._raw.begin(self.usual.answer, skew, context.jacobian)
            self._trial.begin(skew, self._watch.extreme_updates())
            state.is_on_trial = True
            state.credit = 0.0
        self._watch.begin(wait=state.updates // 2)

    def _update_raw(self, values: Array, context: UpdateContext) -> None:
        state = self.state
        if not state.raw.unscaled:
            share = self._trial.raw_share()
            state.credit += len(values) * (1 - share) / share
            self._trial.see_raw(values)
        self._raw.update(values, context)
        if self._trial.is_refuted():
            state.is_on_trial = False
            self._watch.begin(wait=state.updates)

    def has_left_the_usual(self) -> bool:
        return self.state.is_on_trial and self._trial.favours_raw(self.state.raw.noise_is_shared)

    def rare_loss(self) -> float:
        skew = self._trial.lasting_skew()
        if skew is None or (skew.is_mild() and not self.has_left_the_usual()):
            return 0.0
        return math.copysign(skew.size, skew.excess)

    @property
    def answer(self) -> Array:
        return self._raw.answer if self.has_left_the_usual() else self.usual.answer

    def hessian(self) -> Array | None:
        return self.usual.hessian()

    def expect_shared_noise(self) -> None:
        self.usual.expect_shared_noise()
        self._raw.expect_shared_noise()

    def expect_batch(self, points: int) -> None:
        self.usual.expect_batch(points)
        self._raw.expect_batch(points)

    def has_run_its_course(self) -> bool:
        return self.usual.has_run_its_course()

    def has_stalled(self) -> bool:
        return self.usual.has_stalled() or self.state.is_on_trial

    def gains(self) -> dict[str, float]:
        return self.usual.gains()

    def probing(self) -> ProbeShape | None:
        return self.usual.probing()

    def adopt_lengths(self, probe: float, step_factor: float) -> None:
        self.usual.adopt_lengths(probe, step_factor)

    def resize_probes(self, size: float) -> None:
        self.usual.resize_probes(size)

    def move_to(self, x: Array) -> None:
        super().move_to(x)
        self.usual.move_to(x)
        self._raw.move_to(x)
        self.state.is_midway = self.state.is_replaying = False
