"""One cost for each policy in a model, from its forecast return and a price for breaking a spec or the limit on Ms."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array, Mask
from sa_control.margins.prediction import PlantResponse
from sa_control.surrogate.forecast import Forecast, Forecaster
from sa_control.tuning.loop import model_margins
from sa_control.tuning.setup.task import Task

_PRICE = 5.0  # of breaking a limit by a share of it, in shares of the return; more than such a share can gain
_NEAR = 0.5  # of a limit; within this it may stop a search, if other probes break it
_INSIDE = 0.01  # of each limit, by which the search stays inside it, since the model errs a little
_MARGIN = 2.5  # standard deviations between starts, likewise


class Judged(NamedTuple):
    """What some policies come to in a model."""

    costs: Array
    is_near_a_limit: Mask
    returns: Array  # over the variants
    forecast: Forecast
    peaks: Array  # Ms, with a column for each variant; none if it is not needed, or cannot be told


class ModelCost:
    """The prices are set by the current policy, so they hold for the whole of one search."""

    def __init__(self, task: Task, forecaster: Forecaster, theta: Array, responses: Sequence[PlantResponse]) -> None:
        self.forecaster, self._task, self._goal, self._theta = forecaster, task, task.goal, theta
        self.responses, self._units = responses, _units(task, forecaster)

    @cached_property
    def current(self) -> Forecast:
        """Return the current policy's forecast."""
        return self._forecast(self._theta[None])

    @cached_property
    def size(self) -> float:
        """Return the size of the return, without a constant bonus, which would inflate every price."""
        bonuses = [each.plant.bonus(each.horizon) for each in self.forecaster.rollouts]
        size = np.abs(self._goal.over_variants(self.current.returns - bonuses)[0])
        return float(np.nan_to_num(size, posinf=0.0)) or 1.0

    def __call__(self, thetas: Array, is_rough: bool = False) -> Judged:
        forecast, peaks = self._forecast(thetas, is_rough), model_margins.peaks(self._task, thetas, self.responses)
        returns, excess = self._goal.over_variants(forecast.returns), self._excess(thetas, forecast, peaks)
        shares = _PRICE * np.log1p(np.maximum(0.0, excess)).sum(axis=1) + self.surcharge(forecast, peaks)
        costs = self.size * shares - returns if shares.any() else -returns
        nearest = excess[:, excess.max(axis=0) > 0].max(axis=1, initial=-np.inf)
        return Judged(costs, nearest > -_NEAR, returns, forecast, peaks)

    def _forecast(self, thetas: Array, is_rough: bool = False) -> Forecast:
        return self.forecaster(thetas, is_rough)

    def _violations(self, forecast: Forecast) -> Array:
        """Return the violations to reckon with, for each policy, variant and spec."""
        # The worst start is already about one standard deviation out.
        return forecast.violations + (_MARGIN - 1) * self.current.scatter + _INSIDE * self._units

    def _excess(self, thetas: Array, forecast: Forecast, peaks: Array) -> Array:
        """Return a column for each limit in each variant, with the share by which each policy breaks it."""
        parts = [np.zeros((len(peaks), 0))]
        if self._units.size:
            parts.append((self._violations(forecast) / self._units).reshape(len(peaks), -1))
        if self._goal.limit:
            parts.append(np.log(peaks / self._goal.limit.limit) + _INSIDE)
        return np.hstack(parts)

    def surcharge(self, forecast: Forecast, peaks: Array) -> Array | float:
        """Return what each policy pays besides, in shares of the return."""
        return 0.0


def _units(task: Task, forecaster: Forecaster) -> Array:
    """Return what a violation of each spec is measured in: its limit, or less if the values lie far from zero."""
    units = []
    for number, (spec, unit) in enumerate(zip(task.goal.info_specs, task.goal.spec_units, strict=False)):
        starts = [(each.plant.spec_models[number], start) for each in forecaster.rollouts for start in each.starts]
        values = np.concatenate([[spec.limit], *(model.recorded(start) for model, start in starts)])
        span = np.ptp(values[np.isfinite(values)])
        units.append(min(abs(spec.limit) or span, span) or unit)
    return np.array(units)
