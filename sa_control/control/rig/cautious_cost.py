"""The cost of gains on a rig, and the test that they must pass before they are played."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sa_control.control.margins.margins import FRAGILE
from sa_control.control.margins.model_margins import ModelMargins
from sa_control.control.margins.peak_limit import PeakLimit
from sa_control.control.margins.prediction import PlantResponse, is_smooth, peaks_of
from sa_control.control.rig.correction import Correction
from sa_control.core.common.arrays import Array, Mask
from sa_control.models.forecast import Forecast, Forecaster
from sa_control.models.model_cost import INSIDE_SHARE, Judged, ModelCost
from sa_control.models.modelling import Modelling

_LARGEST_PEAK = 4.0  # Ms in the best model; beyond it a loop is too near instability to be tried
_LARGEST_ALTERNATIVE_PEAK = 10.0  # likewise in an alternative, which is less likely and so gets more room
_SEARCH_INSIDE = 1.05  # the factor by which the search stays below that, and inside the user's own limit on Ms
_MORE_SCATTER = 1.0  # standard deviations between episodes, that an interlock gets on top of a spec's margin
# In shares of the return, so that a small gain is not bought with a fragile loop or a worn actuator.
_PRICE_OF_PEAK = 0.1  # for each factor of e above an Ms of 2
_PRICE_OF_CHATTER = 0.5  # for each move of the actuator's whole range


class TrackRecord(NamedTuple):
    """What the rig has shown of the model's promises, and of its own limits."""

    doubt: float  # the share by which a predicted rise towards an interlock may be too small
    surprises: Array  # by how much each spec has lately come out worse than predicted
    sound: Array  # a row for each point that has been played safely
    tripped: Array  # a row for each point that has tripped the device, which no model predicts
    corrections: list[Correction]  # of the return, in each variant


class CautiousCost(ModelCost):
    """Keeps further inside the limits, the less the model has proved itself."""

    def __init__(
        self, modelling: Modelling, forecaster: Forecaster, theta: Array, limit: PeakLimit, record: TrackRecord
    ) -> None:
        task = modelling.task
        # Ms is predicted here with or without a limit, so the limit's own predictor would repeat that work.
        others = [each for each in task.goal.constraints if each is not limit]
        super().__init__(task, forecaster, theta, modelling.predictors(others, theta))
        responses = ModelMargins(modelling).responses(theta)
        self.responses = responses if is_smooth(task.parameterisation, theta, responses) else []
        self._limit = limit
        self._record = record
        self._is_interlock = np.array([spec.is_interlock for spec in task.goal.info_specs], dtype=bool)
        self._known_peaks: dict[bytes, Array] = {}

    def peaks(self, thetas: Array) -> Array:
        """Return Ms in the best models, with a column for each variant, or none if it cannot be told."""
        key = thetas.tobytes()
        if key not in self._known_peaks:
            self._known_peaks[key] = peaks_of(self._task.parameterisation, thetas, self.responses)
        return self._known_peaks[key]

    def allows(self, thetas: Array, judged: Judged) -> Mask:
        """Return which new policies the best model, with its margins, finds robust and within the interlocks."""
        is_robust = (self.peaks(thetas) <= _LARGEST_PEAK).all(axis=1)
        is_far_from_trips = (self._nearness_to_trips(thetas) <= 0).all(axis=1)
        is_inside = self._is_inside(self._violations(judged.forecast), self._allowance)
        return is_robust & is_far_from_trips & is_inside & np.isfinite(judged.costs)

    def allows_again(self, judged: Judged) -> Mask:
        """Return which policies that have been played safely are predicted to keep the interlocks once more."""
        return self._is_inside(judged.forecast.violations, 0.0)

    def alternative_allows(self, theta: Array, forecaster: Forecaster, responses: Sequence[PlantResponse]) -> bool:
        """Return whether an alternative model finds θ stable and within the interlocks."""
        if not (peaks_of(self._task.parameterisation, theta[None], responses) <= _LARGEST_ALTERNATIVE_PEAK).all():
            return False
        if not self._is_interlock.any():
            return True
        return bool(self._is_inside(super()._violations(forecaster(theta[None])), self._allowance)[0])

    def _forecast(self, thetas: Array, is_rough: bool = False) -> Forecast:
        forecast = super()._forecast(thetas, is_rough)
        points = self._task.parameterisation.coordinates(thetas)
        corrections = np.column_stack([correction(points) for correction in self._record.corrections])
        return forecast._replace(returns=forecast.returns + corrections)

    def _is_inside(self, violations: Array, allowance: Array | float) -> Mask:
        return np.array((violations <= allowance)[..., self._is_interlock].all(axis=(1, 2)))

    def surcharge(self, thetas: Array, forecast: Forecast) -> Array:
        fragility = np.log(self.peaks(thetas).max(axis=1, initial=FRAGILE) / FRAGILE)
        return _PRICE_OF_PEAK * fragility + _PRICE_OF_CHATTER * forecast.chatter.max(axis=1)

    @cached_property
    def _allowance(self) -> Array:
        """Return how far new gains may reach into an interlock's margin.

        If the current gains keep the interlock, that is as far as they do.
        """
        return np.where(self.current.violations <= 0, np.maximum(0.0, self._violations(self.current)), 0.0)

    def _violations(self, forecast: Forecast) -> Array:
        with np.errstate(invalid="ignore"):  # a spec that is never reported is −inf in both
            rise = np.fmax(0.0, forecast.violations - self.current.violations)
        more = self._record.doubt * rise + _MORE_SCATTER * np.maximum(forecast.scatter, self.current.scatter)
        return super()._violations(forecast) + self._record.surprises + more * self._is_interlock

    def _excess(self, thetas: Array, forecast: Forecast) -> Array:
        peaks = self.peaks(thetas)
        beyond_limit = self._limit.excess(peaks * _SEARCH_INSIDE**0.5) + INSIDE_SHARE
        beyond_safety = np.log(_SEARCH_INSIDE * peaks / _LARGEST_PEAK)
        return np.hstack(
            [super()._excess(thetas, forecast), beyond_limit, beyond_safety, self._nearness_to_trips(thetas)]
        )

    def _nearness_to_trips(self, thetas: Array) -> Array:
        """Return a column that is positive where the nearest gains that were played have tripped the device."""
        if not (len(self._record.tripped) and len(self._record.sound)):
            return np.zeros((len(thetas), 0))
        points = self._task.parameterisation.coordinates(thetas)[:, None]
        sound = np.linalg.norm(points - self._record.sound, axis=2).min(axis=1)
        tripped = np.linalg.norm(points - self._record.tripped, axis=2).min(axis=1)
        return ((sound - tripped) / (sound + tripped))[:, None]
