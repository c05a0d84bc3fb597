"""Fits that allow for loads, drift and feedback, and whether they leave the sign of the gain in doubt."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sa_control.control.fitting import search
from sa_control.control.fitting.criterion import FitCriterion, ModelFit
from sa_control.control.fitting.models import ProcessModel
from sa_control.control.fitting.selection import likeliest, simplest
from sa_control.control.fitting.whitening import whitening_for

_OTHER_SIGN_RULED_OUT = 5.0**2  # in χ²; a wrong sign wrecks the plant, and the search has had many tries at it
_JOINT_ROUNDS = 2  # each is a step of Gauss–Newton for the whitening
_CLEAR_FEEDBACK = 6.0  # standard errors; so many, since the plant's sign may rest on it


def whitened_fits(plain: FitCriterion, plain_fits: Sequence[ModelFit]) -> tuple[FitCriterion, list[ModelFit]]:
    """Return the objective whose errors are white, and the fits under it.

    Under feedback the plain fit may be the controller's inverse, so the search also starts from no model at all.
    """
    best = likeliest(plain_fits).model
    if _whitened_for(plain, best).whitening.is_idle:
        return plain, list(plain_fits)
    blind = search.simple_fits(_whitened_for(plain, _without_effect(best)))
    objective = _whitened_for(
        plain, likeliest([_refitted(plain, each) for each in (best, likeliest(blind).model)]).model
    )
    starts = [each.model for each in [*blind, simplest(plain_fits, plain.rows)]]
    return objective, search.all_fits(objective, [objective.fitted(each.structure, each.shape) for each in starts])


def joint_fits(plain: FitCriterion, fits: list[ModelFit]) -> tuple[FitCriterion, list[ModelFit]]:
    """Fit the models and the whitening together. Fitting them in turns would take many rounds."""
    for _ in range(_JOINT_ROUNDS):
        objective = _whitened_for(plain, simplest(fits, plain.rows).model, has_feedback=True)
        fits = search.all_fits(objective, search.simple_fits(objective))
    return objective, fits


def _whitened_for(plain: FitCriterion, model: ProcessModel, has_feedback: bool = False) -> FitCriterion:
    return FitCriterion(plain.log, plain.assumptions, whitening_for(plain.errors(model), plain.floor), has_feedback)


def _refitted(plain: FitCriterion, model: ProcessModel) -> ModelFit:
    """Fit a model and its own whitening in turn, twice."""
    first = _whitened_for(plain, model).fitted(model.structure, model.shape).model
    return _whitened_for(plain, first).fitted(first.structure, first.shape)


def _without_effect(model: ProcessModel) -> ProcessModel:
    return model._replace(num=0 * model.num)


def sign_is_clear(plain: FitCriterion, fits: Sequence[ModelFit]) -> bool:
    """Return whether the first fit is far likelier than any of the other sign, and than no effect of the input."""
    chosen = fits[0]
    opposite = [each for each in fits if each.model.gain * chosen.model.gain <= 0]
    idle = _whitened_for(plain, _without_effect(chosen.model)).judged(_without_effect(chosen.model))
    if opposite and (refitted := _refitted(plain, likeliest(opposite).model)).model.gain * chosen.model.gain <= 0:
        opposite.append(refitted)
    return plain.excess(likeliest([idle, *opposite]), chosen) > _OTHER_SIGN_RULED_OUT


def feedback_sign_of(objective: FitCriterion, model: ProcessModel) -> int:
    """Return the sign of the input's move when the output is higher than predicted, or 0 if it does not react."""
    surprises = objective.errors(model)[:-2]
    places = np.rint(objective.log.times[:-2]).astype(int)
    moves = np.diff(objective.inputs, prepend=0.0)
    directions = np.sign(np.round(moves / np.abs(moves).max(), 6))  # so that a few large moves do not decide
    # A controller answers in the same row or the next.
    agreements = np.sign(surprises) * directions[np.array([places, places + 1])]
    same_row, next_row = agreements.sum(axis=1) / np.sqrt(np.maximum(1, np.abs(agreements).sum(axis=1)))
    if max(abs(same_row), abs(next_row)) <= _CLEAR_FEEDBACK:
        return 0
    # It takes its answer to noise back a row later, so the first answer has the sign, even if it shows less clearly.
    return int(np.sign(same_row if abs(same_row) > _CLEAR_FEEDBACK / 2 else next_row))
