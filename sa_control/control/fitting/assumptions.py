"""Whether a plant began at rest, and whether it drifts. The plainest answer stands until the log refutes it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from sa_control.control.fitting import search
from sa_control.control.fitting.criterion import Assumptions, FitCriterion, ModelFit
from sa_control.control.fitting.frequencies import crossover
from sa_control.control.fitting.models import ProcessModel
from sa_control.control.fitting.selection import PRICE_OF_AN_UNKNOWN, likeliest, pays, simplest
from sa_control.control.logs.log import Log
from sa_control.control.logs.sines import sine_frequency

_ALIKE_DISTANCE = 0.3  # between two models that are nearly the same
_RELATED_DISTANCE = 1.0  # between two that may still describe one plant
_LITTLE_ERROR = 0.1  # of the output's spread; a slow load leaves as much, and the modes of any model can mimic that
_IMPLIED = "was_stepped", "began_moving"  # the first by the second


def with_needed_assumptions(log: Log) -> tuple[FitCriterion, list[ModelFit], list[ProcessModel]]:
    """Begin with a plant at rest that does not drift, and give up either only if the log demands it.

    Return the objective, its fits, and the models that would fit better under an assumption that was not granted.
    """
    objective = FitCriterion(log, Assumptions())
    fits = search.all_fits(objective, search.simple_fits(objective))
    if log.input_is_constant:  # a first state or a drift could stand in for the whole response
        return objective, fits, []
    open_questions = list(Assumptions._fields)
    while open_questions:
        trials = {}
        held = simplest(fits, objective.rows).model
        for question in open_questions:
            other = FitCriterion(log, objective.assumptions._replace(**{question: True}))
            trials[question] = other, [*search.simple_fits(other), other.fitted(held.structure, held.shape)]
        needed = [each for each in trials if _is_needed(simplest(trials[each][1], objective.rows), fits, objective)]
        if not needed:
            better = [
                each.model for _, own in trials.values() for each in own if _is_significant(each, fits, objective)
            ]
            return objective, fits, [each for each in better if _distance(each, held) < _RELATED_DISTANCE]
        if "was_stepped" in needed:  # a free first state can mimic much, so it must also beat that
            needed = [each for each in needed if each != "began_moving"]
        question = min(needed, key=lambda each: likeliest(trials[each][1]).variance)
        open_questions.remove(question)
        freer = search.all_fits(*trials[question])
        if not _overturns_a_close_fit(freer, fits, objective):
            open_questions = [each for each in open_questions if (each, question) != _IMPLIED]
            objective, fits = trials[question][0], freer
    return objective, fits, []


def _is_significant(freer: ModelFit, fits: Sequence[ModelFit], objective: FitCriterion) -> bool:
    return objective.excess(likeliest(fits), freer) > 2 * PRICE_OF_AN_UNKNOWN * math.log(objective.rows)


def _is_needed(freer: ModelFit, fits: Sequence[ModelFit], objective: FitCriterion) -> bool:
    """Return whether to grant a fit its further freedom.

    One step cannot tell a first state or a drift from the response, so a little less error may come with a very wrong
    model. The error must fall by much, unless the model stays as it was.
    """
    if not _is_significant(freer, fits, objective):
        return False
    is_harmless = _distance(freer.model, simplest(fits, objective.rows).model) < _ALIKE_DISTANCE
    return pays(likeliest(fits), freer, objective.log, is_harmless)


def _overturns_a_close_fit(freer: Sequence[ModelFit], fits: Sequence[ModelFit], objective: FitCriterion) -> bool:
    """Return whether the freer fits have the other sign than one that follows the log well from rest.

    If the input is one sine throughout, a wrong model may follow it well too.
    """
    log = objective.log
    held, other = (simplest(each, objective.rows) for each in (fits, freer))
    is_close = math.sqrt(held.variance) < _LITTLE_ERROR * log.outputs.std()
    return is_close and other.model.gain * held.model.gain < 0 and sine_frequency(log.inputs) is None


def _distance(model: ProcessModel, other: ProcessModel) -> float:
    """Return how far apart two models are to a loop: in the logarithm of the gain, and in radians."""
    frequency = crossover(other)
    return (
        abs(model.log_response(frequency) - other.log_response(frequency)) if model.gain * other.gain > 0 else math.inf
    )


def objective_for(log: Log, model: ProcessModel, found: Assumptions) -> FitCriterion:
    """Return the unwhitened criterion of a second log for a given model.

    An assumption that was `found` in the first log needs less evidence here.
    """
    objective = FitCriterion(log, Assumptions())
    questions = ["was_stepped", "began_moving", *(["drifts"] if found.drifts else [])]
    for question in [] if log.input_is_constant else questions:
        other = FitCriterion(log, objective.assumptions._replace(**{question: True}))
        if pays(objective.judged(model), other.judged(model), log, getattr(found, question)):
            objective = other
    return objective


def rough_model(log: Log) -> ProcessModel:
    """Return a model that is good enough to tell the plant's time scale, in a fraction of the time."""
    objective = FitCriterion(log, Assumptions())
    at_rest = simplest(search.simple_fits(objective), objective.rows)
    if log.input_is_constant:
        return at_rest.model
    moving = simplest(search.simple_fits(FitCriterion(log, Assumptions(began_moving=True))), objective.rows)
    return (moving if pays(at_rest, moving, log, is_harmless=False) else at_rest).model
