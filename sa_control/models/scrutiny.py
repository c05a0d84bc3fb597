"""The plant where its loop rests, which is what margins are about, after a test of the model against the episodes.

A transfer function that is fitted to whole episodes averages over their levels, and drops what they hardly show.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.parameterisation import Trace
from sa_control.models import departures
from sa_control.models.departures import Curves, Stiction
from sa_control.models.hunting import hunting_period
from sa_control.models.identification import Identification, Series, TransferFunction, without_jumps
from sa_control.models.levels import levels_of

_CLEAR = 30.0  # in χ², or in the score; the best of some hundred candidates seldom gets half that from noise
_POSSIBLE = 14.0  # in χ², from which a resonance is among the alternatives
_WORTH_NAMING = 0.03  # of the errors' variance, that stiction must explain; with little noise anything is clear
_CURVED = 1.5  # the factor by which the gain must change over the levels that were visited, to be named
_STEEPEST = 10.0  # likewise between two rests; a curve that says more has been fitted to something else
_REFUTING = 0.15  # of the errors' variance, that the actions' past must not explain
_TESTED_LAGS = 24  # of the actions' moves, in that test
_SAME_NOISE = 0.7  # the correlation of two episodes' errors, from which their noise counts as one
_FEWEST_REST_STEPS = 8  # fewer say nothing of a level
_LATEST_EPISODES = 2  # that are searched for hunting, which comes and goes; earlier ones had other gains


class Cause(NamedTuple):
    """A reason to doubt a linear model."""

    kind: Literal["resonance", "curve", "stiction", "hunting", "held reading", "misfit"]
    size: float  # in turn: radians for each step, a factor, the band, steps, steps, a share of the errors' variance


class Scrutiny:
    """Takes one signal's fit, and adds in turn whichever departure explains its errors best."""

    def __init__(self, fit: Identification) -> None:
        self._fit = fit
        self._episodes = list(fit.episodes)
        if fit.best().structure.removes_jumps:  # a curve is one of the measurement, which has no jumps
            self._episodes = [each._replace(signals=without_jumps(each.signals)) for each in self._episodes]
        self._rests = _rests_of(self._episodes, fit.output)
        values = np.concatenate([departures.columns_of(each, fit.output) for each in self._episodes])
        spread = np.ptp(values, axis=0)
        self._curves = Curves(self._rests[0], np.where(spread > 0, spread, 1.0), np.zeros((len(spread), 3)))
        self._visited = np.quantile(values, np.linspace(0.02, 0.98, 25), axis=0)
        self._possible: Identification | None = None  # with a resonance that the episodes only hint at
        self._repeats = _repeats_of_noise(fit)
        self.causes: list[Cause] = []
        self._test()

    def best(self) -> TransferFunction:
        """Return the function at the rest where its gain is highest."""
        return self._at_rest(self._fit.best(), 0)

    def alternative(self, rank: int, rng: np.random.Generator) -> TransferFunction:
        """Return another function that the episodes allow, at any of the rests."""
        fit = self._possible if self._possible and rank % 3 == 0 else self._fit
        return self._at_rest(fit.alternative(rank, rng), rank // 2)

    def _at_rest(self, function: TransferFunction, rank: int) -> TransferFunction:
        slopes = self._curves.slopes(self._rests)
        ranked = np.argsort(-slopes[:, 1:].prod(axis=1) / slopes[:, 0], kind="stable")
        own = slopes[ranked[rank % len(ranked)]]
        on_signals = function.on_signals / own[0]
        on_signals[:, self._fit.output] = function.on_signals[:, self._fit.output]
        gains = own[1:] / own[0]
        on_ringing = function.on_ringing * gains
        return function._replace(on_signals=on_signals, on_actions=function.on_actions * gains, on_ringing=on_ringing)

    def _test(self) -> None:
        rows = len(self._fit.residuals())
        left = [self._with_curves, self._with_stiction, self._with_resonance]
        while left:
            found = [(trial, test) for test in left if (trial := test()) is not None]
            if not found:
                break
            (fit, episodes, curves, cause), test = min(found, key=lambda each: each[0].fit.score())
            left = [other for _, other in found if other != test]
            share = 1 - math.exp((fit.score() - self._fit.score()) / rows)
            self._episodes, self._curves = episodes, curves
            self._fit = min(fit, fit.searched_anew(), key=Identification.score)
            if cause.kind == "curve" and (again := self._with_curves(needs_clear_gain=False)):
                self._fit, _, self._curves, cause = again
            if cause.kind == "resonance":
                pole, _ = departures.likeliest_resonance(self._fit.refitted(pole=0j), self._episodes)
                self._fit = min(self._fit, self._fit.refitted(pole=pole), key=Identification.score)
            if {"curve": cause.size >= _CURVED, "stiction": share >= _WORTH_NAMING}.get(cause.kind, True):
                self.causes.append(cause)
        periods = [hunting_period(each.signals[:, self._fit.output]) for each in self._episodes[-_LATEST_EPISODES:]]
        if any(periods) and not any(each.kind in ("resonance", "stiction") for each in self.causes):
            self.causes.append(Cause("hunting", max(filter(None, periods))))
        if (share := self._explained_by_the_past()) > _REFUTING:
            self.causes.append(Cause("misfit", share))

    def _straight(self, episodes: Sequence[Series]) -> list[Series]:
        return [departures.straightened(each, self._fit.output, self._curves) for each in episodes]

    def _with_curves(self, needs_clear_gain: bool = True) -> _Trial | None:
        curves, fit = departures.fitted_curves(self._fit, self._episodes, self._curves)
        price = self._repeats * (_CLEAR + curves.weights.size * math.log(len(fit.residuals())))
        at_rests, visited = curves.slopes(self._rests), np.abs(curves.slopes(self._visited))
        is_sane = (at_rests > 1 / _STEEPEST).all() and (at_rests < _STEEPEST).all()
        if not is_sane or (needs_clear_gain and fit.score() > self._fit.score() - price):
            return None
        change = min(_STEEPEST, float((visited.max(axis=0) / visited.min(axis=0)).max()))
        return _Trial(fit, self._episodes, curves, Cause("curve", change))

    def _with_stiction(self) -> _Trial | None:
        stiction: Stiction = departures.likeliest_stiction(self._fit, self._episodes)
        episodes = [stiction.applied(each) for each in self._episodes]
        fit = self._fit.refitted(self._straight(episodes))
        is_clear = fit.score() < self._fit.score() - self._repeats * _CLEAR
        return _Trial(fit, episodes, self._curves, Cause("stiction", float(stiction.band))) if is_clear else None

    def _with_resonance(self) -> _Trial | None:
        pole, evidence = departures.likeliest_resonance(self._fit, self._episodes)
        evidence /= self._repeats
        self._possible = self._fit.refitted(pole=pole) if _POSSIBLE < evidence <= _CLEAR else None
        if evidence <= _CLEAR or departures.is_well_damped(pole):
            return None
        cause = Cause("resonance", float(np.angle(pole)))
        return _Trial(self._fit.refitted(pole=pole), self._episodes, self._curves, cause)

    def _explained_by_the_past(self) -> float:
        """Return the share of the errors' variance that the actions' moves explain, beyond what chance would."""
        fit = self._fit
        moves = [np.diff(each.actions, axis=0, prepend=each.actions[:1]) for each in fit.episodes]
        lagged = [
            np.concatenate([np.pad(each, ((lag, 0), (0, 0)))[: len(each)] for each in moves])
            for lag in range(_TESTED_LAGS)
        ]
        columns = fit.whitened(np.hstack(lagged))
        errors = fit.whitened(fit.residuals()[:, None])[:, 0]
        explained = columns @ np.linalg.lstsq(columns, errors)[0]
        by_chance = 2 * self._repeats * columns.shape[1] / len(errors)
        return float(explained @ explained / (fit.residuals() @ fit.residuals() or 1.0) - by_chance)


class _Trial(NamedTuple):
    """A fit with one more departure."""

    fit: Identification
    episodes: list[Series]  # before they are straightened
    curves: Curves
    cause: Cause


def _repeats_of_noise(fit: Identification) -> int:
    """Return in how many episodes the noise is the same, as in a simulated device. It is evidence only once."""
    ends = np.cumsum([len(each.actions) for each in fit.episodes])
    roughness = [np.diff(each) for each in np.split(fit.residuals(), ends[:-1])]
    latest = max(reversed(roughness), key=len)
    alike = [
        each @ latest[: len(each)] >= _SAME_NOISE * np.linalg.norm(each) * np.linalg.norm(latest) for each in roughness
    ]
    return max(1, int(np.sum(alike)))


def _rests_of(episodes: Sequence[Series], output: int) -> Array:
    """Return the signal and the actions at each level of the latest long episode, but for the rest that it began in."""
    latest = max(reversed(episodes), key=lambda each: len(each.actions))
    values = departures.columns_of(latest, output)[1:]
    levels = [each for each in levels_of(Trace(latest.signals, latest.actions), _FEWEST_REST_STEPS) if each.first]
    spans = [slice((each.first + each.end) // 2, each.end) for each in levels] or [slice(3 * len(values) // 4, None)]
    return np.array([np.median(values[span], axis=0) for span in spans])
