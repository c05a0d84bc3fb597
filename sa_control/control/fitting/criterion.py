"""Least squares on the error of a model's simulated output.

The numerator, the offset, the first state and the drift enter linearly, so only the dead time and the poles are
searched for (variable projection).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sa_control.control.fitting.models import ProcessKind, ProcessModel, modes, responses, step_response
from sa_control.control.fitting.whitening import Whitening
from sa_control.control.logs.log import Log
from sa_control.core.common.arrays import Array

_NEGLIGIBLE_ERROR = 0.003  # of the output's spread; a smaller error is no reason for another unknown
_COLLINEAR = 1e-9  # of a column's size; one that differs less from the others adds nothing
_SETTLED_GAIN = 0.1  # in χ²; a search ends once a step gains less, since noise alone moves χ² by about 1
_MOST_ITERATIONS = 30  # of one least-squares search, which bounds the time lost on a bad start
_DIFFERENCE_STEP = 1e-6  # for the derivatives; well above the rounding of nearly equal poles


class Assumptions(NamedTuple):
    """What moves the output besides the logged input."""

    was_stepped: bool = False  # the input was stepped as the log began, from rest under an unknown input
    began_moving: bool = False  # from any first state
    drifts: bool = False  # at a constant rate

    @property
    def began_at_rest(self) -> bool:
        """Return whether the plant was at rest under the input that it is known to have had."""
        return not (self.was_stepped or self.began_moving)


class ModelFit(NamedTuple):
    """A model, with the mean square of its whitened errors."""

    model: ProcessModel
    variance: float


class FitCriterion:
    """One log, under some assumptions and one weighting of its errors."""

    def __init__(
        self, log: Log, assumptions: Assumptions, whitening: Whitening | None = None, has_feedback: bool = False
    ) -> None:
        """Under feedback the right whitening depends on the model, so it is refitted with each model."""
        self.log = log
        self.assumptions = assumptions
        self.whitening = whitening or Whitening()
        self.rows = len(log.outputs)
        self.floor = _NEGLIGIBLE_ERROR * float(log.outputs.std())
        self.inputs = log.inputs - log.input_before
        self.outputs = self.whitening(log.outputs - log.outputs.mean())
        self._trends = [np.ones(self.rows), *([log.times] if assumptions.drifts else [])]
        self._predictors = list(self.whitening.predictors) if has_feedback else []
        self._is_even = np.array_equal(log.times, np.arange(self.rows))
        self._grid = np.arange(len(log.inputs), dtype=float)
        self._least_variance = float(np.mean(self.whitening(np.eye(1, self.rows)[0]) ** 2)) * self.rows * self.floor**2

    def unwhitened(self) -> FitCriterion:
        """Return the objective of the plain errors."""
        return FitCriterion(self.log, self.assumptions)

    def with_a_free_start(self) -> FitCriterion:
        """Return the same objective for a plant that began in any state."""
        assumptions = self.assumptions._replace(began_moving=True)
        return FitCriterion(self.log, assumptions, self.whitening, bool(self._predictors))

    def errors(self, model: ProcessModel) -> Array:
        """Return the log's output less the model's.

        The offset is fitted, and so are a first state and a drift if they are assumed.
        """
        driven, free = self.columns(model.structure, model.shape)
        return _solved(free, self.outputs - model.num @ driven)[1]

    def drift(self, model: ProcessModel) -> float:
        """Return by how much the output drifts in a period."""
        if not self.assumptions.drifts:
            return 0.0
        driven, free = self.columns(model.structure, model.shape)
        return float(_solved(free, self.outputs - model.num @ driven)[0][1])

    def judged(self, model: ProcessModel) -> ModelFit:
        """Return a model's fit as it is."""
        return ModelFit(model, self.variance(self.errors(model)))

    def variance(self, errors: Array) -> float:
        """Return the mean square of some errors, plus that of the least noise which any log is assumed to have."""
        return float(errors @ errors) / self.rows + self._least_variance

    def excess(self, fit: ModelFit, best: ModelFit) -> float:
        """Return χ², twice the logarithm of how much likelier the log is under `best`, if the errors are white."""
        return self.rows * math.log(fit.variance / best.variance)

    def fitted(self, structure: ProcessKind, start: Array) -> ModelFit:
        """Return the best model that a local search finds from this shape."""

        def solved(shape: Array) -> tuple[Array, Array]:
            return _solved(np.vstack(self.columns(structure, shape)), self.outputs)

        shape = self.minimised(lambda each: solved(each)[1], start, *structure.bounds(len(self.inputs)))
        weights, errors = solved(shape)
        return ModelFit(ProcessModel(structure, shape, weights[: 1 + structure.has_zero]), self.variance(errors))

    def minimised(self, errors: Callable[[Array], Array], start: Array, low: Array, high: Array) -> Array:
        """Return the point within the bounds that has the least squared errors. Its first entry is the dead time."""
        start = np.clip(start, low, high)
        scale = np.ones(len(start))
        scale[0] += start[0]
        size = math.sqrt(self.rows * self.variance(errors(start)))
        floor = math.sqrt(self.rows * self._least_variance)
        # The coordinates start at 1, so that the first trust region and the finite differences are never of size 0.
        found = least_squares(
            lambda point: np.append(errors(start + scale * (point - 1)), floor) / size,
            np.ones(len(start)),
            bounds=(1 + (low - start) / scale, 1 + (high - start) / scale),
            method="dogbox",
            diff_step=_DIFFERENCE_STEP,
            ftol=_SETTLED_GAIN / self.rows,
            max_nfev=_MOST_ITERATIONS,
        )
        return np.clip(start + scale * (found.x - 1), low, high)

    def columns(self, structure: ProcessKind, shape: Array) -> tuple[Array, Array]:
        """Return the whitened responses to the input, and those of the offset and of whatever else is assumed."""
        driven = [self._at_the_outputs(each) for each in responses(structure, shape, self.inputs)]
        stepped = [] if self.assumptions.began_at_rest else [step_response(structure, shape, self.log.times)]
        moving = modes(structure, shape, self.log.times) if self.assumptions.began_moving else []
        table = self.whitening(np.array([*driven, *self._trends, *stepped, *moving]))
        return table[: len(driven)], np.array([*table[len(driven) :], *self._predictors])

    def _at_the_outputs(self, response: Array) -> Array:
        """Return a response on the input's grid at the times of the outputs."""
        return response[: self.rows] if self._is_even else np.interp(self.log.times, self._grid, response)


def fit_percent(errors: Array, outputs: Array) -> float:
    """Return 100·(1 − ‖y − ŷ‖/‖y − mean‖)."""
    return float(100 * (1 - np.linalg.norm(errors) / np.linalg.norm(outputs - outputs.mean())))


def _solved(columns: Array, target: Array) -> tuple[Array, Array]:
    """Return the weights of the columns that come nearest to the target, and what is left of it."""
    sizes = np.sqrt(np.einsum("ij,ij->i", columns, columns))
    sizes[sizes == 0] = 1.0
    weights = np.linalg.lstsq(columns.T / sizes, target, rcond=_COLLINEAR)[0] / sizes
    return weights, target - weights @ columns
