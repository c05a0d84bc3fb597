"""The simplest model that a log supports, with the evidence about the others."""

from __future__ import annotations

from typing import NamedTuple

from sa_control.control.fitting.assumptions import with_needed_assumptions
from sa_control.control.fitting.criterion import FitCriterion, ModelFit, fit_percent
from sa_control.control.fitting.disturbances import feedback_sign_of, joint_fits, sign_is_clear, whitened_fits
from sa_control.control.fitting.models import ProcessModel
from sa_control.control.fitting.selection import NOTICEABLE_FIT, likeliest, simplest, without_false_zeros
from sa_control.control.fitting.whitening import independent_errors
from sa_control.control.logs.log import Log
from sa_control.control.logs.sines import beside_a_sine, sine_frequency

_MORE_THAN_A_LOAD = 10.0  # points of fit; a transient that adds less may be a slow load


class LogEstimate(NamedTuple):
    """The model of a log, and the evidence about the others."""

    model: ProcessModel
    objective: FitCriterion  # whitened
    fits: list[ModelFit]  # under that objective, with the simplest that it supports first
    plain_fits: list[ModelFit]  # of the errors as they are
    doubts: list[ProcessModel]  # models that fit better if the plant was moving at first or drifts, which is not proved
    sign_is_known: bool
    is_under_feedback: bool


def estimate(log: Log) -> LogEstimate:
    """Fit every structure to a log, and choose."""
    plain, plain_fits, doubts = with_needed_assumptions(log)
    plain_fits = without_false_zeros(plain_fits, plain)
    objective, fits = whitened_fits(plain, plain_fits)
    feedback_sign = feedback_sign_of(objective, likeliest(fits).model)
    is_under_feedback = feedback_sign != 0
    if is_under_feedback and not objective.whitening.is_idle:
        objective, fits = joint_fits(plain, fits)
    fits = without_false_zeros(fits, plain)
    chosen = simplest(fits, objective.rows)
    fits.sort(key=lambda each: each is not chosen)
    model = chosen.model
    # Without feedback the unwhitened errors are as sound as the whitened ones, and they are what the user sees.
    closest = simplest(plain_fits, independent_errors(plain.errors(likeliest(plain_fits).model))).model
    loss = fit_percent(plain.errors(closest), log.outputs) - fit_percent(plain.errors(model), log.outputs)
    if loss > NOTICEABLE_FIT and not is_under_feedback:
        model = closest
    # A working loop has negative feedback. So a gain with the same sign as the controller's reaction comes from the
    # loads, by chance.
    is_consistent = model.gain * chosen.model.gain > 0 and model.gain * feedback_sign <= 0
    sign_is_known = is_consistent and sign_is_clear(plain, fits[:1] if is_under_feedback else fits)
    sign_is_known = sign_is_known and not _shows_one_frequency(plain, model)
    return LogEstimate(model, objective, fits, plain_fits, doubts, sign_is_known, is_under_feedback)


def _shows_one_frequency(plain: FitCriterion, model: ProcessModel) -> bool:
    """Return whether both signals are a sine that began before the log. Any model with that one response fits it."""
    log = plain.log
    if plain.assumptions.began_at_rest or (frequency := sine_frequency(log.inputs)) is None:
        return False
    of_the_sine = fit_percent(beside_a_sine(log.times, log.outputs, frequency), log.outputs)
    return of_the_sine > fit_percent(plain.errors(model), log.outputs) - _MORE_THAN_A_LOAD
