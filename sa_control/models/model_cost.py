"""One cost for each policy in a model, from its forecast return and a price for breaking a constraint."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, Mask
from sa_control.core.tuning.constraint import Predictor
from sa_control.core.tuning.task import Task
from sa_control.models.forecast import Forecast, Forecaster

# Of breaking a limit by a share of it, in shares of the return; more than such a share can gain.
PRICE_OF_BREAKING = 5.0
_NEAR_A_LIMIT = 0.5  # of a limit; within this it may stop a search, if other probes break it
INSIDE_SHARE = 0.01  # of each limit, by which the search stays inside it, since the model errs a little
_SCATTER_MARGIN = 2.5  # standard deviations between starts, by which it stays inside a spec


class Judged(NamedTuple):
    """What some policies come to in a model."""

    costs: Array
    is_near_a_limit: Mask
    returns: Array  # over the variants
    forecast: Forecast


class ModelCost:
    """The prices are set by the current policy, so they hold for the whole of one search."""

    def __init__(self, task: Task, forecaster: Forecaster, theta: Array, predictors: Sequence[Predictor]) -> None:
        """The forecast covers the specs in `info`, and the `predictors` the other constraints."""
        self.forecaster = forecaster
        self._task = task
        self._goal = task.goal
        self._theta = theta
        self._predictors = predictors
        self._units = _units(task, forecaster)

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
        forecast = self._forecast(thetas, is_rough)
        returns = self._goal.over_variants(forecast.returns)
        excess = self._excess(thetas, forecast)
        shares = PRICE_OF_BREAKING * np.log1p(np.maximum(0.0, excess)).sum(axis=1) + self.surcharge(thetas, forecast)
        costs = self.size * shares - returns if shares.any() else -returns
        nearest = excess[:, excess.max(axis=0) > 0].max(axis=1, initial=-np.inf)
        return Judged(costs, nearest > -_NEAR_A_LIMIT, returns, forecast)

    def surcharge(self, thetas: Array, forecast: Forecast) -> Array | float:
        """Return what each policy pays besides, in shares of the return."""
        return 0.0

    def _forecast(self, thetas: Array, is_rough: bool = False) -> Forecast:
        return self.forecaster(thetas, is_rough)

    def _violations(self, forecast: Forecast) -> Array:
        """Return the violations to reckon with, for each policy, variant and spec."""
        # The worst start is already about one standard deviation out.
        return forecast.violations + (_SCATTER_MARGIN - 1) * self.current.scatter + INSIDE_SHARE * self._units

    def _excess(self, thetas: Array, forecast: Forecast) -> Array:
        """Return a column for each limit in each variant, with the share by which each policy breaks it."""
        parts = [np.zeros((len(thetas), 0))]
        if self._units.size:
            parts.append((self._violations(forecast) / self._units).reshape(len(thetas), -1))
        parts += [predict(thetas) + INSIDE_SHARE for predict in self._predictors]
        return np.hstack(parts)


def _units(task: Task, forecaster: Forecaster) -> Array:
    """Return the unit of each spec's violation: the size of its limit, or its values' range if that is smaller."""
    units = []
    for number, (spec, unit) in enumerate(zip(task.goal.info_specs, task.goal.spec_units, strict=False)):
        starts = [(each.plant.spec_models[number], start) for each in forecaster.rollouts for start in each.starts]
        values = np.concatenate([[spec.limit], *(model.recorded(start) for model, start in starts)])
        span = np.ptp(values[np.isfinite(values)])
        units.append(min(abs(spec.limit) or span, span) or unit)
    return np.array(units)
