"""Which of the gains played on a rig are the best, and which to play next."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sa_control.control.controllers.pid import Pid
from sa_control.control.margins.model_margins import ModelMargins
from sa_control.control.margins.peak_limit import PeakLimit
from sa_control.control.rig.cautious_cost import CautiousCost, TrackRecord
from sa_control.control.rig.correction import Correction
from sa_control.control.rig.trials import COMPLETED, INTERLOCK, TRIPPED, Played, Trial, sound_gains
from sa_control.control.rig.vetting import Vetting
from sa_control.core.common.arrays import Array
from sa_control.core.common.paired import Scores
from sa_control.models.forecast import Forecaster
from sa_control.models.model import Model
from sa_control.models.modelling import Modelling, ModellingState
from sa_control.models.recordings import Recording

FIRST_RADIUS = 0.5  # in coordinates: a factor of about 2 for a log-scaled gain
_SMALLEST_RADIUS = 0.06  # a factor of 1.1; a shorter step would not show in one episode
_LARGEST_RADIUS = 1.0  # a factor of 4.5
_RADIUS_GROWTH = 1.5  # after each kept promise; slower than the halving after a broken one
_STEP_SHARES = np.array([1.0, 0.75, 0.5, 0.3, 0.15])  # of the way to the model's best gains, that may be played
_RETREAT_FACTOR = 1 / 3  # on the gains of a start that has proved unsafe
_MOST_RETREATS = 2  # if a ninth of the start is still unsafe, lower gains are not the cure
_REPLAYED_EPISODES = 4  # recorded episodes that each probe replays; enough to show their scatter
_BEYOND_RECORDED = 20  # times the longest recording, for which episodes are imagined while none has reached its end
_WEIGHT_OF_MEASURED = 0.2  # return, beside the model's; small, since the model takes each episode's noise out
_PROMISE_TOLERANCE = 0.5  # a promise is kept if the real gain is within this share of it
_INVISIBLE_GAIN = 0.03  # or within this share of the return, which one episode cannot show
_CLEARLY_LESS = 0.25  # of the best measured return; a model that still prefers such gains is wrong
_NEAR = 1 / 3  # of the way from such gains to the best, within which others count as the same
_SCATTERS = 3.0  # times the range of repeated episodes' returns, by which they must fall further short
_WORTHWHILE_GAIN = 0.005  # of the return: a smaller promise is no progress


class PlannedGains(NamedTuple):
    """The gains that are being played, in one variant after another, and what the model has predicted of them."""

    x: Array
    returns: Array  # in each variant; NaN for the start or a retreat, which no model has judged
    violations: Array  # likewise, with a column for each spec
    gain: float = 0.0  # in return, over the best gains so far


@dataclass
class RigState(ModellingState):
    """A rig's log, and the model's record in it."""

    trials: list[Trial] = field(default_factory=list)
    reviewed: int = 0  # trials
    plan: PlannedGains | None = None
    next_variant: int = 0  # of the plan; 0 once it has been played or given up
    best: Array | None = None  # of the gains that were played; None until some have proved sound
    ruled_out: list[Array] = field(default_factory=list)  # by their measured returns, whatever the model says
    kept_promises: int = 0  # in a row
    broken_promises: int = 0  # likewise
    idle_rounds: int = 0  # in a row, in which the model promised hardly any gain
    surprises: Array | None = None
    was_approved: bool = False  # a person has been asked, and may expect to be again


class _Forecasting(NamedTuple):
    """What was built from some recordings. It holds until there are others."""

    recordings: list[Recording]
    has_rested: bool
    forecaster: Forecaster
    corrections: list[Correction]


class Planner:
    """It never touches the device."""

    def __init__(self, modelling: Modelling, state: RigState, limit: PeakLimit) -> None:
        self._task = task = modelling.task
        self._goal = task.goal
        self._modelling = modelling
        self._state = state
        self._limit = limit
        self._variants = len(task.goal.variants)
        self.has_rested = True  # as after a resume, when the device may be as cold as it was at first
        self._latest: _Forecasting | None = None

    @property
    def x(self) -> Array:
        """Return the best gains that were played, or else the start."""
        return np.zeros(self._task.parameterisation.size) if self._state.best is None else self._state.best

    def plan(self) -> PlannedGains | None:
        """Return the next gains to play, or None if none are known or predicted to be safe."""
        state = self._state
        parameterisation = self._task.parameterisation
        unsafe = sum(each.ended in (INTERLOCK, TRIPPED) for each in state.trials)
        if state.best is None and not unsafe:
            return self._unpredicted(self.x)
        if state.best is None and isinstance(parameterisation, Pid) and unsafe <= _MOST_RETREATS:
            # An episode that was cut short is too little to go by, but a PID's gains can all be turned down.
            lowered = parameterisation.coordinates(
                parameterisation.scaled(parameterisation.theta(self.x), _RETREAT_FACTOR**unsafe)
            )
            if (x := np.clip(lowered, *parameterisation.bounds())).any():
                return self._unpredicted(x)
        is_blind = state.best is None and any(each.ended == TRIPPED for each in state.trials)  # to the trip's cause
        return self._from_the_model() if self._modelling.has_models and not is_blind else None

    def _unpredicted(self, x: Array) -> PlannedGains:
        unknown = np.full((self._variants, len(self._goal.info_specs)), np.nan)
        return PlannedGains(x, np.full(self._variants, np.nan), unknown)

    def _from_the_model(self) -> PlannedGains | None:
        """Return the best gains that are safe to try, which may have been played before."""
        state = self._state
        if ModelMargins(self._modelling).causes():  # a model in doubt does not earn longer steps
            state.radius = min(state.radius, FIRST_RADIUS)
        cost = self._cost()
        x = self.x
        new = x + _STEP_SHARES[:, None] * (self._modelling.suggest(cost, x, state.radius).x - x)
        old = [each.x for each in sound_gains(state.trials, self._variants)]
        points = np.vstack([x, new, *old])
        thetas = self._task.parameterisation.theta(points)
        judged = cost(thetas)
        is_old = np.arange(len(points)) > len(new)
        is_worth_a_try = np.array([not any(_is_near(point, each, x) for each in state.ruled_out) for point in points])
        is_safe_again = is_old & cost.allows_again(judged) & is_worth_a_try
        is_new = ~is_old & (thetas != thetas[0]).any(axis=1) & cost.allows(thetas, judged) & is_worth_a_try
        vetting = Vetting(self._modelling, cost, thetas[0], self._forecaster)
        ranked = [each for each in np.argsort(judged.costs, kind="stable") if is_safe_again[each] or is_new[each]]
        best = next((each for each in ranked if is_old[each] or vetting.passes(thetas[each])), None)
        self.has_rested = False
        if best is None:
            return None
        is_idle = judged.costs[0] - judged.costs[best] < _WORTHWHILE_GAIN * cost.size
        state.idle_rounds = state.idle_rounds + 1 if is_idle else 0
        gain = float(judged.returns[best] - judged.returns[0])
        return PlannedGains(points[best], judged.forecast.returns[best], judged.forecast.violations[best], gain)

    def _measured_worse(self, sound: list[Played], scores: list[Scores]) -> list[Array]:
        """Return the gains that have earned clearly less than others which keep the limits."""
        returns = [self._goal.returns(each.scores(self._goal)) for each in sound]
        kept = [at for at, each in enumerate(scores) if not self._goal.violation(each)]
        if not kept:
            return []
        best = max(kept, key=lambda at: returns[at].mean())
        bar = returns[best].mean() - _CLEARLY_LESS * abs(returns[best].mean())
        repeats = [float(np.ptp(own)) for own in returns if len(own) > 1]
        worse = []
        for gains, own in zip(sound, returns, strict=True):
            near = np.concatenate(
                [returns[at] for at, each in enumerate(sound) if _is_near(each.x, gains.x, sound[best].x)]
            )
            # Until some gains have been played twice, only neighbours show how episodes scatter.
            scatter = max(repeats, default=np.ptp(near) if len(near) > 1 else math.inf)
            if own.max() + _SCATTERS * scatter < bar:
                worse.append(gains.x)
        return worse

    def review(self) -> None:
        """Once a plan has been played, choose the best gains anew, and add to the model's record."""
        state = self._state
        before = self.x
        if state.reviewed == len(state.trials) or state.next_variant or state.plan is None:
            return
        latest = state.trials[state.reviewed :]
        state.reviewed = len(state.trials)
        sound = sound_gains(state.trials, self._variants)
        estimates = {}
        size = 1.0
        state.best = sound[0].x if sound else None
        if len(sound) > 1:
            scores, size = self._estimated(sound)
            state.ruled_out = self._measured_worse(sound, scores)
            left = [at for at, each in enumerate(sound) if not any(each.x is other for other in state.ruled_out)]
            state.best = sound[left[self._goal.best_of([scores[at] for at in left])]].x
            estimates = {each.x.tobytes(): self._goal.mean_return(own) for each, own in zip(sound, scores, strict=True)}
        self._note_surprises(state.plan, latest)
        if np.isnan(state.plan.returns).any() or not (step := float(np.abs(state.plan.x - before).max())):
            return
        gain = estimates.get(state.plan.x.tobytes(), math.nan) - estimates.get(before.tobytes(), math.nan)
        if (
            abs(gain - state.plan.gain) <= max(_PROMISE_TOLERANCE * abs(state.plan.gain), _INVISIBLE_GAIN * size)
            or gain > state.plan.gain
        ):
            state.radius = min(_LARGEST_RADIUS, _RADIUS_GROWTH * state.radius)
            state.kept_promises += 1
            state.broken_promises = 0
        else:
            state.radius = max(_SMALLEST_RADIUS, min(state.radius, step) / 2)
            state.kept_promises = 0
            if latest[-1].ended == COMPLETED:  # an episode that was ended early had no return to promise
                state.broken_promises += 1

    def predicted_return(self) -> float:
        """Return the model's return for the best gains."""
        return float(self._goal.over_variants(self._cost().current.returns)[0])

    def _estimated(self, sound: list[Played]) -> tuple[list[Scores], float]:
        """Return one score for each set of gains, as if all had had the same noise, and the size of the return."""
        cost = self._cost()
        scores = []
        thetas = self._task.parameterisation.theta(np.array([each.x for each in sound]))
        judged = cost(thetas)
        peaks = cost.peaks(thetas)
        surcharges = cost.size * cost.surcharge(thetas, judged.forecast)
        is_the_limit = np.array([each is self._limit for each in self._goal.constraints], dtype=bool)
        for index, each in enumerate(sound):
            measured = each.scores(self._goal)
            returns = (
                _WEIGHT_OF_MEASURED * measured.returns.mean(axis=0)
                + (1 - _WEIGHT_OF_MEASURED) * judged.forecast.returns[index]
            )
            violations = np.fmax.reduce(measured.violations, axis=0)
            if peaks.size:
                violations[:, is_the_limit] = self._limit.spec.violations(peaks[index])[:, None]
            scores.append(Scores(returns[None] - surcharges[index], measured.lengths[:1], violations[None]))
        return scores, cost.size

    def _note_surprises(self, plan: PlannedGains, latest: list[Trial]) -> None:
        """Record by how much each spec came out worse than predicted. Earlier surprises are halved each time."""
        with np.errstate(invalid="ignore"):
            errors = np.array([each.violations - plan.violations[each.variant] for each in latest])
        errors = np.where(np.isfinite(errors), errors, 0.0).max(axis=0, initial=0.0)
        self._state.surprises = np.maximum(errors, self._surprises() / 2)

    def _surprises(self) -> Array:
        return np.zeros(len(self._goal.info_specs)) if self._state.surprises is None else self._state.surprises

    def _cost(self) -> CautiousCost:
        state = self._state
        theta = self._task.parameterisation.theta(self.x)
        sound = np.array([each.x for each in sound_gains(state.trials, self._variants)])
        tripped = np.array([each.x for each in state.trials if each.ended == TRIPPED])
        forecaster, corrections = self._forecasting()
        record = TrackRecord(1 / (1 + state.kept_promises), self._surprises(), sound, tripped, corrections)
        return CautiousCost(self._modelling, forecaster, theta, self._limit, record)

    def _forecasting(self) -> tuple[Forecaster, list[Correction]]:
        """Return the best models' forecaster and corrections. A review and the plan after it share them."""
        state = self._state
        latest = self._latest
        if latest is None or latest.recordings is not state.recordings or latest.has_rested != self.has_rested:
            forecaster = self._forecaster()
            corrections = [Correction(each, state.trials, state.recordings) for each in forecaster.rollouts]
            self._latest = latest = _Forecasting(state.recordings, self.has_rested, forecaster, corrections)
        return latest.forecaster, latest.corrections

    def _forecaster(self, plants: Sequence[Model] = ()) -> Forecaster:
        recordings = self._modelling.recordings()
        theta = self._task.parameterisation.theta(self.x)
        longest = max(len(each.rewards) for own in recordings for each in own)
        horizon = min(self._task.horizon, _BEYOND_RECORDED * longest)
        starts = [_starts(own) for own in recordings]
        for variant, own in enumerate(starts if self.has_rested else ()):
            first = next(each for each in self._state.recordings if each.variant == variant)
            own[:] = [first, *(each for each in own if each is not first)]
        return self._modelling.forecaster(theta, starts, horizon, plants)


def _is_near(point: Array, gains: Array, best: Array) -> bool:
    """Return whether a point is all but these gains, seen from the best ones."""
    return bool(np.abs(point - gains).max() <= _NEAR * np.abs(best - gains).max())


def _starts(recordings: list[Recording]) -> list[Recording]:
    """Return the latest recording that ended early, which shows where a limit lies, and the latest whole ones."""
    early = [each for each in recordings if not each.truncated][-1:]
    whole = [each for each in recordings if each.truncated]
    # Only the first episode began from rest. Including it would overstate how much the later ones scatter.
    return early + (whole[1:] if len(whole) > 2 else whole)[-_REPLAYED_EPISODES:]
