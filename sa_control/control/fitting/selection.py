"""Choosing among fits: more freedom must earn its place."""

from __future__ import annotations

import math
from collections.abc import Sequence

from sa_control.control.fitting.criterion import FitCriterion, ModelFit
from sa_control.control.logs.log import Log

PRICE_OF_AN_UNKNOWN = 1.5  # in Schwarz's log(rows); more than 1, since the errors are never quite white
_REFUTING_SHARE = 0.6  # a simpler set of assumptions is refuted if a freer one leaves only this share of its error
NOTICEABLE_FIT = 1.0  # points of fit; a smaller difference does not show in a plot


def likeliest(fits: Sequence[ModelFit]) -> ModelFit:
    """Return the fit with the least errors."""
    return min(fits, key=lambda each: each.variance)


def simplest(fits: Sequence[ModelFit], rows: float) -> ModelFit:
    """Return the best fit by Schwarz's criterion, where the errors count as so many independent ones."""
    price = PRICE_OF_AN_UNKNOWN * math.log(max(rows, math.e)) / rows
    return min(fits, key=lambda each: math.log(each.variance) + price * each.model.structure.complexity)


def pays(held: ModelFit, freer: ModelFit, log: Log, is_harmless: bool) -> bool:
    """Return whether a freer model pays. It must lower the error noticeably if it is harmless, and else greatly."""
    error = math.sqrt(held.variance)
    freer_error = math.sqrt(freer.variance)
    is_noticeable = 100 * (error - freer_error) > NOTICEABLE_FIT * log.outputs.std()
    return bool(is_noticeable and (is_harmless or freer_error < _REFUTING_SHARE * error))


def without_false_zeros(fits: Sequence[ModelFit], plain: FitCriterion) -> list[ModelFit]:
    """Keep a lead, or an inverse response that overturns the sign of the gain, only if it fits far better.

    Beside a slow pole, a slow zero can pass for drift, a load or a slight nonlinearity.
    """
    judged = [plain.judged(each.model) for each in fits]
    usual = likeliest([each for each in judged if not each.model.structure.has_zero])

    def is_credible(fit: ModelFit) -> bool:
        is_bold = fit.model.zero_time > 0 or (fit.model.zero_time < 0 and fit.model.gain * usual.model.gain < 0)
        return not is_bold or pays(usual, fit, plain.log, is_harmless=False)

    return [fit for fit, own in zip(fits, judged, strict=True) if is_credible(own)]
