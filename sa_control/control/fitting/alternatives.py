"""The models that a log cannot rule out, and of those the few that would trouble a controller most."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sa_control.control.fitting.criterion import FitCriterion, ModelFit
from sa_control.control.fitting.estimation import LogEstimate
from sa_control.control.fitting.frequencies import crossover, sensitivity_peak
from sa_control.control.fitting.models import ProcessModel, responses
from sa_control.control.fitting.selection import likeliest, pays
from sa_control.control.fitting.whitening import independent_errors
from sa_control.core.common.arrays import Array

_RULED_OUT = 2.5**2  # χ² of one quantity, which chance exceeds about once in a hundred
_PLAINLY_RULED_OUT = 4.0**2  # likewise by the plain errors, whose number of independent ones is only a rough guess
_NEGLIGIBLE_SHIFT = 0.07  # in the logarithm of the gain, or in radians; it moves an Ms of 1.6 by about 0.1
_FILTERED = 1.0  # radians in a period, from where the filter keeps a derivative's gain from rising
_HIDDEN_SWING = 0.25  # of the output's range; far more than any dead band hides
_MOST_DOUBLINGS = 5  # of that shift, beyond which a model is pushed no further
# Standard errors; a pushed model pays this for missing its goal by a negligible shift, so it keeps to it.
_STIFFNESS = 30.0

Measure = Callable[[ProcessModel], float]


class Alternatives(NamedTuple):
    """What else the plant may be."""

    models: dict[str, ProcessModel]  # by how they differ from the best
    spread: float  # the largest of those differences, at the loop's own speed
    gains: tuple[float, float]  # the range of the steady gain's size; infinite where an integrator fits too


def alternatives_of(estimate: LogEstimate) -> Alternatives:
    """Return the most extreme models that fit about as well as the best, in each way that matters to a loop."""
    best = estimate.model
    objective = estimate.objective
    low, high = crossover(best), sensitivity_peak(best)
    near_the_loop: dict[str, Measure] = {
        "later": lambda model: -model.log_response(high).imag,
        "stronger": lambda model: model.log_response(high).real,
        "slower": lambda model: -model.log_response(low).imag,
        "weaker": lambda model: -model.log_response(low).real,
    }
    # A derivative that cancels a lag which is not there makes the loop's gain rise again, far above the peak.
    measures = near_the_loop | {
        "quicker": lambda model: max(model.log_response(each).real + math.log(each) for each in (high, _FILTERED))
    }
    pool = [best, *_fit_alike(estimate), *estimate.doubts]
    starts = _starts(estimate) if estimate.sign_is_known else []
    # An assumption about the log's start is no evidence about the plant, least of all if the input was already moving.
    if not objective.assumptions.began_at_rest or objective.log.input_begins_moving:
        objective = objective.with_a_free_start()
        starts = [objective.fitted(each.model.structure, each.model.shape) for each in starts]
    for start in starts:
        pool += [_pushed(objective, start, starts[0], measure) for measure in measures.values()]
    most_hidden = _hidden_swing(best, objective) + _HIDDEN_SWING * np.ptp(objective.log.outputs)
    pool = [each for each in pool if each.gain * best.gain > 0 and _hidden_swing(each, objective) <= most_hidden]
    pool = pool or [best]
    models: dict[str, ProcessModel] = {}
    for name, measure in measures.items():
        extreme = max(pool, key=measure)
        if measure(extreme) > max(map(measure, [best, *models.values()])) + _NEGLIGIBLE_SHIFT:
            models[name] = extreme
    spread = max(measure(each) - measure(best) for measure in near_the_loop.values() for each in pool)
    gains = [math.inf if each.structure.integrates else abs(each.gain) for each in pool]
    return Alternatives(models, spread, (min(gains), max(gains)))


def widened(
    best: ProcessModel, models: dict[str, ProcessModel], unresolved: float, factors: tuple[float, float] | None
) -> dict[str, ProcessModel]:
    """Add the models for what no fit can show: a dead time that the log does not resolve, and other levels."""
    models = dict(models)
    latest = models.get("later", best)
    if unresolved and sensitivity_peak(best.rescaled(1 / unresolved)) > _NEGLIGIBLE_SHIFT:  # the phase that it adds
        for name in ("later", *({"stronger"} & models.keys())):
            model = models.get(name, best)
            models[name] = model._replace(shape=np.append(model.dead_time + unresolved, model.shape[1:]))
        latest = models["later"]
    if factors:
        models["flatter"] = best._replace(num=factors[0] * best.num)
        models["steeper"] = latest._replace(num=factors[1] * latest.num)
    return models


def _hidden_swing(model: ProcessModel, objective: FitCriterion) -> float:
    """Return how far a model moves between two measurements. A historian would have stored such a move."""
    response = model.num @ responses(model.structure, model.shape, objective.inputs)
    rows, times = np.arange(len(response)), objective.log.times
    return float(np.abs(response - np.interp(rows, times, np.interp(times, rows, response)))[: int(times[-1])].max())


def _fit_alike(estimate: LogEstimate) -> Iterator[ProcessModel]:
    """Yield the best of each structure, unless both its whitened and its plain errors rule it out.

    A real plant is none of these models, and the plain errors show how much that leaves open.
    """
    objective = estimate.objective
    chosen = estimate.fits[0]
    yield from (each.model for each in estimate.fits if objective.excess(each, chosen) <= _RULED_OUT)
    if not estimate.is_under_feedback:
        plain = objective.unwhitened()
        best = plain.judged(estimate.model)
        worth = independent_errors(plain.errors(best.model)) / plain.rows
        for each in estimate.plain_fits:
            is_simpler = each.model.structure.complexity <= best.model.structure.complexity
            is_close = not pays(each, best, plain.log, is_harmless=True)
            if is_simpler and is_close and worth * plain.excess(each, best) <= _PLAINLY_RULED_OUT:
                yield each.model


def _starts(estimate: LogEstimate) -> list[ModelFit]:
    """Return the chosen fit, and if it has one pole, the same with a second, which the noise may hide."""
    chosen, *others = estimate.fits
    kind = chosen.model.structure
    richer = [each for each in others if each.model.structure == kind._replace(lags=kind.lags + 1)]
    return [chosen, likeliest(richer)] if richer else [chosen]


def _pushed(objective: FitCriterion, start: ModelFit, chosen: ModelFit, measure: Measure) -> ProcessModel:
    """Push the measure as high as its profile likelihood allows, and return that model. Its kind stays the start's."""
    least = likeliest([start, chosen])
    allowed = start.model
    origin = measure(start.model)
    for doubling in range(_MOST_DOUBLINGS):
        goal = origin + _NEGLIGIBLE_SHIFT * 2**doubling
        fit = _held_at(objective, allowed, measure, goal, least.variance)
        if (excess := objective.excess(fit, least)) > _RULED_OUT:
            if not doubling:
                return allowed
            goal = origin + (goal - origin) * max(0.5, math.sqrt(_RULED_OUT / excess))  # as on a parabola
            return _held_at(objective, allowed, measure, goal, least.variance).model
        allowed = fit.model
    return allowed


def _held_at(objective: FitCriterion, start: ProcessModel, measure: Measure, goal: float, variance: float) -> ModelFit:
    """Return the best fit whose measure has that value. The numerator's entries are now searched for too."""
    count = len(start.shape)
    weight = _STIFFNESS * math.sqrt(variance) / _NEGLIGIBLE_SHIFT
    frequency = crossover(start)

    def model_at(point: Array) -> ProcessModel:
        factors = math.exp(point[count]) * (start.num + np.append(point[count + 1 :] * start.gain / frequency, 0.0))
        return ProcessModel(start.structure, point[:count], factors)

    def errors(point: Array) -> Array:
        model = model_at(point)
        return np.append(objective.errors(model), weight * (measure(model) - goal))

    low, high = start.structure.bounds(len(objective.inputs))
    reach = np.full(len(start.num), _NEGLIGIBLE_SHIFT * 2.0 ** (_MOST_DOUBLINGS + 1))
    first = np.append(start.shape, 0 * reach)
    return objective.judged(
        model_at(objective.minimised(errors, first, np.append(low, -reach), np.append(high, reach)))
    )
